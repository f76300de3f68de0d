package chat

import (
	"encoding/json"
	"maps"
)

// toOpenAI leaves the body as it is, unless it has a top-level system prompt or fields that OpenAI would refuse.
func toOpenAI(body []byte) (*Request, error) {
	var fields map[string]json.RawMessage
	if err := decode(body, &fields); err != nil {
		return nil, err
	}
	var head struct {
		Model    string
		Messages []json.RawMessage
		System   content
	}
	if err := decode(body, &head); err != nil {
		return nil, err
	}
	if head.Model == "" || head.Messages == nil {
		return nil, refuse("model and messages", "are required")
	}
	var err error
	if len(head.System) > 0 {
		prompt, _ := json.Marshal(object{"role": "system", "content": fields["system"]})
		if fields["messages"], err = json.Marshal(append([]json.RawMessage{prompt}, head.Messages...)); err != nil {
			return nil, err
		}
	}
	before := len(fields)
	maps.DeleteFunc(fields, func(name string, _ json.RawMessage) bool {
		_, known := chatFields[name]
		return !known
	})
	if len(fields) < before {
		body, err = json.Marshal(fields)
	}
	return post("openai/chat", "/v1/chat/completions", body), err
}
