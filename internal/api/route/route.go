// Package route is the table of the broker's routes. Each route is declared once, with its handler, who may call it, and the
// shapes of its request and its answers. The same declarations fill the ServeMux and yield the OpenAPI document.
package route

import (
	"net/http"
	"strings"

	"github.com/keyvalet/keyvalet/internal/api/wire"
)

// Route declares one route.
type Route struct {
	// Pattern is a ServeMux pattern, which may be followed by the route's query parameters: "GET /things?name&limit=N".
	// A parameter is text unless it is marked =N, =BOOL or =TIME.
	Pattern string
	// Methods lists the methods to describe for a pattern that names none.
	Methods []string
	// Who lists the callers, of whom any one will do. It is empty for a route that needs no token.
	// It describes the route and does not guard it: the handler authenticates, and the service checks permissions.
	Who     []Caller
	Summary string
	// In is the shape of the request's body, or nil if there is none.
	In  any
	Out Answers
	// CrossSite lets any site's page call the route, and adds the route for the browser's preflight request.
	CrossSite bool
	// Handler is nil only for a route that the front serves before it consults the ServeMux.
	Handler http.HandlerFunc

	group *Group
}

// Answers gives the shape of the body under each status. A nil shape stands for no body.
type Answers map[int]any

// OK is the answer of a route that succeeds with status 200.
func OK(shape any) Answers { return Answers{http.StatusOK: shape} }

// Created is the answer of a route that succeeds with status 201.
func Created(shape any) Answers { return Answers{http.StatusCreated: shape} }

// Table takes the declarations of routes. A table either serves them or collects them for the document, so a running broker
// keeps no description in memory until someone asks for the document.
type Table struct {
	mux       *http.ServeMux
	collected *[]Route
	group     *Group
}

// Serve returns a ServeMux with the routes that mount declares.
func Serve(mount func(Table)) *http.ServeMux {
	mux := http.NewServeMux()
	mount(Table{mux: mux})
	return mux
}

// In returns the table for the routes of a group.
func (t Table) In(group *Group) Table {
	t.group = group
	return t
}

// When returns the table for routes that are served only if on is true. The document describes them either way.
func (t Table) When(on bool) Table {
	if !on {
		t.mux = nil
	}
	return t
}

// Add declares a route.
func (t Table) Add(r Route) {
	pattern, _, _ := strings.Cut(r.Pattern, "?")
	handler := r.Handler
	if r.CrossSite {
		_, path, _ := strings.Cut(pattern, " ")
		t.Preflight(path)
		handler = allowingOrigins(handler)
	}
	if t.collected != nil {
		r.group = t.group
		*t.collected = append(*t.collected, r)
	}
	if t.mux != nil && handler != nil {
		t.mux.Handle(pattern, handler)
	}
}

// Preflight declares the route with which a browser asks whether another site's page may call a path.
func (t Table) Preflight(path string) {
	t.In(preflights).Add(Route{Pattern: "OPTIONS " + path, Summary: "Allow any site's page", Out: Answers{http.StatusNoContent: nil}, Handler: wire.Preflight})
}

func allowingOrigins(handler http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		wire.AllowOrigins(w)
		handler(w, r)
	}
}
