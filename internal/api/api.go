// Package api is the broker's HTTP front: it checks where a request came from and routes it.
package api

import (
	"context"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/keyvalet/keyvalet/internal/api/operator"
	"github.com/keyvalet/keyvalet/internal/api/proxy"
	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/fault"
)

// Config is what the front needs.
type Config struct {
	Doors    proxy.Doors
	Operator *operator.API
	// Others are the remaining groups of routes, and Home is what a browser gets at /.
	Others []interface{ Mount(*http.ServeMux) }
	Home   http.HandlerFunc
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
	mux *http.ServeMux
	// Requests are counted as they begin and end, to tell when the broker is idle.
	begun, ended atomic.Int64
}

// New returns the handler.
func New(config Config) *Handler {
	h := &Handler{Config: config, mux: http.NewServeMux()}
	ok := func(w http.ResponseWriter, _ *http.Request) {
		wire.JSON(w, http.StatusOK, map[string]any{"ok": true, "service": "keyvalet"})
	}
	h.mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, r *http.Request) {
		if w.Header().Set("Vary", "Accept"); strings.Contains(r.Header.Get("Accept"), "text/html") {
			h.Home(w, r)
		} else {
			ok(w, r)
		}
	})
	h.mux.HandleFunc("GET /healthz", ok)
	h.mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(r.Context(), 2*time.Second)
		defer cancel()
		if err := h.Ready(ctx); err != nil {
			wire.Error(w, err)
			return
		}
		ok(w, r)
	})
	h.mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		wire.Error(w, fault.New(fault.NotFound, "there is no route for this method and path").Try("calls go to POST /aivault/proxy, or to /v/CREDENTIAL/ and the API's own path"))
	})
	config.Doors.Mount(h.mux)
	config.Operator.Mount(h.mux)
	for _, routes := range config.Others {
		routes.Mount(h.mux)
	}
	return h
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
	header := w.Header()
	header[wire.RequestIDHeader] = []string{h.NewRequestID()}
	if tunnel := proxy.TunnelOf(r); tunnel != nil { // its CONNECT was checked, and it has the upstream's origin
		paced, r := pace(w, r, h.ClientTimeout)
		defer paced.finish()
		h.Doors.Tunnelled(paced, r, tunnel)
		return
	}
	header["Content-Security-Policy"], header["X-Content-Type-Options"] = sandboxed, noSniff

	peer, err := h.identify(r)
	if err == nil && r.Method == http.MethodConnect {
		h.Doors.Connect(w, r)
		return
	}
	paced, r := pace(w, r.WithContext(wire.WithPeer(r.Context(), peer)), h.ClientTimeout)
	defer paced.finish()
	switch {
	case err != nil:
		wire.Error(paced, err)
	case strings.HasPrefix(r.RequestURI, proxy.PassthroughPrefix):
		h.Doors.Passthrough(paced, r)
	default:
		h.mux.ServeHTTP(paced, r)
	}
}
