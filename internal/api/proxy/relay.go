package proxy

import (
	"cmp"
	"errors"
	"net/http"

	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/earn/signin"
	"github.com/keyvalet/keyvalet/internal/gate"
	"github.com/keyvalet/keyvalet/internal/gate/share"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/chat"
)

// maxRelayBytes leaves room for several inline images.
const maxRelayBytes = 32 << 20

// relayRoute is one route of the door that speaks OpenAI's API to those who have signed in.
type relayRoute struct {
	// prepare turns a request into an exchange with the provider of the sign-in. It reads the body against the claim.
	prepare func(r *http.Request, claim *share.Claim, provider string) (*chat.Exchange, error)
	// failing, if set, begins the message for a failure of the provider, which is then always answered with 502.
	failing string
}

func listModels(_ *http.Request, _ *share.Claim, provider string) (*chat.Exchange, error) {
	return chat.Models(provider), nil
}

func withJSON(prepare func(provider string, body []byte) (*chat.Exchange, error)) func(*http.Request, *share.Claim, string) (*chat.Exchange, error) {
	return func(r *http.Request, claim *share.Claim, provider string) (*chat.Exchange, error) {
		body, err := ReadBody(r, claim, maxRelayBytes, "send fewer or smaller images")
		if err != nil {
			return nil, err
		}
		if wire.CheckJSON(body) != nil {
			return nil, fault.Invalid("invalid json body").Try("send one JSON object in UTF-8, nested at most %d deep", wire.MaxDepth)
		}
		if err := claim.TakeMemory(chat.DecodedBytes(body)); err != nil {
			return nil, err
		}
		return prepare(provider, body)
	}
}

func unsupported(r *http.Request, _ *share.Claim, _ string) (*chat.Exchange, error) {
	return nil, chat.Unsupported(r.Method + " " + r.URL.Path)
}

func (d Doors) signedIn(route relayRoute) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		wire.AllowOrigins(w)
		ctx := r.Context()
		call := &httpproto.Call{RequestID: wire.RequestID(w), Door: "signin", Method: r.Method}
		session, err := d.SignIn.AuthenticateCall(ctx, wire.SignInCaller(r))
		if err != nil {
			d.Broker.RejectToken(ctx, call.Action(), err)
			refuseRelay(w, err)
			return
		}
		principal, suspended := d.SignIn.Principal(ctx, session)
		claim := d.Broker.Claim(principal)
		defer claim.Release()
		exchange, problem := route.prepare(r, claim, session.Upstream)
		problem = cmp.Or(suspended, problem)
		if problem == nil && exchange.Request == nil {
			call.Target = r.URL.Path
			d.answerLocally(w, r, route, principal, call, exchange)
			return
		}
		if exchange != nil && exchange.Request != nil {
			call.Method, call.Capability, call.Target, call.Header = exchange.Method, exchange.Capability, exchange.Target, exchange.Header
			call.Body = httpproto.Bytes(exchange.Body)
		}
		answer, err := d.send(ctx, principal, call, problem)
		switch {
		case err == nil:
			route.answer(w, session.Upstream, exchange, answer)
		case fault.Is(err, fault.InvalidRequest) && errors.As(problem, new(chat.UnsupportedError)):
			wire.RelayError(w, "unsupported_endpoint", err)
		default:
			refuseRelay(w, route.explain(err))
		}
	}
}

// answerLocally serves an exchange for which nothing is sent, such as a fixed list of models. It passes the gate like any call.
func (d Doors) answerLocally(w http.ResponseWriter, r *http.Request, route relayRoute, principal gate.Principal, call *httpproto.Call, exchange *chat.Exchange) {
	ticket, err := d.Broker.AdmitLocal(r.Context(), principal, call.Action())
	if err != nil {
		refuseRelay(w, err)
		return
	}
	ticket.Settle(gate.Result{Status: http.StatusOK})
	route.convert(w, exchange, http.NoBody)
}

func refuseRelay(w http.ResponseWriter, err error) {
	switch {
	case errors.Is(err, signin.ErrConflictingKeys):
		wire.TextError(w, 0, err)
	case fault.Is(err, fault.TokenInvalid):
		wire.Unauthorized(w, err)
	default:
		wire.RelayError(w, "", err)
	}
}
