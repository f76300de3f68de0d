package api

import (
	"context"
	"net/http"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/api/route"
	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// declare lists all routes of a plane: the front's own, and then the rest.
func (h *Handler) declare(t route.Table, p *Plane) {
	upkeep := t.In(route.Upkeep)
	upkeep.Add(route.Route{
		Pattern: "GET /{$}", Summary: "Name the service, or show a browser the console",
		Out:     route.Answers{http.StatusOK: route.Media{"application/json": alive{}, "text/html": nil}, http.StatusSeeOther: route.HTML},
		Handler: p.serveRoot,
	})
	upkeep.Add(route.Route{Pattern: "GET /healthz", Summary: "Tell that the process serves", Out: route.OK(alive{}), Handler: serveAlive})
	upkeep.Add(route.Route{Pattern: "GET /readyz", Summary: "Tell that the process can also use its database", Out: route.OK(alive{}), Handler: h.serveReady})
	upkeep.Add(route.Route{Pattern: "GET /openapi.json", Summary: "Get this document", Out: route.OK(route.AnyObject), Handler: h.serveDocument})
	p.Routes(t)
}

type alive struct {
	OK      bool   `json:"ok"`
	Service string `json:"service"`
}

func serveAlive(w http.ResponseWriter, _ *http.Request) {
	wire.JSON(w, http.StatusOK, alive{OK: true, Service: "keyvalet"})
}

func (p *Plane) serveRoot(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Vary", "Accept")
	if p.Home != nil && strings.Contains(r.Header.Get("Accept"), "text/html") {
		p.Home(w, r)
		return
	}
	serveAlive(w, r)
}

func (h *Handler) serveReady(w http.ResponseWriter, r *http.Request) {
	ctx, cancel := context.WithTimeout(r.Context(), 2*time.Second)
	defer cancel()
	if err := h.Ready(ctx); err != nil {
		wire.Error(w, err)
		return
	}
	serveAlive(w, r)
}

func (h *Handler) serveDocument(w http.ResponseWriter, _ *http.Request) {
	document, err := h.document()
	if err != nil {
		wire.Error(w, err)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	_, _ = w.Write(document) // This fails only if the caller has left.
}

// MetricsRoute is where Prometheus scrapes.
const MetricsRoute = "GET /metrics"

// MountMetrics declares the route that shows the metrics to the operator.
func MountMetrics(t route.Table, metrics http.Handler, authenticate func(*http.Request) (identity.Actor, error)) {
	serve := func(w http.ResponseWriter, r *http.Request) {
		actor, err := authenticate(r)
		if err == nil {
			err = actor.RequireOperator()
		}
		if err != nil {
			wire.Error(w, err)
			return
		}
		metrics.ServeHTTP(w, r)
	}
	t.In(route.Upkeep).Add(route.Route{
		Pattern: MetricsRoute, Who: route.OperatorOnly, Summary: "Get metrics for Prometheus", Out: route.OK(route.Media{"text/plain": nil}), Handler: serve,
	})
}
