// Package httpproto is the HTTP protocol, WebSockets included. It parses a call for the gate and, once the gate has admitted the call,
// injects the secret, sends the call upstream, and scrubs and meters the answer. It decides nothing about grants itself.
//
// A door turns its request into a Call and relays the Answer. A door touches no secret and dials nothing.
package httpproto

import (
	"context"
	"io"
	"net/http"

	"github.com/keyvalet/keyvalet/internal/base/egress"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/gate"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/price"
	"github.com/keyvalet/keyvalet/internal/model/vault"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/scrub"
)

// Config is what a Broker is made of.
type Config struct {
	// TestServer tries the credential of a database or an SSH host, so that Test takes every kind.
	TestServer func(context.Context, identity.Actor, *vault.Credential) (works bool, found string, err error)
	*gate.Gate
	Prices *price.Table
	Egress *egress.Client
	Files  Files
}

// Broker carries HTTP calls through the gate to their upstreams.
type Broker struct {
	Config
	injectors  *store.Cache[injectorKey, *injector]
	blocklists *store.Cache[*catalog.Capability, *scrub.Matcher]
	names      *store.Cache[nameKey, string]
}

// New returns a broker.
func New(config Config) *Broker {
	return &Broker{
		Config:     config,
		injectors:  store.NewCache[injectorKey, *injector](16384),
		blocklists: store.NewCache[*catalog.Capability, *scrub.Matcher](256),
		names:      store.NewCache[nameKey, string](4096),
	}
}

// Answer is the upstream's response. Closing its Body ends the call.
type Answer struct {
	// Origin is the scheme and host that answered.
	Origin string
	Status int
	Header http.Header
	Body   io.ReadCloser
	// Trailer is filled once Body has ended.
	Trailer http.Header
	// Socket takes the place of Body if the upstream opened a WebSocket.
	Socket *Socket
}

// Do takes a call through the gate and, if it is admitted, to its upstream. Allowed or refused, the call is on record before anything is sent.
func (b *Broker) Do(ctx context.Context, p gate.Principal, call *Call) (*Answer, error) {
	f := newFlight(b, call)
	return f.sendIfAdmitted(b.Admit(ctx, p, f.action))
}

// DoInTunnel is Do for a request that came through a tunnel, whose host then chooses the credential.
func (b *Broker) DoInTunnel(ctx context.Context, tunnel *gate.Tunnel, call *Call) (*Answer, error) {
	f := newFlight(b, call)
	return f.sendIfAdmitted(tunnel.Admit(ctx, f.action))
}
