package chat

import (
	"encoding/json"
	"reflect"
	"strings"
	"testing"

	"github.com/anthropics/anthropic-sdk-go/v2"
	"google.golang.org/genai"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

const hello = `"model":"m","messages":[{"role":"user","content":"Hi"}]`

const everything = `{"model":"m","stream":true,"stream_options":{"include_usage":true},"system":"A","stop":"END","temperature":0,"top_p":0.5,
	"max_completion_tokens":7,"n":1,"logprobs":null,"unknown":1,"tool_choice":{"type":"function","function":{"name":"f"}},
	"tools":[{"type":"function","function":{"name":"f","description":"D","parameters":{"type":"object"}}}],
	"messages":[{"role":"developer","content":"B"},
	{"role":"user","content":[{"type":"image_url","image_url":{"url":"data:image/png;base64,AAAA"}}]},
	{"role":"assistant","content":null,"tool_calls":[{"id":"c","type":"function","function":{"name":"f","arguments":"{\"x\":1}"}}]},
	{"role":"tool","tool_call_id":"c","content":"R"},{"role":"user","content":"Go"}]}`

func translated(t *testing.T, provider, body string) *Request {
	t.Helper()
	r, err := Translate(provider, []byte(body))
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func sameJSON(t *testing.T, got []byte, want string) {
	t.Helper()
	var a, b any
	if json.Unmarshal(got, &a) != nil || json.Unmarshal([]byte(want), &b) != nil || !reflect.DeepEqual(a, b) {
		t.Errorf("got %s\nwant %s", got, want)
	}
}

func TestEachProviderGetsItsOwnForm(t *testing.T) {
	for _, c := range []struct{ provider, body, route, want string }{
		{"openai", `{` + hello + `,"seed":1,"unknown":1,"system":"A"}`, "openai/chat /v1/chat/completions",
			`{"model":"m","seed":1,"messages":[{"role":"system","content":"A"},{"role":"user","content":"Hi"}]}`},
		{"anthropic", `{` + hello + `,"user":"u","tools":[{"type":"function","function":{"name":"f"}}],"tool_choice":"required","parallel_tool_calls":false}`,
			"anthropic/messages /v1/messages", `{"model":"m","max_tokens":1024,"metadata":{"user_id":"u"},"tools":[{"name":"f","input_schema":{"type":"object"}}],
			"tool_choice":{"type":"any","disable_parallel_tool_use":true},"messages":[{"role":"user","content":[{"type":"text","text":"Hi"}]}]}`},
		{"anthropic", everything, "anthropic/messages /v1/messages", `{"model":"m","stream":true,"max_tokens":7,"temperature":0,"top_p":0.5,"stop_sequences":["END"],
			"system":[{"type":"text","text":"A"},{"type":"text","text":"B"}],"tool_choice":{"type":"tool","name":"f"},
			"tools":[{"name":"f","description":"D","input_schema":{"type":"object"}}],"messages":[
			{"role":"user","content":[{"type":"image","source":{"type":"base64","media_type":"image/png","data":"AAAA"}}]},
			{"role":"assistant","content":[{"type":"tool_use","id":"c","name":"f","input":{"x":1}}]},
			{"role":"user","content":[{"type":"tool_result","tool_use_id":"c","content":[{"type":"text","text":"R"}]},{"type":"text","text":"Go"}]}]}`},
		{"gemini", `{` + hello + `,"seed":0,"response_format":{"type":"json_schema","json_schema":{"schema":{"type":"object"}}}}`, "gemini/generate /v1beta/models/m:generateContent",
			`{"contents":[{"role":"user","parts":[{"text":"Hi"}]}],"generationConfig":{"seed":0,"responseMimeType":"application/json","responseJsonSchema":{"type":"object"}}}`},
		{"gemini", everything, "gemini/generate /v1beta/models/m:streamGenerateContent?alt=sse", `{"systemInstruction":{"parts":[{"text":"A"},{"text":"B"}]},
			"generationConfig":{"maxOutputTokens":7,"temperature":0,"topP":0.5,"stopSequences":["END"],"candidateCount":1},
			"tools":[{"functionDeclarations":[{"name":"f","description":"D","parametersJsonSchema":{"type":"object"}}]}],
			"toolConfig":{"functionCallingConfig":{"mode":"ANY","allowedFunctionNames":["f"]}},"contents":[
			{"role":"user","parts":[{"inlineData":{"mimeType":"image/png","data":"AAAA"}}]},
			{"role":"model","parts":[{"functionCall":{"id":"c","name":"f","args":{"x":1}},"thoughtSignature":"c2tpcF90aG91Z2h0X3NpZ25hdHVyZV92YWxpZGF0b3I="}]},
			{"role":"user","parts":[{"functionResponse":{"id":"c","name":"f","response":{"output":"R"}}},{"text":"Go"}]}]}`},
	} {
		r := translated(t, c.provider, c.body)
		if got := r.Capability + " " + r.Target; got != c.route || (r.Header.Get("Anthropic-Version") != "") != (c.provider == "anthropic") {
			t.Errorf("got %s with %v, want %s", got, r.Header, c.route)
		}
		sameJSON(t, r.Body, c.want)
	}
	if body := `{ ` + hello + `, "n": 2 }`; string(translated(t, "openai", body).Body) != body {
		t.Error("a body for OpenAI was changed")
	}
}

// Anthropic's SDK has no typed fields for streaming and sampling.
func TestOfficialSDKsKnowEveryField(t *testing.T) {
	var message anthropic.MessageNewParams
	var content struct {
		Contents          []genai.Content        `json:"contents"`
		SystemInstruction genai.Content          `json:"systemInstruction"`
		GenerationConfig  genai.GenerationConfig `json:"generationConfig"`
		Tools             []genai.Tool           `json:"tools"`
		ToolConfig        genai.ToolConfig       `json:"toolConfig"`
	}
	for provider, typed := range map[string]any{"anthropic": &message, "gemini": &content} {
		body := translated(t, provider, strings.NewReplacer(`"stream":true,`, "", `"temperature":0,"top_p":0.5,`, "").Replace(everything)).Body
		if err := json.Unmarshal(body, typed); err != nil {
			t.Fatal(err)
		}
		again, _ := json.Marshal(typed)
		sameJSON(t, again, string(body))
	}
}

func TestWhatCannotBeCarriedIsRefusedByName(t *testing.T) {
	saying := func(message string) string { return `"model":"m","messages":[` + message + `]` }
	for _, c := range []struct{ provider, fields, named string }{
		{"other", hello, "provider"},
		{"openai", `"model":"m"`, "messages"},
		{"anthropic", hello + `,"n":2`, "n "},
		{"anthropic", hello + `,"seed":1`, "seed"},
		{"anthropic", hello + `,"temperature":1.5`, "temperature"},
		{"anthropic", hello + `,"max_tokens":"many"`, "max_tokens"},
		{"anthropic", hello + `,"tool_choice":"required"`, "tool_choice"},
		{"anthropic", hello + `,"tools":[{"type":"custom"}]`, "tools[0]"},
		{"anthropic", saying(`{"role":"function","content":"x"}`), "messages[0].role"},
		{"anthropic", saying(`{"role":"system","content":"x"}`), "messages"},
		{"anthropic", saying(`{"role":"user","content":[{"type":"input_audio"}]}`), "messages[0].content"},
		{"anthropic", saying(`{"role":"assistant","tool_calls":[{"id":"c","function":{"name":"f","arguments":"[]"}}]}`), "tool_calls"},
		{"gemini", hello + `,"parallel_tool_calls":false`, "parallel_tool_calls"},
		{"gemini", strings.Replace(hello, `"m"`, `"m:countTokens?x="`, 1), "model"},
		{"gemini", strings.Replace(hello, `"m"`, `"../files"`, 1), "model"},
		{"gemini", saying(`{"role":"tool","tool_call_id":"c","content":"x"}`), "tool_call_id"},
		{"gemini", saying(`{"role":"user","content":[{"type":"image_url","image_url":{"url":"https://example.com/a.png"}}]}`), "image_url"},
	} {
		if _, err := Translate(c.provider, []byte("{"+c.fields+"}")); !fault.Is(err, fault.InvalidRequest) || !strings.Contains(err.Error(), c.named) {
			t.Errorf("%s, %s: got %v, want a refusal that names %s", c.provider, c.fields, err, c.named)
		}
	}
}
