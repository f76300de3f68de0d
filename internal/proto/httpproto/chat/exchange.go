package chat

import (
	"io"
	"net/http"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// Exchange is a request to a provider, and the way back to OpenAI's form.
type Exchange struct {
	// Request is nil if the provider need not be asked.
	*Request
	Method string
	// Stream is set if the caller expects server-sent events.
	Stream bool
	// Convert is nil if the provider answers in OpenAI's form. Otherwise it reads a successful answer, and makes
	// one write for each event, or one for the whole. It may leave the end of the answer unread.
	Convert func(to io.Writer, from io.Reader) error
}

// UnsupportedError refuses an endpoint that is not offered.
type UnsupportedError struct{ error }

func (e UnsupportedError) Unwrap() error { return e.error }

// Unsupported returns an UnsupportedError.
func Unsupported(endpoint string) error {
	return UnsupportedError{fault.Invalid("%s is not supported", fault.Clip(endpoint, 200)).
		Try("use GET /v1/models, POST /v1/chat/completions or, with the provider openai, POST /v1/responses")}
}

// chatPaths are those of the providers that speak OpenAI's form themselves.
var chatPaths = map[string]string{
	"openai": "/v1/chat/completions", "xai": "/v1/chat/completions", "openrouter": "/api/v1/chat/completions", "copilot": "/chat/completions",
}

func streams(body []byte) bool { return gjson.GetBytes(body, "stream").Type == gjson.True }

// Completions prepares a chat completion. The body is a JSON object, and the provider one of the catalogue's or a subscription.
func Completions(provider string, body []byte) (*Exchange, error) {
	model := gjson.GetBytes(body, "model")
	if model.Type != gjson.String || !gjson.GetBytes(body, "messages").IsArray() {
		return nil, fault.Invalid("model and messages are required").Try("send {model, messages}")
	}
	e := &Exchange{Method: http.MethodPost, Stream: streams(body)}
	if path := chatPaths[provider]; path != "" {
		e.Request = post(provider+"/chat", path, body)
		return e, nil
	}
	var (
		err      error
		read     func(*reply, gjson.Result) error
		inEvents = e.Stream
	)
	switch provider {
	case "anthropic":
		// No output cap is added here. A pasted key always has a budget, and the budget adds a cap that fits.
		e.Request, err = toAnthropic(body, nil)
		read = (&anthropicReader{}).read
	case "chatgpt":
		e.Request, err = toChatGPT(body)
		read, inEvents = readResponseEvent, true
	default:
		e.Request, err = Translate(provider, body)
		read = readGemini
	}
	if err != nil {
		return nil, fault.From(err).Try("change that field, or leave it out")
	}
	e.Header.Set("Accept", "application/json")
	if inEvents {
		e.Header.Set("Accept", "text/event-stream")
	}
	withUsage := gjson.GetBytes(body, "stream_options.include_usage").Bool()
	e.Convert = func(to io.Writer, from io.Reader) error {
		r := newReply(to, model.Str, e.Stream, withUsage)
		source := readWhole
		if inEvents {
			source = readEvents
		}
		if err := source(from, func(event gjson.Result) (bool, error) {
			if err := read(r, event); err != nil {
				return false, err
			}
			return r.ended, r.err
		}); err != nil {
			return err
		}
		return r.close()
	}
	return e, nil
}

// Responses prepares a call of the Responses API. The body is a JSON object.
func Responses(provider string, body []byte) (*Exchange, error) {
	e := &Exchange{Method: http.MethodPost, Stream: streams(body)}
	switch {
	case provider == "openai":
		e.Request = post("openai/responses", "/v1/responses", body)
	case provider != "chatgpt":
		return nil, Unsupported("/v1/responses with " + provider)
	case e.Stream:
		e.Request = postChatGPT(asStream(body))
	default:
		e.Request, e.Convert = postChatGPT(asStream(body)), gatherResponse
	}
	return e, nil
}
