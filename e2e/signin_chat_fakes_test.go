package e2e

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/tidwall/gjson"
)

const (
	relayKey     = "sk-pasted-0123456789abcdefghijklmnopqrs"
	relayPicture = "iVBORw0KGgo="
)

// relayVendor is a provider that takes a pasted key. It calls the tool "weather" if it has tools and no result,
// and otherwise says fakeReply. Each answer uses 100 input tokens, of which 40 are cached, and 20 output tokens.
type relayVendor struct {
	host, keyHeader, chatPath, modelsPath, models string
	// fields are all that a request may have; image and result are where it keeps those.
	fields, image, result string
	reply                 func(callsTool bool) (whole string, events []string)
}

func relayLikeOpenAI(host, base string) relayVendor {
	return relayVendor{
		host: host, keyHeader: "Authorization", chatPath: base + "/chat/completions", modelsPath: base + "/models", models: `{"data":[{"id":"priced"}]}`,
		fields: "model messages tools stream stream_options max_tokens max_completion_tokens",
		image:  "messages.1.content.1.image_url.url", result: `messages.#(tool_call_id=="call_1").content`, reply: relayChatReply,
	}
}

var relayVendors = map[string]relayVendor{
	"openai":     relayLikeOpenAI("api.openai.com", "/v1"),
	"xai":        relayLikeOpenAI("api.x.ai", "/v1"),
	"openrouter": relayLikeOpenAI("openrouter.ai", "/api/v1"),
	"anthropic": {
		host: "api.anthropic.com", keyHeader: "X-Api-Key", chatPath: "/v1/messages", modelsPath: "/v1/models", models: `{"data":[{"id":"priced","type":"model"}]}`,
		fields: "model system messages tools tool_choice stream max_tokens",
		image:  "messages.0.content.1.source.data", result: `messages.2.content.#(tool_use_id=="call_1").content.0.text`, reply: relayMessageReply,
	},
	"gemini": {
		host: "generativelanguage.googleapis.com", keyHeader: "X-Goog-Api-Key", chatPath: "/v1beta/models/priced", modelsPath: "/v1beta/models",
		models: `{"models":[{"name":"models/priced","supportedGenerationMethods":["generateContent"]},{"name":"models/embed","supportedGenerationMethods":["embedContent"]}]}`,
		fields: "contents systemInstruction tools toolConfig generationConfig",
		image:  "contents.0.parts.1.inlineData.data", result: "contents.2.parts.0.functionResponse.response.output", reply: relayContentReply,
	},
}

func (v relayVendor) serve(w http.ResponseWriter, r *http.Request) {
	text, _ := io.ReadAll(r.Body)
	body, fields := gjson.ParseBytes(text), strings.Fields(v.fields)
	path, method, _ := strings.Cut(r.URL.Path, ":")
	stream := body.Get("stream").Bool() || method == "streamGenerateContent" && r.URL.RawQuery == "alt=sse"
	whole, events := v.reply(body.Get("tools").Exists() && !body.Get(v.result).Exists())
	if v.keyHeader == "Authorization" && v.host != "openrouter.ai" && !body.Get("stream_options.include_usage").Bool() {
		events = slices.Delete(events, len(events)-2, len(events)-1)
	}
	switch {
	case r.Host != v.host || strings.TrimPrefix(r.Header.Get(v.keyHeader), "Bearer ") != relayKey:
		fakeJSON(w, 401, `{"error":{"message":"wrong key"}}`)
	case v.host == "api.anthropic.com" && (r.Header.Get("Anthropic-Version") == "" || r.Method == "POST" && !body.Get("max_tokens").Exists()):
		fakeJSON(w, 400, `{"error":{"message":"anthropic-version and max_tokens are required"}}`)
	case r.Method == "GET" && (path == v.modelsPath || path == "/api/v1/key"):
		fakeJSON(w, 200, v.models)
	case r.Method != "POST" || path != v.chatPath:
		fakeJSON(w, 404, `{"error":{"message":"no such path"}}`)
	case r.Header.Get("Content-Type") != "application/json" || !stream && body.Get("stream_options").Exists() ||
		slices.ContainsFunc(body.Get("@keys").Array(), func(name gjson.Result) bool { return !slices.Contains(fields, name.Str) }):
		fakeJSON(w, 400, `{"error":{"message":"malformed request"}}`)
	case stream:
		fakeEvents(w, events...)
	default:
		fakeJSON(w, 200, whole)
	}
}

func relayChatReply(callsTool bool) (string, []string) {
	const head, usage = `{"id":"c","model":"priced","choices":[`, `"usage":{"prompt_tokens":100,"completion_tokens":20,"total_tokens":120,"prompt_tokens_details":{"cached_tokens":40}}}`
	message, first, second, finish := `"content":"Hello there"`, `"content":"Hello"`, `"content":" there"`, "stop"
	if callsTool {
		const call = `"tool_calls":[{"index":0,"id":"call_1","type":"function","function":{"name":"weather","arguments":%q}}]`
		message, first = fmt.Sprintf(call, `{"city":"Oslo"}`), fmt.Sprintf(call, `{"city":`)
		second, finish = `"tool_calls":[{"index":0,"function":{"arguments":"\"Oslo\"}"}}]`, "tool_calls"
	}
	end := `},"finish_reason":"` + finish + `"}]`
	return head + `{"message":{"role":"assistant",` + message + end + "," + usage,
		[]string{head + `{"delta":{"role":"assistant",` + first + `}}]}`, head + `{"delta":{` + second + end + "}", head + "]," + usage, "[DONE]"}
}

func relayMessageReply(callsTool bool) (string, []string) {
	const usage = `"usage":{"input_tokens":60,"cache_read_input_tokens":40,"output_tokens":`
	block, empty, stop := `{"type":"text","text":"Hello there"}`, `{"type":"text","text":""}`, "end_turn"
	first, second := `"text_delta","text":"Hello"`, `"text_delta","text":" there"`
	if callsTool {
		const use = `{"type":"tool_use","id":"call_1","name":"weather","input":`
		block, empty, stop = use+`{"city":"Oslo"}}`, use+`{}}`, "tool_use"
		first, second = `"input_json_delta","partial_json":"{\"city\":"`, `"input_json_delta","partial_json":"\"Oslo\"}"`
	}
	const delta = `{"type":"content_block_delta","index":0,"delta":{"type":`
	return `{"type":"message","content":[` + block + `],"stop_reason":"` + stop + `",` + usage + `20}}`, []string{
		`{"type":"message_start","message":{"type":"message","content":[],` + usage + `1}}}`, `{"type":"ping"}`,
		`{"type":"content_block_start","index":0,"content_block":` + empty + `}`, delta + first + `}}`, delta + second + `}}`, `{"type":"content_block_stop","index":0}`,
		`{"type":"message_delta","delta":{"stop_reason":"` + stop + `"},"usage":{"output_tokens":20}}`, `{"type":"message_stop"}`,
	}
}

func relayContentReply(callsTool bool) (string, []string) {
	const head = `{"candidates":[{"content":{"role":"model","parts":[`
	const end = `]},"finishReason":"STOP"}],"usageMetadata":{"promptTokenCount":100,"cachedContentTokenCount":40,"candidatesTokenCount":15,"thoughtsTokenCount":5}}`
	first, second := `{"text":"Hello"}`, `{"text":" there"}`
	if callsTool {
		first, second = `{"text":"Let me see","thought":true}`, `{"functionCall":{"name":"weather","args":{"city":"Oslo"}},"thoughtSignature":"c2ln"}`
	}
	return head + first + "," + second + end, []string{head + first + `]}}]}`, head + second + end}
}
