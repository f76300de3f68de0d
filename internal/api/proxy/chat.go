package proxy

import (
	"cmp"
	"errors"
	"net/http"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/earn/consent"
	"github.com/keyvalet/keyvalet/internal/gate"
	"github.com/keyvalet/keyvalet/internal/gate/share"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/chat"
)

// maxStrangersBody is how much of the body is read from a caller with a bad token.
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

// authenticateApp checks the token of a request to the chat door, which takes only an app's JWT.
func (d Doors) authenticateApp(r *http.Request) (gate.Principal, error) {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") && !strings.EqualFold(scheme, "DPoP") || len(r.Header["Authorization"]) != 1 {
		return gate.Principal{}, fault.New(fault.TokenInvalid, "Missing or malformed Authorization header").Try("send Authorization: Bearer with a token from POST /tokens")
	}
	pass, err := d.Consent.Authenticate(r.Context(), token, wire.ProofOf(r))
	return gate.Principal{Pass: pass}, err
}

// refuseStranger answers a request with a bad token. This door's clients expect a bad body to be named before the token.
func refuseStranger(w http.ResponseWriter, r *http.Request, refusal error) {
	if data, err := wire.ReadBody(r, maxStrangersBody, ""); err == nil {
		refusal = cmp.Or(checkChat(data), refusal)
	}
	wire.TextError(w, 0, refusal)
}

// readChat fills in the call from a request in OpenAI's form, translated for the provider.
func readChat(r *http.Request, claim *share.Claim, provider string, call *httpproto.Call) error {
	data, err := ReadBody(r, claim, MaxEnvelopeBytes, "send less")
	if err != nil {
		return err
	}
	if err := checkChat(data); err != nil {
		return err
	}
	if err := claim.TakeMemory(chat.DecodedBytes(data)); err != nil {
		return err
	}
	request, err := chat.Translate(provider, data)
	if err != nil {
		return err
	}
	call.Capability, call.Target, call.Header, call.Body = request.Capability, request.Target, request.Header, httpproto.Bytes(request.Body)
	return nil
}

// chat is the door that takes a request in OpenAI's form to the provider that the grant names. It returns that provider's own answer.
func (d Doors) chat(w http.ResponseWriter, r *http.Request) {
	call := &httpproto.Call{RequestID: wire.RequestID(w), Door: "chat", Method: http.MethodPost}
	principal, err := d.authenticateApp(r)
	if err != nil {
		d.Broker.RejectToken(r.Context(), call.Action(), err)
		refuseStranger(w, r, err)
		return
	}
	claim := d.Broker.Claim(principal)
	defer claim.Release()
	scope := principal.Grant.App.Scope
	problem := readChat(r, claim, consent.CatalogProvider(scope), call)
	if fields, ok := errors.AsType[wire.FieldErrors](problem); ok {
		// The caller gets the list of faulty fields that it expects, whether or not the refusal could be recorded.
		_ = d.Broker.Refuse(r.Context(), principal, call.Action(), fault.Invalid("the body lacks a model or well-formed messages").Try("send {model, messages}"))
		wire.TextError(w, 0, fields)
		return
	}
	answer, refusal := d.send(r.Context(), principal, call, problem)
	switch {
	case refusal == nil:
		relay(w, answer)
	case fault.Is(refusal, fault.BudgetExceeded):
		f := fault.From(refusal)
		wire.TextError(w, http.StatusTooManyRequests, fault.New(f.Code, "Usage cap exceeded").Try("%s; %s", f.Message, f.Hint))
	case fault.Is(refusal, fault.CredentialNotFound):
		wire.TextError(w, http.StatusBadGateway, fault.New(fault.CredentialNotFound, "No API key configured for provider '%s'.", scope.Provider).Try("%s", fault.From(refusal).Hint))
	default:
		wire.TextError(w, 0, refusal)
	}
}
