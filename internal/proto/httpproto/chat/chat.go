// Package chat turns a chat request in OpenAI's form into a provider's own request, and the answer back.
package chat

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// Request is a POST to one capability of the catalogue. Target is its path and query.
type Request struct {
	Capability, Target string
	Header             http.Header
	Body               []byte
}

// Translate returns the request that asks provider (openai, anthropic or gemini) what body asks.
// It refuses chat fields that the provider has no form for, and drops fields that are no chat fields.
func Translate(provider string, body []byte) (*Request, error) {
	switch provider {
	case "openai":
		return toOpenAI(body)
	case "anthropic":
		return toAnthropic(body, new(defaultOutputCap))
	case "gemini":
		return toGemini(body)
	}
	return nil, fault.Invalid("provider %q has no chat form", fault.Clip(provider, 64)).Try("use openai, anthropic or gemini")
}

type object = map[string]any

func post(capability, target string, body []byte) *Request {
	return &Request{Capability: capability, Target: target, Header: http.Header{"Content-Type": {"application/json"}}, Body: body}
}

func refuse(field, why string) error {
	return fault.Invalid("%s %s", field, why).Try("change that field, or send the provider's own request to /v/PROVIDER/")
}

// chatFields are OpenAI's chat fields. Each has its default value, if there is one: a field with that value asks for nothing, and so can be dropped.
var chatFields = map[string]string{
	"model": "", "messages": "", "stream": "", "stream_options": "", "max_tokens": "", "max_completion_tokens": "",
	"temperature": "", "top_p": "", "stop": "", "tools": "", "tool_choice": "", "parallel_tool_calls": "true",
	"n": "1", "seed": "", "frequency_penalty": "0", "presence_penalty": "0", "logprobs": "false", "top_logprobs": "0",
	"logit_bias": "{}", "response_format": `{"type":"text"}`, "reasoning_effort": "", "verbosity": "", "audio": "",
	"modalities": `["text"]`, "prediction": "", "web_search_options": "", "functions": "", "function_call": "",
	"service_tier": `"auto"`, "store": "false", "moderation": "", "metadata": "", "user": "", "safety_identifier": "",
	"prompt_cache_key": "", "prompt_cache_retention": "", "prompt_cache_options": "",
}

// common are the fields that every translation carries, or that do not bear on the answer.
var common = strings.Fields(`model messages stream stream_options max_tokens max_completion_tokens temperature top_p
	stop tools tool_choice metadata user safety_identifier prompt_cache_key prompt_cache_retention prompt_cache_options`)

func decode(body []byte, into any) error {
	if err := checkSize(body); err != nil {
		return err
	}
	err := json.Unmarshal(body, into)
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok && wrong.Field != "" {
		return refuse(wrong.Field, "has the wrong type")
	}
	if err != nil {
		return refuse("the body", "must be a JSON object")
	}
	return nil
}

// conversation is a chat request that was checked.
type conversation struct {
	Model               string
	Messages            []message
	System              content
	Stream              bool
	MaxTokens           *int64 `json:"max_tokens"`
	MaxCompletionTokens *int64 `json:"max_completion_tokens"`
	Temperature         *float64
	TopP                *float64 `json:"top_p"`
	Stop                stops
	Tools               []tool
	ToolChoice          toolChoice `json:"tool_choice"`
	ParallelToolCalls   *bool      `json:"parallel_tool_calls"`
	N, Seed             *int64
	FrequencyPenalty    float64 `json:"frequency_penalty"`
	PresencePenalty     float64 `json:"presence_penalty"`
	User                string
	ResponseFormat      struct {
		Type       string
		JSONSchema struct{ Schema *json.RawMessage } `json:"json_schema"`
	} `json:"response_format"`
}

type message struct {
	Role       string
	Content    content
	ToolCalls  []toolCall `json:"tool_calls"`
	ToolCallID string     `json:"tool_call_id"`
	// field names the message in errors.
	field string
}

type part struct {
	Type, Text string
	ImageURL   struct {
		URL    string
		Detail any
	} `json:"image_url"`
}

// content is a string or a list of parts. Empty texts are left out, as providers refuse them.
type content []part

func (c *content) UnmarshalJSON(text []byte) error {
	if text[0] == '"' {
		*c = content{{Type: "text"}}
		_ = json.Unmarshal(text, &(*c)[0].Text)
	} else if err := json.Unmarshal(text, (*[]part)(c)); err != nil {
		return err
	}
	*c = slices.DeleteFunc(*c, func(p part) bool { return p.Type == "text" && p.Text == "" })
	return nil
}

type stops []string

func (s *stops) UnmarshalJSON(text []byte) error {
	if text[0] == '"' {
		*s = stops{""}
		return json.Unmarshal(text, &(*s)[0])
	}
	return json.Unmarshal(text, (*[]string)(s))
}

type tool struct {
	Type     string
	Function struct {
		Name, Description string
		Parameters        *json.RawMessage
		Strict            bool
	}
}

type toolCall struct {
	ID       string
	Function struct{ Name, Arguments string }
	// ExtraContent is where Google's own OpenAI form keeps a call's thought signature.
	ExtraContent struct {
		Google struct {
			ThoughtSignature string `json:"thought_signature"`
		}
	} `json:"extra_content"`
}

func (c toolCall) arguments() json.RawMessage {
	return json.RawMessage(cmp.Or(strings.TrimSpace(c.Function.Arguments), "{}"))
}

// toolChoice says whether the model must call a tool. Its Type is auto, required, none or function.
type toolChoice struct {
	Type     string
	Function struct{ Name string }
}

func (t *toolChoice) UnmarshalJSON(text []byte) error {
	if text[0] == '"' {
		return json.Unmarshal(text, &t.Type)
	}
	type plain toolChoice
	return json.Unmarshal(text, (*plain)(t))
}

// parse reads body for a provider that carries the common fields and those in also.
// It moves system messages to System.
func parse(provider string, body []byte, also ...string) (*conversation, error) {
	var fields object
	if err := decode(body, &fields); err != nil {
		return nil, err
	}
	for _, name := range slices.Sorted(maps.Keys(fields)) {
		neutral, known := chatFields[name]
		if !known || fields[name] == nil || slices.Contains(common, name) || slices.Contains(also, name) {
			continue
		}
		if value, _ := json.Marshal(fields[name]); string(value) != neutral {
			return nil, refuse(name, "cannot be carried to "+provider)
		}
	}
	var c conversation
	if err := decode(body, &c); err != nil {
		return nil, err
	}
	if c.Model == "" {
		return nil, refuse("model", "is required")
	}
	if slices.ContainsFunc(c.System, func(p part) bool { return p.Type != "text" }) {
		return nil, refuse("system", "must be text")
	}
	var turns []message
	for i, m := range c.Messages {
		m.field = fmt.Sprintf("messages[%d]", i)
		if err := m.check(); err != nil {
			return nil, err
		}
		if m.Role == "system" || m.Role == "developer" {
			c.System = append(c.System, m.Content...)
		} else {
			turns = append(turns, m)
		}
	}
	c.Messages = turns
	if len(turns) == 0 {
		return nil, refuse("messages", "needs a message that is no system prompt")
	}
	return &c, c.checkTools()
}

func (m message) check() error {
	switch {
	case !slices.Contains([]string{"system", "developer", "user", "assistant", "tool"}, m.Role):
		return refuse(m.field+".role", "must be system, developer, user, assistant or tool")
	case m.Role == "tool" && m.ToolCallID == "":
		return refuse(m.field+".tool_call_id", "is required")
	case m.Role != "assistant" && len(m.ToolCalls) > 0:
		return refuse(m.field+".tool_calls", "belongs in an assistant's message")
	}
	for _, p := range m.Content {
		if p.Type != "text" && (p.Type != "image_url" || m.Role != "user") {
			return refuse(m.field+".content", "can hold only text, and images from the user")
		}
	}
	for _, call := range m.ToolCalls {
		if arguments := call.arguments(); call.ID == "" || call.Function.Name == "" || arguments[0] != '{' || !json.Valid(arguments) {
			return refuse(m.field+".tool_calls", "needs an id, a function's name, and arguments that are a JSON object")
		}
	}
	return nil
}

func (c *conversation) checkTools() error {
	for i, t := range c.Tools {
		if t.Type != "function" || t.Function.Name == "" {
			return refuse(fmt.Sprintf("tools[%d]", i), "must be a function with a name")
		}
	}
	named := c.ToolChoice.Type == "function" && c.ToolChoice.Function.Name != ""
	if !named && !slices.Contains([]string{"", "auto", "required", "none"}, c.ToolChoice.Type) {
		return refuse("tool_choice", "must be auto, required, none or a named function")
	}
	if len(c.Tools) == 0 && (named || c.ToolChoice.Type == "required") {
		return refuse("tool_choice", "needs tools")
	}
	return nil
}

// inline splits a data: URL into its media type and its base64 data.
func inline(address string) (mediaType, data string, ok bool) {
	rest, isData := strings.CutPrefix(address, "data:")
	mediaType, data, ok = strings.Cut(rest, ";base64,")
	return mediaType, data, ok && isData
}

// turn is what one side says before the other speaks.
type turn struct {
	assistant bool
	parts     []object
}

// turns converts each message, and merges the messages that one side sends in a row. A tool's result counts as a message of the user.
func (c *conversation) turns(convert func(message) ([]object, error)) ([]turn, error) {
	var all []turn
	for _, m := range c.Messages {
		parts, err := convert(m)
		if err != nil {
			return nil, err
		}
		if len(parts) == 0 {
			continue
		}
		if assistant := m.Role == "assistant"; len(all) == 0 || all[len(all)-1].assistant != assistant {
			all = append(all, turn{assistant: assistant})
		}
		all[len(all)-1].parts = append(all[len(all)-1].parts, parts...)
	}
	if all == nil {
		return nil, refuse("messages", "are all empty")
	}
	return all, nil
}

// set adds a field unless its value is the zero one.
func set[T comparable](o object, name string, value T) {
	var zero T
	if value != zero {
		o[name] = value
	}
}
