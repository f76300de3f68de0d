// Package openapi serves the description of every route. The table in e2e/openapi_table_test.go generates it.
package openapi

import (
	_ "embed"
	"io"
	"net/http"
)

//go:embed openapi.json
var document string

// Mount adds the route, which needs no token.
func Mount(mux *http.ServeMux) {
	mux.HandleFunc("GET /openapi.json", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_, _ = io.WriteString(w, document) // the caller has left
	})
}
