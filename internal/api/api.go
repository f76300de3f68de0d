// Package api is the broker's HTTP front: it checks where a request came from and routes it.
package api

import (
	"cmp"
	"context"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/keyvalet/keyvalet/internal/api/proxy"
	"github.com/keyvalet/keyvalet/internal/api/route"
	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/telemetry"
)

// Plane is what a listener serves, besides the health probes.
type Plane struct {
	// Routes declares every route of the broker. Those of another plane are described, but not served.
	Routes func(route.Table)
	// Proxies opens the doors that have no route: passthrough and CONNECT.
	Proxies bool
	// Home, if set, is what a browser gets at /.
	Home http.HandlerFunc

	mux *http.ServeMux
}

// Config is what the front needs.
type Config struct {
	Doors proxy.Doors
	Port  Plane
	// Socket is set if the data folder's socket serves other routes than the port.
	Socket    *Plane
	Telemetry *telemetry.Telemetry
	// Ready reports whether the database can be reached.
	Ready        func(context.Context) error
	NewRequestID func() string

	PublicURL      *url.URL
	AllowRemote    bool
	TrustedProxies []netip.Prefix
	// ClientTimeout is how long a client may keep us waiting for its next bytes, or for room to write.
	ClientTimeout time.Duration
}

// Handler serves every route.
type Handler struct {
	Config
	// document builds the OpenAPI document when it is first asked for.
	document func() ([]byte, error)
	// Requests are counted as they begin and end, to tell when the broker is idle.
	begun, ended atomic.Int64
}

// New returns the handler.
func New(config Config) *Handler {
	h := &Handler{Config: config}
	h.document = sync.OnceValues(func() ([]byte, error) {
		return route.Document(func(t route.Table) { h.declare(t, &h.Port) })
	})
	h.mount(&h.Port)
	if h.Socket != nil {
		h.mount(h.Socket)
	}
	return h
}

func (h *Handler) mount(p *Plane) {
	p.mux = route.Serve(func(t route.Table) { h.declare(t, p) })
	p.mux.HandleFunc("/", p.noRoute)
}

func (p *Plane) noRoute(w http.ResponseWriter, _ *http.Request) {
	next := "calls go to POST /aivault/proxy, or to /v/CREDENTIAL/ and the API's own path"
	if !p.Proxies {
		next = "this node serves the control plane; calls go to one with --plane data"
	} else if p.Home == nil {
		next += "; the operator API and the console are on a node with --plane control"
	}
	wire.Error(w, fault.New(fault.NotFound, "there is no route for this method and path").Try("%s", next))
}

// Activity returns how many requests have begun, and whether any is under way.
func (h *Handler) Activity() (requests int64, busy bool) {
	ended := h.ended.Load()
	requests = h.begun.Load()
	return requests, requests != ended
}

var (
	sandboxed = []string{"sandbox"}
	noSniff   = []string{"nosniff"}
)

func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	h.begun.Add(1)
	defer h.ended.Add(1)
	header, id := w.Header(), h.NewRequestID()
	header[wire.RequestIDHeader] = []string{id}
	tunnel, plane := proxy.TunnelOf(r), &h.Port
	var peer wire.Peer
	var err error
	// A request inside a tunnel skips these steps: the tunnel's CONNECT was checked, and its answers have the upstream's origin.
	if tunnel == nil {
		header["Content-Security-Policy"], header["X-Content-Type-Options"] = sandboxed, noSniff
		peer, err = h.identify(r)
		if peer.Socket && h.Socket != nil {
			plane = h.Socket
		}
		if err == nil && r.Method == http.MethodConnect && plane.Proxies {
			h.Doors.Connect(w, r)
			return
		}
	}
	ctx, seen := h.Telemetry.Begin(r, id)
	paced, r := pace(w, r.WithContext(wire.WithPeer(ctx, peer)), h.ClientTimeout)
	pattern := "/"
	defer func() { // This is deferred so that it also runs for an answer that is aborted.
		paced.finish()
		seen.End(cmp.Or(r.Pattern, pattern), cmp.Or(paced.status, http.StatusOK), ownError(header))
	}()
	switch {
	case err != nil:
		wire.Error(paced, err)
	case tunnel != nil:
		pattern = "tunnel"
		h.Doors.Tunnelled(paced, r, tunnel)
	case r.Method == http.MethodConnect:
		plane.noRoute(paced, r)
	case plane.Proxies && strings.HasPrefix(r.RequestURI, proxy.PassthroughPrefix):
		pattern = proxy.PassthroughPattern
		h.Doors.Passthrough(paced, r)
	default:
		plane.mux.ServeHTTP(paced, r)
	}
}

// ownError returns the code of the broker's own error in an answer. It accepts only known codes, so no upstream's text becomes a label.
func ownError(header http.Header) fault.Code {
	if code := fault.Code(header.Get(wire.ErrorHeader)); wire.Status(code) != 0 {
		return code
	}
	return ""
}
