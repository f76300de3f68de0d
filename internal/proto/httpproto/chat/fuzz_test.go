package chat

import (
	"encoding/json"
	"net/url"
	"path"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// A request is refused as invalid, or becomes JSON for the provider's chat endpoint, which no model's name can lead away from.
func FuzzChatRequest(f *testing.F) {
	f.Add([]byte(everything))
	f.Add([]byte(`{` + hello + `,"n":2,"response_format":{"type":"json_schema","json_schema":{"schema":{}}}}`))
	f.Add([]byte(`{"model":"../files?x=#","messages":[{"role":"user","content":"Hi"}]}`))
	endpoints := map[string]string{"openai": "/v1/chat", "anthropic": "/v1", "gemini": "/v1beta/models"}
	f.Fuzz(func(t *testing.T, body []byte) {
		if !json.Valid(body) || !gjson.ParseBytes(body).IsObject() { // the doors refuse these
			return
		}
		check := func(provider string, r *Request, err error) {
			if err != nil && !fault.Is(err, fault.InvalidRequest) || err == nil && !json.Valid(r.Body) {
				t.Fatalf("%s: %+v, %v", provider, r, err)
			}
		}
		for provider, folder := range endpoints {
			r, err := Translate(provider, body)
			check(provider, r, err)
			if err != nil {
				continue
			}
			if u, err := url.Parse(r.Target); err != nil || path.Dir(u.EscapedPath()) != folder || u.Fragment != "" || u.RawQuery != "" && u.RawQuery != "alt=sse" {
				t.Fatalf("%s is asked at %q", provider, r.Target)
			}
		}
		r, err := toChatGPT(body)
		check("chatgpt", r, err)
	})
}

// An answer becomes whole JSON in OpenAI's form or an error, however it is cut, and a stream that failed never ends as if it had not.
func FuzzChatAnswer(f *testing.F) {
	f.Add(uint8(0), true, sse(toolEvents...))
	f.Add(uint8(0), false, sse(toolEvents...))
	f.Add(uint8(1), false, `{"type":"message","content":[{"type":"text","text":"a"},{"type":"tool_use","id":"a","name":"f","input":{}}],"stop_reason":"end_turn","usage":{"input_tokens":1}}`)
	f.Add(uint8(1), true, sse(`{"type":"content_block_start","index":0,"content_block":{"type":"tool_use","id":"a","name":"f"}}`,
		`{"type":"content_block_delta","index":0,"delta":{"type":"input_json_delta","partial_json":"{}"}}`, `{"type":"message_delta","delta":{"stop_reason":"max_tokens"}}`))
	f.Add(uint8(2), true, sse(`{"candidates":[{"index":0,"content":{"parts":[{"text":"a"},{"functionCall":{"name":"f","args":{}}}]},"finishReason":"STOP"}],"usageMetadata":{"promptTokenCount":1}}`))
	f.Fuzz(func(t *testing.T, which uint8, stream bool, answer string) {
		provider, fields := []string{"chatgpt", "anthropic", "gemini"}[which%3], ""
		if stream {
			fields = streamed
		}
		got, err := converted(t, provider, fields, strings.NewReader(answer))
		cut, errCut := converted(t, provider, fields, iotest.OneByteReader(strings.NewReader(answer)))
		if (err == nil) != (errCut == nil) || len(cut) != len(got) { // ids are random, and of one length
			t.Fatalf("whole: %s, %v; byte by byte: %s, %v", got, err, cut, errCut)
		}
		if !stream {
			if err != nil && got != "" || err == nil && (!json.Valid([]byte(got)) || gjson.Get(got, "choices.0.finish_reason").Str == "") {
				t.Fatalf("%s, %v", got, err)
			}
			return
		}
		events, done := strings.CutSuffix(got, "data: [DONE]\n\n")
		if done != (err == nil) {
			t.Fatalf("%s, %v", got, err)
		}
		for line := range strings.Lines(events) {
			if data, ok := strings.CutPrefix(line, "data: "); line != "\n" && (!ok || !json.Valid([]byte(data))) {
				t.Fatalf("the line %q is no event", line)
			}
		}
	})
}
