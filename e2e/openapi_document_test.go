package e2e

import (
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"testing"
)

// The front serves these two itself, before the mux.
const passthroughRoute, tunnelRoute = "/v/{credential}/{path...}", "CONNECT {host}"

type openAPIDocument struct {
	Info  struct{ Description string }
	Paths map[string]map[string]struct {
		Pattern  string `json:"x-route"`
		Summary  string
		Security []object
	}
}

func (b *broker) openAPI() (document openAPIDocument) {
	b.t.Helper()
	equal(b.t, "error", json.Unmarshal([]byte(b.do("GET", "/openapi.json", "", nil).wantStatus(200).body), &document), nil)
	return document
}

// allRoutes returns the pattern of every route in the broker's table, sorted. A pattern with no method takes all methods.
func allRoutes(b *broker) []string {
	routes := map[string]bool{"/": true, tunnelRoute: true}
	for _, operations := range b.openAPI().Paths {
		for _, operation := range operations {
			routes[operation.Pattern] = true
		}
	}
	return slices.Sorted(maps.Keys(routes))
}

// splitRoute returns a pattern's method, if it has one, and its path, as OpenAPI writes them.
func splitRoute(route string) (method, path string) {
	i := strings.Index(route, "/")
	method, path = strings.ToLower(strings.TrimSpace(route[:i])), route[i:]
	if strings.HasSuffix(path, "/") {
		path += "{path}"
	}
	return method, strings.NewReplacer("{$}", "", "...}", "}").Replace(path)
}

// schemeOf gives the security scheme of each kind of caller in routeRows.
func schemeOf(caller string) string {
	switch {
	case strings.HasSuffix(caller, "-cookie"):
		return "session"
	case caller == strings.ToUpper(caller):
		return "personal"
	}
	return strings.ReplaceAll(caller, "-", "")
}

// forRequesters look the request up before they refuse the operator, who can have made none. So routeRows counts the operator as let in.
var forRequesters = []string{"POST /api/requests/{id}/renew", "POST /api/requests/{id}/claim", "POST /api/requests/{id}/issue"}

// The broker here has the default settings, so this also shows that the document describes the routes that are off.
func TestOpenAPICoversEveryRoute(t *testing.T) {
	document := start(t).openAPI()
	routed := map[string]bool{}
	for _, row := range routeRows {
		for route := range strings.SplitSeq(row.routes, ",") {
			route = strings.TrimSpace(route)
			if route == tunnelRoute || route == "/" {
				contains(t, document.Info.Description, "`"+route+"`")
				continue
			}
			only, path := splitRoute(route)
			covered := false
			for method, operation := range document.Paths[path] {
				if only != "" && only != method {
					continue
				}
				covered, routed[method+" "+path] = true, true
				if operation.Summary == "" {
					t.Errorf("%s has no summary", route)
				}
				for caller := range strings.FieldsSeq(row.who) {
					if caller == "operator" && slices.Contains(forRequesters, route) {
						continue
					}
					admits := func(schemes object) bool { return len(schemes) == 0 || schemes[schemeOf(caller)] != nil }
					if len(operation.Security) > 0 && !slices.ContainsFunc(operation.Security, admits) {
						t.Errorf("%s lets in %s, which its declaration does not say", route, caller)
					}
				}
			}
			if !covered {
				t.Errorf("%s is missing from the document", route)
			}
		}
	}
	for path, operations := range document.Paths {
		for method := range operations {
			if !routed[method+" "+path] {
				t.Errorf("%s %s is in the document, but has no row in routeRows", method, path)
			}
		}
	}
}

func TestOpenAPIIsServedOnBothPlanes(t *testing.T) {
	whole := start(t).do("GET", "/openapi.json", "", nil).wantStatus(200).body
	for _, plane := range []string{"data", "control"} {
		t.Run(plane, func(t *testing.T) {
			a := start(t, "--plane", plane).do("GET", "/openapi.json", "", nil).wantStatus(200)
			equal(t, "type", a.Header.Get("Content-Type"), "application/json")
			equal(t, "it is the whole document", a.body == whole, true)
		})
	}
}
