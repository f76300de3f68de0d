package e2e

import (
	"net/http"
	"strings"
	"testing"

	"github.com/openai/openai-go/v3"
	"github.com/openai/openai-go/v3/option"
	"github.com/tidwall/gjson"
)

func TestConsentChatReachesEachProviderInItsOwnFormAndIsCharged(t *testing.T) {
	b := startForApps(t)
	for _, p := range []struct{ provider, plain, streamed, sent, text string }{
		{"openai", "/v1/chat/completions", "/v1/chat/completions", "[messages.0.content,tools.0.function.name,max_tokens]", "choices.0.message.content"},
		{"anthropic", "/v1/messages", "/v1/messages", "[system.0.text,tools.0.name,max_tokens]", "content.0.text"},
		{
			"google", "/v1beta/models/flat:generateContent", "/v1beta/models/flat:streamGenerateContent?alt=sse",
			"[systemInstruction.parts.0.text,tools.0.functionDeclarations.0.name,generationConfig.maxOutputTokens]", "candidates.0.content.parts.0.text",
		},
	} {
		a := b.appAsks(object{"provider": p.provider, "models": []string{"flat"}, "capabilities": []string{"code"}, "maxBudgetCents": 2}).approved()
		token := a.newToken()
		body := object{
			"model": "flat", "max_tokens": 1000, "system": "Be brief", "messages": []object{{"role": "user", "content": "Hi"}},
			"tools": []object{{"type": "function", "function": object{"name": "now"}}},
		}
		equal(t, "the answer", b.do("POST", "/proxy/chat", token, body).wantStatus(200).get(p.text).Str, fakeReply)
		equal(t, "the target", b.up.last(t).RequestURI, p.plain)
		equal(t, "what was sent", gjson.GetBytes(b.up.last(t).body, p.sent).Raw, `["Be brief","now",1000]`)
		body["stream"] = true
		streamed := b.do("POST", "/proxy/chat", token, body).wantStatus(200)
		contains(t, streamed.Header.Get("Content-Type")+streamed.body, "text/event-stream", "data: ", " there")
		equal(t, "the target", b.up.last(t).RequestURI, p.streamed)
		eventually(t, "both calls are charged", func() bool { return a.polled().get("[usageCount,usageBudgetCents]").Raw == "[2,2]" })
		b.appChat(token).wantText(429, "Usage cap exceeded")
	}
}

func TestConsentChatRefusesWhatIsOutsideTheGrantAndDoesNotCountIt(t *testing.T) {
	b := startForApps(t)
	a := b.appAsks(object{"models": []string{"flat"}, "maxRequests": 1}).approved()
	token := a.newToken()
	for _, as := range []string{"bad", token} {
		equal(t, "fields", b.do("POST", "/proxy/chat", as, "{}").wantText(400, "Validation failed").get("details.fieldErrors.@keys").Raw, `["messages","model"]`)
	}
	b.do("POST", "/proxy/chat", token, strings.Replace(appHello, "flat", "priced", 1)).wantStatus(403)
	b.appChat(b.appAsks(object{"capabilities": []string{"embeddings"}}).approved().newToken()).wantStatus(403)
	b.appChat(b.appAsks(object{"maxRequests": 0}).approved().newToken()).wantText(429, "Usage cap exceeded")
	b.appChat(b.appAsks(object{"rateLimit": 0}).approved().newToken()).wantStatus(429)
	google := b.appAsks(object{"provider": "google"}).approved().newToken()
	contains(t, b.do("POST", "/proxy/chat", google, strings.Replace(appHello, "flat", "../files", 1)).wantStatus(400).get("error").Str, "model")
	b.up.sawNothing(t)
	b.appChat(token).wantStatus(200)
	b.appChat(token).wantText(429, "Usage cap exceeded")
	eventually(t, "one call is counted", func() bool { return a.polled().get("usageCount").Int() == 1 })

	paced := b.appAsks(object{"rateLimit": 1}).approved().newToken()
	b.appChat(paced).wantStatus(200)
	equal(t, "Retry-After is set", b.appChat(paced).wantStatus(429).Header.Get("Retry-After") != "", true)
}

func TestConsentChatKeepsAnUpstreamsStatusAndHidesItsKey(t *testing.T) {
	b := start(t)
	b.store("deleted", "openai", openAIKey)
	token := b.appAsks(nil).approved().newToken()
	b.cli("credential", "delete", "deleted")
	b.appChat(token).wantText(502, "No API key configured for provider 'openai'.")
	b.store("openai", "openai", openAIKey)
	token = b.appAsks(nil).approved().newToken()
	b.up.handle(func(w http.ResponseWriter, _ *http.Request) {
		fakeJSON(w, 422, `{"error":{"message":"no `+openAIKey+`"}}`)
	})
	failed := b.appChat(token).wantStatus(422)
	contains(t, failed.get("error.message").Str, "no ")
	lacks(t, failed.body, openAIKey)
}

func TestConsentTokenWorksInPassthroughWithinItsCapabilities(t *testing.T) {
	b := start(t)
	b.store("openai", "openai", openAIKey)
	b.up.handle(fakeOpenAI)
	token := b.appAsks(nil).approved().newToken()
	client := openai.NewClient(option.WithBaseURL(b.url+"/v/openai/v1"), option.WithAPIKey(token))
	equal(t, "the answer", must(client.Chat.Completions.New(t.Context(), sdkChat)).Choices[0].Message.Content, fakeReply)

	b.up.handle(fakeStatusOnRequest)
	for capability, route := range map[string]string{"embeddings": "embeddings", "images": "images/generations", "audio": "audio/speech"} {
		b.do("POST", "/v/openai/v1/"+route, token, `{"model":"m"}`).wantError(403, "policy_violation")
		b.do("POST", "/v/openai/v1/"+route, b.appAsks(object{"capabilities": []string{capability}}).approved().newToken(), `{"model":"m"}`).wantStatus(200)
	}
	b.store("anthropic", "anthropic", fakeAnthropicKey)
	b.up.handle(fakeAnthropic)
	token = b.appAsks(object{"provider": "anthropic"}).approved().newToken()
	b.do("POST", "/v/anthropic/v1/messages", "", appHello, "X-Api-Key", token, "Anthropic-Version", "2023-06-01").wantStatus(200)
}

func TestConsentAppNeedNotKnowWhichCredentialTheOwnerPicked(t *testing.T) {
	b := start(t)
	b.store("openai", "openai", "sk-test-not-this-one-0123456789abcdef")
	b.store("mine", "openai", openAIKey)
	b.up.handle(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Access-Control-Allow-Origin", "https://elsewhere.example.com")
		fakeOpenAI(w, r)
	})
	a := b.appAsks(nil)
	a.decide("approve", object{"credential": "mine"}).wantStatus(200)
	token := a.newToken()
	for _, route := range []string{"/proxy/chat", "/v/mine/v1/chat/completions", "/v/openai/v1/chat/completions"} {
		got := b.do("POST", route, token, appHello).wantStatus(200)
		equal(t, "origins at "+route, strings.Join(got.Header.Values("Access-Control-Allow-Origin"), ","), "*")
	}
}
