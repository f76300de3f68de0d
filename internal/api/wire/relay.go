package wire

import (
	"cmp"
	"net/http"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// ProviderError is the error type, in OpenAI's form, for a failure at the provider.
const ProviderError = "provider_error"

// OpenAIError is an error in the form that OpenAI's SDKs read.
type OpenAIError struct {
	Error struct {
		Message string `json:"message"`
		Type    string `json:"type"`
		Hint    string `json:"hint,omitempty"`
	} `json:"error"`
}

var openAITypes = map[fault.Code]string{
	fault.InvalidRequest: "invalid_request_error", fault.TooLarge: "invalid_request_error", fault.RateLimited: "rate_limit_error",
	fault.AuthFailed: ProviderError, fault.UpstreamUnreachable: ProviderError,
}

// AsOpenAI returns an error in OpenAI's form. An empty kind is the one that fits its code.
func AsOpenAI(kind string, f *fault.Error) (e OpenAIError) {
	e.Error.Message, e.Error.Type, e.Error.Hint = f.Message, cmp.Or(kind, openAITypes[f.Code], string(f.Code)), f.Hint
	return e
}

// RelayError writes one of the broker's own errors in OpenAI's form.
func RelayError(w http.ResponseWriter, kind string, err error) {
	f := announce(w, err)
	JSON(w, Status(f.Code), AsOpenAI(kind, f))
}
