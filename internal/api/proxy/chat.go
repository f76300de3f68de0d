package proxy

import (
	"bytes"
	"net/http"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/earn/consent"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/chat"
)

// maxStrangersBody is how much is read from a caller with a bad token. This door's clients expect a bad body to be named first.
const maxStrangersBody = 100 << 10

func checkChat(data []byte) error {
	if len(data) > 0 {
		if err := wire.CheckJSON(data); err != nil {
			return err
		}
	}
	faults := wire.FieldErrors{}
	if gjson.GetBytes(data, "model").Type != gjson.String {
		faults["model"] = []string{"Must be a string"}
	}
	messages := gjson.GetBytes(data, "messages")
	ok := messages.IsArray()
	messages.ForEach(func(_, m gjson.Result) bool {
		content := m.Get("content")
		ok = ok && m.Get("role").Type == gjson.String && (content.Type == gjson.String || content.IsArray() || content.Type == gjson.Null && m.Get("tool_calls").IsArray())
		return ok
	})
	if !ok {
		faults["messages"] = []string{"Must be an array of {role, content}"}
	}
	if len(faults) > 0 {
		return faults
	}
	return nil
}

func (d Doors) appPass(r *http.Request) (grant.Pass, error) {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") && !strings.EqualFold(scheme, "DPoP") || len(r.Header["Authorization"]) != 1 {
		d.Broker.CountBadToken()
		return grant.Pass{}, fault.New(fault.TokenInvalid, "Missing or malformed Authorization header").Try("send Authorization: Bearer with a token from POST /tokens")
	}
	return d.delegated(r.Context(), token, wire.ProofOf(r))
}

// chat takes a request in OpenAI's form to the provider that the grant names, and returns that provider's own answer.
func (d Doors) chat(w http.ResponseWriter, r *http.Request) {
	pass, err := d.appPass(r)
	if err != nil {
		if data, unread := wire.ReadBody(r, maxStrangersBody, ""); unread == nil {
			if malformed := checkChat(data); malformed != nil {
				err = malformed
			}
		}
		wire.TextError(w, 0, err)
		return
	}
	r.Body = d.Broker.Holding(pass, r.Body)
	defer r.Body.Close()
	scope := pass.Grant.App.Scope
	call := &httpproto.Call{RequestID: wire.RequestID(w), Door: "chat", Method: http.MethodPost}
	data, err := wire.ReadBody(r, MaxEnvelopeBytes, "send less")
	if err == nil {
		err = checkChat(data)
	}
	var request *chat.Request
	if err == nil {
		request, err = chat.Translate(consent.CatalogProvider(scope), data)
	}
	_, invalid := err.(wire.FieldErrors) //nolint:errorlint // checkChat's own value
	if call.Malformed = err; invalid {
		call.Malformed = fault.Invalid("the body lacks a model or well-formed messages").Try("send {model, messages}")
	} else if err == nil {
		call.Capability, call.Target, call.Header = request.Capability, request.Target, request.Header
		call.Body, call.Length = bytes.NewReader(request.Body), int64(len(request.Body))
	}
	answer, refusal := d.Broker.Do(r.Context(), pass, call)
	switch {
	case refusal == nil:
		relay(w, answer)
	case invalid:
		wire.TextError(w, 0, err)
	case fault.Is(refusal, fault.BudgetExceeded):
		f := fault.From(refusal)
		wire.TextError(w, http.StatusTooManyRequests, fault.New(f.Code, "Usage cap exceeded").Try("%s; %s", f.Message, f.Hint))
	case fault.Is(refusal, fault.CredentialNotFound):
		wire.TextError(w, http.StatusBadGateway, fault.New(fault.CredentialNotFound, "No API key configured for provider '%s'.", scope.Provider).Try("%s", fault.From(refusal).Hint))
	default:
		wire.TextError(w, 0, refusal)
	}
}
