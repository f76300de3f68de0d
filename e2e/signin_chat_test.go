package e2e

import (
	"bufio"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/openai/openai-go/v3"
	"github.com/openai/openai-go/v3/option"
	"github.com/openai/openai-go/v3/responses"
	"github.com/tidwall/gjson"
)

const relayHello = `{"model":"priced","messages":[{"role":"user","content":"Hi"}]`

// relayCost is that of one answer from a relayVendor, in dollars.
const relayCost = 0.000328

// relayUser has signed in with a pasted key.
type relayUser struct {
	*broker
	jwt string
	sdk openai.Client
}

func newRelayUser(t *testing.T, provider, budget string) relayUser {
	t.Helper()
	b := signinBroker(t, "single")
	b.up.handle(relayVendors[provider].serve)
	b.operate("PUT", "/api/prices", object{"provider": provider, "model": "priced", "input": 2, "cacheRead": 0.2, "output": 10, "maxInputTokens": 100_000}).wantStatus(200)
	jwt := b.signInWith(provider, url.Values{"apiKey": {relayKey}, "budgetUsd": {budget}})
	return relayUser{b, jwt, openai.NewClient(option.WithBaseURL(b.url+"/v1"), option.WithAPIKey(jwt), option.WithMaxRetries(0))}
}

func (u relayUser) complete(params openai.ChatCompletionNewParams, streamed bool) (*openai.ChatCompletion, error) {
	if !streamed {
		return u.sdk.Chat.Completions.New(u.t.Context(), params)
	}
	params.StreamOptions.IncludeUsage = openai.Bool(true)
	stream := u.sdk.Chat.Completions.NewStreaming(u.t.Context(), params)
	var all openai.ChatCompletionAccumulator
	for stream.Next() {
		if !all.AddChunk(stream.Current()) {
			return nil, errors.New("a chunk does not fit the ones before it")
		}
	}
	return &all.ChatCompletion, stream.Err()
}

// wantCharged waits until every call is settled, and checks what each cost.
func (u relayUser) wantCharged(dollars ...float64) {
	u.t.Helper()
	eventually(u.t, "the calls are settled", func() bool { return len(u.audit("result")) == len(dollars) })
	for i, result := range u.audit("result") {
		if result.Get("costUsd").Num != dollars[i] || result.Get("estimated").Bool() {
			u.t.Errorf("want exactly $%v: %s", dollars[i], result.Raw)
		}
	}
}

// wantRelayError checks for an error in OpenAI's form that a page can read. The code is empty for a provider's own.
func (a answer) wantRelayError(status int, code, kind, message string) answer {
	a.t.Helper()
	a.wantStatus(status)
	equal(a.t, "code, type and CORS", a.Header.Get("Keyvalet-Error")+" "+a.get("error.type").Str+" "+a.Header.Get("Access-Control-Allow-Origin"), code+" "+kind+" *")
	contains(a.t, a.get("error.message").Str, message)
	return a
}

func TestRelayChatsWithEveryProviderThroughOpenAIsSDK(t *testing.T) {
	t.Parallel()
	for provider, vendor := range relayVendors {
		t.Run(provider, func(t *testing.T) {
			u := newRelayUser(t, provider, "5")
			for _, streamed := range []bool{false, true} {
				params := openai.ChatCompletionNewParams{
					Model: "priced",
					Tools: []openai.ChatCompletionToolUnionParam{openai.ChatCompletionFunctionTool(openai.FunctionDefinitionParam{Name: "weather"})},
					Messages: []openai.ChatCompletionMessageParamUnion{openai.SystemMessage("Be brief"), openai.UserMessage([]openai.ChatCompletionContentPartUnionParam{
						openai.TextContentPart("How is it here?"),
						openai.ImageContentPart(openai.ChatCompletionContentPartImageImageURLParam{URL: "data:image/png;base64," + relayPicture}),
					})},
				}
				first := must(u.complete(params, streamed)).Choices[0]
				call := first.Message.ToolCalls[0]
				equal(t, "the call", first.FinishReason+" "+first.Message.Content+call.Function.Name+call.Function.Arguments, `tool_calls weather{"city":"Oslo"}`)
				contains(t, gjson.GetBytes(u.up.last(t).body, vendor.image).Str, relayPicture)

				params.Messages = append(params.Messages, first.Message.ToParam(), openai.ToolMessage("Sunny", call.ID))
				second := must(u.complete(params, streamed))
				equal(t, "the result", gjson.GetBytes(u.up.last(t).body, vendor.result).Str, "Sunny")
				equal(t, "the reply", second.Choices[0].FinishReason+" "+second.Choices[0].Message.Content, "stop "+fakeReply)
				usage := second.Usage
				equal(t, "usage", [4]int64{usage.PromptTokens, usage.PromptTokensDetails.CachedTokens, usage.CompletionTokens, usage.TotalTokens}, [4]int64{100, 40, 20, 120})
			}
			unasked := u.do("POST", "/v1/chat/completions", u.jwt, relayHello+`,"stream":true}`).wantStatus(200)
			equal(t, "usage shown unasked", strings.Contains(unasked.body, "usage"), provider == "openrouter")
			contains(t, unasked.body, "data: [DONE]\n\n")

			models := must(u.sdk.Models.List(t.Context())).Data
			if len(models) != 1 || models[0].ID != "priced" || models[0].Object != "model" || models[0].OwnedBy == "" || models[0].Created == 0 {
				t.Errorf("models: %+v", models)
			}
			u.wantCharged(relayCost, relayCost, relayCost, relayCost, relayCost, 0)
			if provider != "openai" {
				u.do("POST", "/v1/responses", u.jwt, `{}`).wantRelayError(400, "invalid_request", "unsupported_endpoint", "/v1/responses")
			}
		})
	}
}

func TestRelayPassesResponsesOnAndNoHeadersEitherWay(t *testing.T) {
	u := newRelayUser(t, "openai", "5")
	u.up.handle(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Openai-Organization", "private")
		fakeJSON(w, 200, `{"output":[{"type":"message","content":[{"type":"output_text","text":"Hello there"}]}],"usage":{"input_tokens":100,"output_tokens":20}}`)
	})
	var raw *http.Response
	params := responses.ResponseNewParams{Model: "priced", Input: responses.ResponseNewParamsInputUnion{OfString: openai.String("Hi")}}
	reply := must(u.sdk.Responses.New(t.Context(), params, option.WithResponseInto(&raw), option.WithHeader("OpenAI-Project", "other"), option.WithHeader("Origin", "https://app.example")))
	equal(t, "reply", reply.OutputText(), fakeReply)
	equal(t, "the answer's headers", raw.Header.Get("Openai-Organization")+raw.Header.Get("Cache-Control"), "no-cache")
	sent := u.up.last(t)
	equal(t, "request", sent.URL.Path+" "+sent.Header.Get("Authorization"), "/v1/responses Bearer "+relayKey)
	equal(t, "the caller's headers", sent.Header.Get("OpenAI-Project")+sent.Header.Get("Origin")+sent.Header.Get("X-Stainless-Lang"), "")
	u.wantCharged(0.0004)
}

func TestRelayRefusesInTheFormThatItsClientsRead(t *testing.T) {
	u := newRelayUser(t, "anthropic", "0.01")
	before := len(u.up.seen())
	post := func(body any) answer { return u.do("POST", "/v1/chat/completions", u.jwt, body) }
	post(`{`).wantRelayError(400, "invalid_request", "invalid_request_error", "invalid json body")
	post(`{"model":"priced"}`).wantRelayError(400, "invalid_request", "invalid_request_error", "model and messages are required")
	post(relayHello+`,"seed":1}`).wantRelayError(400, "invalid_request", "invalid_request_error", "seed cannot be carried")
	post(io.MultiReader(strings.NewReader(strings.Repeat(" ", 32<<20+1)))).wantRelayError(413, "too_large", "invalid_request_error", "32 MiB")
	spent := post(relayHello+`,"max_tokens":2000}`).wantRelayError(402, "budget_exceeded", "budget_exceeded", "$0.01")
	equal(t, "X-Should-Retry", spent.Header.Get("X-Should-Retry"), "false")
	for _, route := range []string{"POST /v1/embeddings", "GET /v1/chat/completions", "DELETE /v1/models"} {
		method, path, _ := strings.Cut(route, " ")
		u.do(method, path, u.jwt, nil).wantRelayError(400, "invalid_request", "unsupported_endpoint", path)
	}
	equal(t, "calls on record", len(u.audit("call")), 8)
	for _, token := range []string{"", u.jwt + "x", operatorToken} {
		for _, route := range []string{"GET /v1/models", "POST /v1/chat/completions", "POST /v1/responses", "POST /v1/embeddings"} {
			method, path, _ := strings.Cut(route, " ")
			a := u.do(method, path, token, nil).wantStatus(401)
			equal(t, "body and CORS", strings.TrimSpace(a.body)+a.Header.Get("Access-Control-Allow-Origin"), `{"error":"unauthorized"}*`)
		}
	}
	asked := u.do("OPTIONS", "/v1/chat/completions", "", nil, "Access-Control-Request-Headers", "x-stainless-os").wantStatus(204)
	equal(t, "allowed headers", asked.Header.Get("Access-Control-Allow-Headers"), "x-stainless-os")
	equal(t, "requests that reached the upstream", len(u.up.seen()), before)
	post(relayHello + `}`).wantStatus(200) // without a cap of the caller's, one is chosen that fits
	contains(t, post(relayHello+`,"max_tokens":2000}`).wantStatus(402).body, "$0.000328 is spent")
}

func TestRelayReportsAProvidersFailures(t *testing.T) {
	u := newRelayUser(t, "anthropic", "5")
	for body, message := range map[string]string{`{"error":{"message":"Slow down"}}`: "Slow down", "Try later": "Try later", strings.Repeat("<p>", 100): "anthropic answered 429"} {
		u.up.handle(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Retry-After", "7")
			fakeJSON(w, 429, body)
		})
		a := u.do("POST", "/v1/chat/completions", u.jwt, relayHello+`}`).wantRelayError(429, "", "provider_error", message)
		equal(t, "Retry-After", a.Header.Get("Retry-After"), "7")
		u.do("GET", "/v1/models", u.jwt, nil).wantRelayError(502, "", "provider_error", "cannot list models: "+message)
	}
	u.wantCharged(0, 0, 0, 0, 0, 0)

	_, events := relayMessageReply(false)
	params := openai.ChatCompletionNewParams{Model: "priced", Messages: sdkChat.Messages}
	for last, message := range map[string]string{`{"type":"error","error":{"message":"Overloaded"}}`: "Overloaded", `{"type":"ping"}`: "before it was complete"} {
		u.up.handle(func(w http.ResponseWriter, _ *http.Request) { fakeEvents(w, append(events[:4:4], last)...) })
		partial, err := u.complete(params, true)
		if err == nil || !strings.Contains(err.Error(), message) || partial.Choices[0].Message.Content != "Hello" {
			t.Errorf("got %v after %+v, want %s", err, partial, message)
		}
	}
	u.do("POST", "/v1/chat/completions", u.jwt, relayHello+`}`).wantRelayError(502, "upstream_unreachable", "provider_error", "not the JSON")
}

func TestRelayPassesEachEventOnAtOnceAndHangsUpWithItsCaller(t *testing.T) {
	u := newRelayUser(t, "gemini", "5")
	_, events := relayContentReply(false)
	left := make(chan struct{})
	u.up.handle(func(w http.ResponseWriter, r *http.Request) {
		fakeEvents(w, events[0])
		<-r.Context().Done()
		close(left)
	})
	resp := u.open(u.request("POST", "/v1/chat/completions", u.jwt, relayHello+`,"stream":true}`))
	equal(t, "Content-Type", resp.Header.Get("Content-Type"), "text/event-stream")
	contains(t, must(bufio.NewReader(resp.Body).ReadString('\n')), `"content":"Hello"`, `"role":"assistant"`, "chat.completion.chunk")
	_ = resp.Body.Close()
	<-left
}
