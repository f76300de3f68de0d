package chat

import (
	"cmp"
	"encoding/json"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/lazy"
)

// geminiModel matches the names that are safe in a path.
var geminiModel = lazy.Regexp(`^[A-Za-z0-9][A-Za-z0-9._-]{0,127}$`)

func toGemini(body []byte) (*Request, error) {
	c, err := parse("gemini", body, "n", "seed", "frequency_penalty", "presence_penalty", "response_format")
	if err != nil {
		return nil, err
	}
	model := strings.TrimPrefix(c.Model, "models/")
	if !geminiModel().MatchString(model) {
		return nil, refuse("model", "can hold only letters, digits, dots, dashes and underscores")
	}
	called := map[string]string{}
	turns, err := c.turns(func(m message) ([]object, error) { return geminiParts(m, called) })
	if err != nil {
		return nil, err
	}
	var contents []object
	for _, t := range turns {
		role := "user"
		if t.assistant {
			role = "model"
		}
		contents = append(contents, object{"role": role, "parts": t.parts})
	}
	config, err := geminiConfig(c)
	if err != nil {
		return nil, err
	}
	out := object{"contents": contents, "generationConfig": config}
	if len(c.System) > 0 {
		// A system prompt is plain text, which always converts.
		parts, _ := geminiParts(message{Content: c.System}, nil)
		out["systemInstruction"] = object{"parts": parts}
	}
	if len(c.Tools) > 0 {
		out["tools"], out["toolConfig"] = geminiTools(c)
	}
	method := ":generateContent"
	if c.Stream {
		method = ":streamGenerateContent?alt=sse"
	}
	body, err = json.Marshal(out)
	return post("gemini/generate", "/v1beta/models/"+model+method, body), err
}

// geminiParts converts one message. called remembers the function of each tool call by its id, because Gemini wants a result to name the function.
func geminiParts(m message, called map[string]string) ([]object, error) {
	if m.Role == "tool" {
		if called[m.ToolCallID] == "" {
			return nil, refuse(m.field+".tool_call_id", "names no earlier tool call")
		}
		return []object{{"functionResponse": object{"id": m.ToolCallID, "name": called[m.ToolCallID], "response": object{"output": m.Content.joined("")}}}}, nil
	}
	var parts []object
	for _, p := range m.Content {
		switch mediaType, data, isInline := inline(p.ImageURL.URL); {
		case p.Type == "text":
			parts = append(parts, object{"text": p.Text})
		case isInline:
			parts = append(parts, object{"inlineData": object{"mimeType": mediaType, "data": data}})
		default:
			return nil, refuse(m.field+".content.image_url", "must be a base64 data URL for gemini")
		}
	}
	for i, call := range m.ToolCalls {
		called[call.ID] = call.Function.Name
		p := object{"functionCall": object{"id": call.ID, "name": call.Function.Name, "args": call.arguments()}}
		set(p, "thoughtSignature", call.ExtraContent.Google.ThoughtSignature)
		// Gemini 3 insists on a thought signature, and most clients drop it. This value makes Gemini skip the check.
		if i == 0 && p["thoughtSignature"] == nil {
			// As bytes, the value is encoded in base64, which is the form that Gemini takes.
			p["thoughtSignature"] = []byte("skip_thought_signature_validator")
		}
		parts = append(parts, p)
	}
	return parts, nil
}

func geminiConfig(c *conversation) (object, error) {
	config := object{}
	set(config, "maxOutputTokens", cmp.Or(c.MaxCompletionTokens, c.MaxTokens))
	set(config, "temperature", c.Temperature)
	set(config, "topP", c.TopP)
	set(config, "candidateCount", c.N)
	set(config, "seed", c.Seed)
	set(config, "frequencyPenalty", c.FrequencyPenalty)
	set(config, "presencePenalty", c.PresencePenalty)
	if len(c.Stop) > 0 {
		config["stopSequences"] = c.Stop
	}
	switch c.ResponseFormat.Type {
	case "", "text":
	case "json_object", "json_schema":
		config["responseMimeType"] = "application/json"
		set(config, "responseJsonSchema", c.ResponseFormat.JSONSchema.Schema)
	default:
		return nil, refuse("response_format", "must have the type text, json_object or json_schema")
	}
	return config, nil
}

func geminiTools(c *conversation) (tools []object, config object) {
	var functions []object
	for _, t := range c.Tools {
		declared := object{"name": t.Function.Name}
		set(declared, "description", t.Function.Description)
		set(declared, "parametersJsonSchema", t.Function.Parameters)
		functions = append(functions, declared)
	}
	calling := object{"mode": "AUTO"}
	switch c.ToolChoice.Type {
	case "none":
		calling = object{"mode": "NONE"}
	case "required":
		calling = object{"mode": "ANY"}
	case "function":
		calling = object{"mode": "ANY", "allowedFunctionNames": []string{c.ToolChoice.Function.Name}}
	}
	return []object{{"functionDeclarations": functions}}, object{"functionCallingConfig": calling}
}
