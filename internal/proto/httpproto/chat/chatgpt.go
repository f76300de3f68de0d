package chat

import (
	"cmp"
	"encoding/json"
	"strings"

	"github.com/tidwall/gjson"
	"github.com/tidwall/sjson"
)

// stockInstructions stand in for a missing system prompt, since ChatGPT requires one.
const stockInstructions = "You are a helpful assistant."

func postChatGPT(body []byte) *Request {
	r := post("chatgpt/responses", "/backend-api/codex/responses", body)
	r.Header.Set("Accept", "text/event-stream")
	return r
}

// asStream gives a Responses request the only form that ChatGPT takes.
func asStream(body []byte) []byte {
	// The text is known to be a JSON object, so setting a field cannot fail.
	put := func(field string, value any) { body, _ = sjson.SetBytes(body, field, value) }
	put("stream", true)
	if gjson.GetBytes(body, "store").Type == gjson.Null {
		put("store", false)
	}
	if gjson.GetBytes(body, "instructions").Type == gjson.Null {
		put("instructions", stockInstructions)
	}
	if input := gjson.GetBytes(body, "input"); input.Type == gjson.String {
		put("input", []object{{"role": "user", "content": []object{{"type": "input_text", "text": input.Str}}}})
	}
	return body
}

// toChatGPT asks in the form of the Responses API.
func toChatGPT(body []byte) (*Request, error) {
	c, err := parse("chatgpt", body, "parallel_tool_calls", "response_format", "reasoning_effort", "verbosity")
	if err != nil {
		return nil, err
	}
	if len(c.Stop) > 0 {
		return nil, refuse("stop", "cannot be carried to chatgpt")
	}
	turns, err := c.turns(responseItems)
	if err != nil {
		return nil, err
	}
	var input []object
	for _, t := range turns {
		input = append(input, t.parts...)
	}
	out := object{"model": c.Model, "store": false, "stream": true, "instructions": cmp.Or(c.System.joined("\n\n"), stockInstructions), "input": input}
	set(out, "temperature", c.Temperature)
	set(out, "top_p", c.TopP)
	set(out, "max_output_tokens", cmp.Or(c.MaxCompletionTokens, c.MaxTokens))
	if effort := gjson.GetBytes(body, "reasoning_effort").Value(); effort != nil {
		out["reasoning"] = object{"effort": effort}
	}
	if text := responseText(body, c.ResponseFormat.Type); len(text) > 0 {
		out["text"] = text
	}
	if len(c.Tools) > 0 {
		out["tools"], out["tool_choice"] = responseTools(c)
		set(out, "parallel_tool_calls", c.ParallelToolCalls)
	}
	body, err = json.Marshal(out)
	return postChatGPT(body), err
}

func responseItems(m message) ([]object, error) {
	if m.Role == "tool" {
		return []object{{"type": "function_call_output", "call_id": m.ToolCallID, "output": m.Content.joined("")}}, nil
	}
	var items, parts []object
	for _, p := range m.Content {
		switch {
		case p.Type != "text":
			parts = append(parts, object{"type": "input_image", "image_url": p.ImageURL.URL, "detail": cmp.Or(p.ImageURL.Detail, any("auto"))})
		case m.Role == "assistant":
			parts = append(parts, object{"type": "output_text", "text": p.Text})
		default:
			parts = append(parts, object{"type": "input_text", "text": p.Text})
		}
	}
	if parts != nil {
		items = append(items, object{"role": m.Role, "content": parts})
	}
	for _, call := range m.ToolCalls {
		items = append(items, object{"type": "function_call", "call_id": call.ID, "name": call.Function.Name, "arguments": string(call.arguments())})
	}
	return items, nil
}

func responseText(body []byte, formatType string) object {
	text := object{}
	set(text, "verbosity", gjson.GetBytes(body, "verbosity").String())
	if formatType != "" && formatType != "text" {
		format := object{}
		for name, value := range gjson.GetBytes(body, "response_format.json_schema").Map() {
			// The JSON is kept as it is, because the order of a schema's properties decides the order of the model's output.
			format[name] = json.RawMessage(value.Raw)
		}
		format["type"], text["format"] = formatType, format
	}
	return text
}

func responseTools(c *conversation) (tools []object, choice any) {
	for _, t := range c.Tools {
		// In the Responses API strict is on by default, and in chat it is off, so it is always sent.
		declared := object{"type": "function", "name": t.Function.Name, "strict": t.Function.Strict, "parameters": object{"type": "object", "properties": object{}}}
		set(declared, "parameters", t.Function.Parameters)
		set(declared, "description", t.Function.Description)
		tools = append(tools, declared)
	}
	if c.ToolChoice.Type == "function" {
		return tools, object{"type": "function", "name": c.ToolChoice.Function.Name}
	}
	return tools, cmp.Or(c.ToolChoice.Type, "auto")
}

func (c content) joined(separator string) string {
	texts := make([]string, len(c))
	for i, p := range c {
		texts[i] = p.Text
	}
	return strings.Join(texts, separator)
}
