package proxy

import (
	"net/http"

	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/chat"
)

// Mount adds the doors that a ServeMux can route. Passthrough is not one: the mux would tidy its paths.
func (d Doors) Mount(mux *http.ServeMux) {
	mux.HandleFunc("POST /aivault/proxy", d.envelope)
	mux.HandleFunc("GET /aivault/ws", d.socket)
	mux.HandleFunc("GET /ca.pem", d.rootCertificate)
	mux.Handle("GET /aivault/me", d.about(http.StatusOK, d.me))
	mux.Handle("POST /aivault/access-requests", d.about(http.StatusCreated, d.ask))
	mux.Handle("GET /aivault/access-requests/{id}", d.about(http.StatusOK, d.asked))
	wire.HandleForApps(mux, "POST /proxy/chat", d.chat)
	if d.SignIn != nil {
		d.mountRelay(mux)
	}
}

// mountRelay adds the routes that speak OpenAI's API to those who have signed in.
func (d Doors) mountRelay(mux *http.ServeMux) {
	mux.HandleFunc("OPTIONS /v1/", wire.Preflight)
	mux.Handle("GET /v1/models", d.signedIn(relayRoute{prepare: listModels, failing: "cannot list models: "}))
	mux.Handle("POST /v1/chat/completions", d.signedIn(relayRoute{prepare: withJSON(chat.Completions)}))
	mux.Handle("POST /v1/responses", d.signedIn(relayRoute{prepare: withJSON(chat.Responses)}))
	mux.Handle("/v1/", d.signedIn(relayRoute{prepare: unsupported}))
}
