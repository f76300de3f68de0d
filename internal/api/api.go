// Package api is the broker's HTTP front: it checks where a request came from and routes it.
package api

import (
	"cmp"
	"context"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/keyvalet/keyvalet/internal/api/proxy"
	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/telemetry"
)

// Routes adds a group of routes.
type Routes func(*http.ServeMux)

// Plane is what a listener serves, besides the health probes.
type Plane struct {
	Routes []Routes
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
	// Requests are counted as they begin and end, to tell when the broker is idle.
	begun, ended atomic.Int64
}

// New returns the handler.
func New(config Config) *Handler {
	h := &Handler{Config: config}
	h.mount(&h.Port)
	if h.Socket != nil {
		h.mount(h.Socket)
	}
	return h
}

func (h *Handler) mount(p *Plane) {
	p.mux = http.NewServeMux()
	ok := func(w http.ResponseWriter, _ *http.Request) {
		wire.JSON(w, http.StatusOK, map[string]any{"ok": true, "service": "keyvalet"})
	}
	p.mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, r *http.Request) {
		if w.Header().Set("Vary", "Accept"); p.Home != nil && strings.Contains(r.Header.Get("Accept"), "text/html") {
			p.Home(w, r)
		} else {
			ok(w, r)
		}
	})
	p.mux.HandleFunc("GET /healthz", ok)
	p.mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(r.Context(), 2*time.Second)
		defer cancel()
		if err := h.Ready(ctx); err != nil {
			wire.Error(w, err)
			return
		}
		ok(w, r)
	})
	p.mux.HandleFunc("/", p.noRoute)
	for _, mount := range p.Routes {
		mount(p.mux)
	}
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

// MetricsRoute is where Prometheus scrapes.
const MetricsRoute = "GET /metrics"

// Metrics is the route that shows the metrics to the operator.
func Metrics(t *telemetry.Telemetry, authenticate func(*http.Request) (identity.Actor, error)) Routes {
	metrics := t.Metrics()
	return func(mux *http.ServeMux) {
		mux.HandleFunc(MetricsRoute, func(w http.ResponseWriter, r *http.Request) {
			actor, err := authenticate(r)
			if err == nil {
				err = actor.RequireOperator()
			}
			if err != nil {
				wire.Error(w, err)
				return
			}
			metrics.ServeHTTP(w, r)
		})
	}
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
	if tunnel == nil { // a tunnel's CONNECT was checked, and it has the upstream's origin
		header["Content-Security-Policy"], header["X-Content-Type-Options"] = sandboxed, noSniff
		if peer, err = h.identify(r); peer.Socket && h.Socket != nil {
			plane = h.Socket
		}
		if err == nil && r.Method == http.MethodConnect && plane.Proxies {
			h.Doors.Connect(w, r)
			return
		}
	}
	ctx, seen := h.Telemetry.Begin(r, id)
	paced, r := pace(w, r.WithContext(wire.WithPeer(ctx, peer)), h.ClientTimeout)
	route := "/"
	defer func() { // also for an answer that is aborted
		paced.finish()
		seen.End(cmp.Or(r.Pattern, route), cmp.Or(paced.status, http.StatusOK), ownError(header))
	}()
	switch {
	case err != nil:
		wire.Error(paced, err)
	case tunnel != nil:
		route = "tunnel"
		h.Doors.Tunnelled(paced, r, tunnel)
	case r.Method == http.MethodConnect:
		plane.noRoute(paced, r)
	case plane.Proxies && strings.HasPrefix(r.RequestURI, proxy.PassthroughPrefix):
		route = proxy.PassthroughPrefix + "{credential}/{path...}"
		h.Doors.Passthrough(paced, r)
	default:
		plane.mux.ServeHTTP(paced, r)
	}
}

// ownError returns the code of the broker's own error in an answer, and never another's text.
func ownError(header http.Header) fault.Code {
	if code := fault.Code(header.Get(wire.ErrorHeader)); wire.Status(code) != 0 {
		return code
	}
	return ""
}
