package chat

import (
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

const streamed = `,"stream":true,"stream_options":{"include_usage":true}`

func sse(events ...string) string { return "data: " + strings.Join(events, "\n\ndata: ") + "\n\n" }

func converted(t *testing.T, provider, fields string, answer io.Reader) (string, error) {
	t.Helper()
	e, err := Completions(provider, []byte(`{`+hello+fields+`}`))
	if err != nil {
		t.Fatal(err)
	}
	var out strings.Builder
	err = e.Convert(&out, answer)
	return out.String(), err
}

func TestChatGPTIsAskedInTheFormOfResponses(t *testing.T) {
	body := strings.Replace(everything, `"stop":"END"`, `"reasoning_effort":"low","response_format":{"type":"json_schema","json_schema":{"name":"n","schema":{}}}`, 1)
	e, err := Completions("chatgpt", []byte(body))
	if err != nil {
		t.Fatal(err)
	}
	sameJSON(t, e.Body, `{"model":"m","store":false,"stream":true,"instructions":"A\n\nB","temperature":0,"top_p":0.5,"max_output_tokens":7,
		"reasoning":{"effort":"low"},"text":{"format":{"type":"json_schema","name":"n","schema":{}}},"tool_choice":{"type":"function","name":"f"},
		"tools":[{"type":"function","name":"f","description":"D","strict":false,"parameters":{"type":"object"}}],"input":[
		{"role":"user","content":[{"type":"input_image","image_url":"data:image/png;base64,AAAA","detail":"auto"}]},
		{"type":"function_call","call_id":"c","name":"f","arguments":"{\"x\":1}"},{"type":"function_call_output","call_id":"c","output":"R"},
		{"role":"user","content":[{"type":"input_text","text":"Go"}]}]}`)
	for _, field := range []string{`"stop":"x"`, `"n":2`, `"seed":1`} {
		if _, err := Completions("chatgpt", []byte(`{`+hello+`,`+field+`}`)); !fault.Is(err, fault.InvalidRequest) {
			t.Errorf("%s: got %v, want a refusal", field, err)
		}
	}
}

var toolEvents = []string{
	`{"type":"response.output_text.delta","delta":"Hé"}`,
	`{"type":"response.output_item.added","output_index":1,"item":{"type":"function_call","call_id":"a","name":"f","arguments":""}}`,
	`{"type":"response.function_call_arguments.delta","output_index":1,"delta":"{\"x\":1}"}`,
	`{"type":"response.output_item.done","output_index":1,"item":{"type":"function_call","call_id":"a","name":"f","arguments":"{\"x\":1}"}}`,
	`{"type":"response.output_item.done","output_index":2,"item":{"type":"function_call","call_id":"b","name":"g","arguments":"{}"}}`,
	`{"type":"response.completed",` + "\ndata: " + `"response":{"id":"r","output":[],"usage":{"input_tokens":5,"output_tokens":3}}}`,
}

func TestEventsAreReadWhateverTheirLineEndsAndPieces(t *testing.T) {
	for _, end := range []string{"\n", "\r\n", "\r"} {
		text := strings.ReplaceAll("\uFEFF: comment\nevent: x\n"+sse(toolEvents...), "\n", end)
		for _, answer := range []io.Reader{strings.NewReader(text), iotest.OneByteReader(strings.NewReader(text))} {
			// Nothing is read past the last event.
			got, err := converted(t, "chatgpt", "", io.MultiReader(answer, iotest.ErrReader(io.ErrNoProgress)))
			if err != nil || gjson.Get(got, "usage.total_tokens").Int() != 8 {
				t.Fatalf("%q: %v %s", end, err, got)
			}
			sameJSON(t, []byte(gjson.Get(got, "choices").Raw), `[{"index":0,"finish_reason":"tool_calls","message":{"role":"assistant","content":"Hé","tool_calls":[
				{"id":"a","type":"function","function":{"name":"f","arguments":"{\"x\":1}"}},{"id":"b","type":"function","function":{"name":"g","arguments":"{}"}}]}}]`)
		}
	}
}

func TestAnswersEndAsTheyDidAtTheProvider(t *testing.T) {
	for _, c := range []struct{ provider, answer, finish, failure string }{
		{"chatgpt", sse(`{"type":"response.incomplete","response":{"incomplete_details":{"reason":"max_output_tokens"}}}`), "length", ""},
		{"chatgpt", sse(`{"type":"response.incomplete","response":{"incomplete_details":{"reason":"content_filter"}}}`), "content_filter", ""},
		{"chatgpt", sse(`{"type":"response.failed","response":{"error":{"message":"Busy"}}}`), "", "Busy"},
		{"chatgpt", sse(`{"type":"error","message":"Busy"}`), "", "Busy"},
		{"chatgpt", sse(toolEvents[0], "[DONE]"), "", "before it was complete"},
		{"chatgpt", "data: " + strings.Repeat("x", maxKeptBytes), "", "too large"},
		{"anthropic", sse(`{"type":"message_delta","delta":{"stop_reason":"max_tokens"}}`), "length", ""},
		{"anthropic", sse(`{"type":"message_delta","delta":{"stop_reason":"refusal"}}`), "content_filter", ""},
		{"anthropic", sse(`{"type":"error","error":{"message":"Overloaded"}}`), "", "Overloaded"},
		{"anthropic", sse(`{"type":`), "", "not the JSON"},
		{"gemini", sse(`{"candidates":[{"finishReason":"MAX_TOKENS"}]}`), "length", ""},
		{"gemini", sse(`{"promptFeedback":{"blockReason":"SAFETY"}}`), "content_filter", ""},
		{"gemini", sse(`{"candidates":[{"finishReason":"MALFORMED_FUNCTION_CALL"}]}`), "", "MALFORMED"},
		{"gemini", sse(`{"candidates":[{"finishReason":"STOP"},{"index":1}]}`), "", "before it was complete"},
		{"gemini", "{\n  \"error\": {\n    \"message\": \"Busy\"\n  }\n}\n", "", "Busy"},
	} {
		got, err := converted(t, c.provider, streamed, strings.NewReader(c.answer))
		ok := err == nil && strings.Contains(got, `"finish_reason":"`+c.finish+`"`) && strings.HasSuffix(got, "data: [DONE]\n\n")
		if c.failure != "" {
			ok = err != nil && strings.Contains(err.Error(), c.failure) && !strings.Contains(got, "[DONE]")
		}
		if !ok {
			t.Errorf("%s %.100s: got %v and %s", c.provider, c.answer, err, got)
		}
	}
}

func TestAResponseIsGatheredForACallerThatDoesNotStream(t *testing.T) {
	e, _ := Responses("chatgpt", []byte(`{"model":"m","input":"Hi"}`))
	sameJSON(t, e.Body, `{"model":"m","stream":true,"store":false,"instructions":"`+stockInstructions+`","input":[{"role":"user","content":[{"type":"input_text","text":"Hi"}]}]}`)
	var out strings.Builder
	if err := e.Convert(&out, strings.NewReader(sse(toolEvents...))); err != nil {
		t.Fatal(err)
	}
	sameJSON(t, []byte(gjson.Get(out.String(), "[id,output.#.name]").Raw), `["r",["f","g"]]`)
}

func TestCopilotsListLeavesOutRepeatsAndModelsThatDoNotChat(t *testing.T) {
	var out strings.Builder
	list := `{"data":[{"id":"a","vendor":"V"},{"id":"a"},{"id":"b","supported_endpoints":["/responses"]},{"id":"c","supported_endpoints":["/chat/completions"]}]}`
	if err := Models("copilot").Convert(&out, strings.NewReader(list)); err != nil {
		t.Fatal(err)
	}
	sameJSON(t, []byte(gjson.Get(out.String(), "data.#.[id,owned_by]").Raw), `[["a","V"],["c","github-copilot"]]`)
}
