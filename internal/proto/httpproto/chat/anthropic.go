package chat

import (
	"cmp"
	"encoding/json"
	"strings"
)

const (
	anthropicVersion = "2023-06-01"
	// defaultOutputCap is sent if the request has no output cap, because Anthropic requires one.
	defaultOutputCap int64 = 1024
)

func toAnthropic(body []byte, defaultCap *int64) (*Request, error) {
	c, err := parse("anthropic", body, "parallel_tool_calls")
	if err != nil {
		return nil, err
	}
	if c.Temperature != nil && *c.Temperature > 1 {
		return nil, refuse("temperature", "must be at most 1 for anthropic")
	}
	turns, err := c.turns(anthropicBlocks)
	if err != nil {
		return nil, err
	}
	var messages []object
	for _, t := range turns {
		role := "user"
		if t.assistant {
			role = "assistant"
		}
		messages = append(messages, object{"role": role, "content": t.parts})
	}
	out := object{"model": c.Model, "messages": messages}
	set(out, "max_tokens", cmp.Or(c.MaxCompletionTokens, c.MaxTokens, defaultCap))
	set(out, "stream", c.Stream)
	set(out, "temperature", c.Temperature)
	set(out, "top_p", c.TopP)
	if len(c.System) > 0 {
		// A system prompt is plain text, which always converts.
		out["system"], _ = anthropicBlocks(message{Content: c.System})
	}
	if len(c.Stop) > 0 {
		out["stop_sequences"] = c.Stop
	}
	if c.User != "" {
		out["metadata"] = object{"user_id": c.User}
	}
	if len(c.Tools) > 0 {
		out["tools"], out["tool_choice"] = anthropicTools(c)
	}
	body, err = json.Marshal(out)
	r := post("anthropic/messages", "/v1/messages", body)
	r.Header.Set("Anthropic-Version", anthropicVersion)
	return r, err
}

func anthropicBlocks(m message) ([]object, error) {
	var blocks []object
	for _, p := range m.Content {
		switch mediaType, data, isInline := inline(p.ImageURL.URL); {
		case p.Type == "text":
			blocks = append(blocks, object{"type": "text", "text": p.Text})
		case isInline:
			blocks = append(blocks, object{"type": "image", "source": object{"type": "base64", "media_type": mediaType, "data": data}})
		case strings.HasPrefix(p.ImageURL.URL, "https://"), strings.HasPrefix(p.ImageURL.URL, "http://"):
			blocks = append(blocks, object{"type": "image", "source": object{"type": "url", "url": p.ImageURL.URL}})
		default:
			return nil, refuse(m.field+".content.image_url", "must be a web address or a base64 data URL")
		}
	}
	for _, call := range m.ToolCalls {
		blocks = append(blocks, object{"type": "tool_use", "id": call.ID, "name": call.Function.Name, "input": call.arguments()})
	}
	if m.Role != "tool" {
		return blocks, nil
	}
	result := object{"type": "tool_result", "tool_use_id": m.ToolCallID}
	if blocks != nil {
		result["content"] = blocks
	}
	return []object{result}, nil
}

func anthropicTools(c *conversation) (tools []object, choice object) {
	for _, t := range c.Tools {
		declared := object{"name": t.Function.Name, "input_schema": object{"type": "object"}}
		set(declared, "input_schema", t.Function.Parameters)
		set(declared, "description", t.Function.Description)
		set(declared, "strict", t.Function.Strict)
		tools = append(tools, declared)
	}
	choice = object{"type": "auto"}
	switch c.ToolChoice.Type {
	case "none":
		return tools, object{"type": "none"}
	case "required":
		choice = object{"type": "any"}
	case "function":
		choice = object{"type": "tool", "name": c.ToolChoice.Function.Name}
	}
	set(choice, "disable_parallel_tool_use", c.ParallelToolCalls != nil && !*c.ParallelToolCalls)
	return tools, choice
}
