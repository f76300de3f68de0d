// Package proxy has the doors through which HTTP calls come in. A door authenticates its caller, turns the request into
// an httpproto.Call, and relays the answer. It decides nothing, touches no secret and dials nothing.
package proxy

import (
	"bytes"
	"context"
	"errors"
	"net/http"
	"strings"

	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/ca"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/earn/consent"
	"github.com/keyvalet/keyvalet/internal/earn/signin"
	"github.com/keyvalet/keyvalet/internal/gate"
	"github.com/keyvalet/keyvalet/internal/gate/share"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/proto/connection"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto"
)

// Doors turns requests into calls.
type Doors struct {
	Broker *httpproto.Broker
	// Connections serves databases and SSH.
	Connections *connection.Broker
	Consent     *consent.Service
	// SignIn is nil if the relay is off.
	SignIn  *signin.Service
	CA      *ca.Authority
	Tunnels *Tunnels
	// LinkURL is the broker's address for people.
	LinkURL string
}

// authenticate turns a proxy token or an app's JWT into a principal.
func (d Doors) authenticate(ctx context.Context, token string, proof consent.Proof) (_ gate.Principal, err error) {
	var pass grant.Pass
	if strings.HasPrefix(token, jwtStart) {
		pass, err = d.Consent.Authenticate(ctx, token, proof)
	} else {
		pass, err = d.Broker.Grants.Authenticate(ctx, token)
	}
	return gate.Principal{Pass: pass}, err
}

// Caller checks the bearer token of a request that is not itself a call. A bad token is counted.
func (d Doors) Caller(r *http.Request) (gate.Principal, error) {
	principal, err := d.authenticate(r.Context(), wire.Bearer(r), wire.ProofOf(r))
	if fault.Is(err, fault.TokenInvalid) {
		d.Broker.CountBadToken()
	}
	return principal, err
}

// callerOf checks the token of a call. If the token is refused, that is recorded and answered, and ok is false.
func (d Doors) callerOf(w http.ResponseWriter, r *http.Request, call *httpproto.Call, token string, proof consent.Proof) (_ gate.Principal, ok bool) {
	principal, err := d.authenticate(r.Context(), token, proof)
	if err != nil {
		d.Broker.RejectToken(r.Context(), call.Action(), err)
		wire.Error(w, err)
	}
	return principal, err == nil
}

// send takes a call to the gate. A problem is the door's own reason to refuse the call, which is then recorded and not sent.
func (d Doors) send(ctx context.Context, principal gate.Principal, call *httpproto.Call, problem error) (*httpproto.Answer, error) {
	if problem != nil {
		return nil, d.Broker.Refuse(ctx, principal, call.Action(), problem)
	}
	return d.Broker.Do(ctx, principal, call)
}

// refuseNavigation refuses a request with which a browser would show an upstream's answer as a page of the broker's origin.
func refuseNavigation(r *http.Request) error {
	if r.Header.Get("Sec-Fetch-Mode") == "navigate" {
		return fault.Policy("a browser may not open a door as a page").Try("call it from a program, or with fetch()")
	}
	return nil
}

// ReadBody reads the whole body of a request that a door must decode. The memory for the body, and for what the door
// makes of it, stays taken from the grant's share until the claim is released. The hint is for a body over the limit.
func ReadBody(r *http.Request, claim *share.Claim, limit int64, hint string) ([]byte, error) {
	// The call has no ticket yet, so the connection counts here for as long as the caller takes to send.
	connection := share.Amount{Connections: 1}
	if err := claim.Take(connection); err != nil {
		return nil, err
	}
	defer claim.GiveBack(connection)
	data, err := claim.ReadAll(r.Body, r.ContentLength, limit)
	if errors.Is(err, share.ErrTooLarge) {
		return nil, fault.New(fault.TooLarge, "the request's body is larger than %d MiB", limit>>20).Try("%s", hint)
	}
	if err != nil {
		return nil, err
	}
	if err := claim.TakeMemory(int64(len(data))); err != nil {
		return nil, err
	}
	return bytes.TrimPrefix(data, []byte("\uFEFF")), nil
}
