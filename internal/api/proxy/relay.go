package proxy

import (
	"bytes"
	"errors"
	"net/http"

	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/earn/signin"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/chat"
)

// maxRelayBytes leaves room for several inline images.
const maxRelayBytes = 32 << 20

// relayRoute turns a request into an exchange with the provider of a sign-in.
type relayRoute struct {
	prepare func(r *http.Request, provider string) (*chat.Exchange, error)
	// failing begins the message when the provider fails, which is then always a 502.
	failing string
}

func listModels(_ *http.Request, provider string) (*chat.Exchange, error) {
	return chat.Models(provider), nil
}

func withJSON(prepare func(provider string, body []byte) (*chat.Exchange, error)) func(*http.Request, string) (*chat.Exchange, error) {
	return func(r *http.Request, provider string) (*chat.Exchange, error) {
		body, err := wire.ReadBody(r, maxRelayBytes, "send fewer or smaller images")
		if err != nil {
			return nil, err
		}
		if wire.CheckJSON(body) != nil {
			return nil, fault.Invalid("invalid json body").Try("send one JSON object in UTF-8, nested at most %d deep", wire.MaxDepth)
		}
		return prepare(provider, body)
	}
}

func unsupported(r *http.Request, _ string) (*chat.Exchange, error) {
	return nil, chat.Unsupported(r.Method + " " + r.URL.Path)
}

func (d Doors) signedIn(route relayRoute) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		wire.AllowOrigins(w)
		session, err := d.SignIn.Authenticate(r.Context(), wire.SignInCaller(r), true)
		if err != nil {
			refuseRelay(w, err)
			return
		}
		r.Body = d.Broker.Holding(session.Pass, r.Body)
		defer r.Body.Close()
		call := &httpproto.Call{RequestID: wire.RequestID(w), Door: "signin", Method: r.Method}
		exchange, err := route.prepare(r, session.Upstream)
		switch call.Malformed = err; {
		case err != nil: // it goes on, to be recorded
		case exchange.Request == nil: // a fixed list, for which nothing is sent
			route.convert(w, exchange, http.NoBody)
			return
		default:
			call.Method, call.Capability, call.Target, call.Header = exchange.Method, exchange.Capability, exchange.Target, exchange.Header
			if exchange.Body != nil {
				call.Body, call.Length = bytes.NewReader(exchange.Body), int64(len(exchange.Body))
			}
		}
		answer, err := d.SignIn.Do(r.Context(), session, call)
		switch {
		case err == nil:
			route.answer(w, session.Upstream, exchange, answer)
		case fault.Is(err, fault.InvalidRequest) && errors.As(call.Malformed, new(chat.UnsupportedError)):
			wire.RelayError(w, "unsupported_endpoint", err)
		default:
			refuseRelay(w, route.explain(err))
		}
	}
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
