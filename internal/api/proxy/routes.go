package proxy

import (
	"net/http"

	"github.com/keyvalet/keyvalet/internal/api/route"
	"github.com/keyvalet/keyvalet/internal/gate"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/chat"
)

// Mount declares the doors, and the routes with which a program learns about its grant.
func (d Doors) Mount(t route.Table) {
	d.mountCalls(t.In(route.Calls))
	d.mountCallers(t.In(route.Callers))
	t.In(route.Chat).Add(route.Route{
		Pattern: "POST /proxy/chat", Who: []route.Caller{route.AppToken}, Summary: "Chat with the provider that the grant names",
		In: chatRequest(), Out: modelAnswer(), CrossSite: true, Handler: d.chat,
	})
	d.mountRelay(t.In(route.Relay).When(d.SignIn != nil))
}

// PassthroughPattern names the passthrough door in the metrics and in the OpenAPI document.
const PassthroughPattern = PassthroughPrefix + "{credential}/{path...}"

func (d Doors) mountCalls(t route.Table) {
	// The front serves the passthrough door itself, because a ServeMux would tidy the paths that it must pass on unchanged.
	t.Add(route.Route{
		Pattern: PassthroughPattern, Methods: []string{"GET", "HEAD", "DELETE", "OPTIONS"}, Who: route.Programs,
		Summary: "Call the upstream's own path, which may contain slashes; the token may also go where its SDK puts the key",
		Out:     route.OK(route.AnyBody),
	})
	t.Add(route.Route{
		Pattern: PassthroughPattern, Methods: []string{"POST", "PUT", "PATCH"}, Who: route.Programs, Summary: "Send a body to the upstream's own path",
		In: route.AnyBody, Out: route.OK(route.AnyBody),
	})
	envelope := route.Fields{"capability": "", "credential?": "", "request": route.Fields{
		"method": "", "path": "", "headers?": route.List{Of: route.Fields{"name": "", "value": ""}},
		"body?": "", "multipart?": map[string]string{}, "multipartFiles?": []httpproto.FormFile{}, "bodyFilePath?": "",
	}}
	t.Add(route.Route{
		Pattern: "POST /aivault/proxy", Who: route.Programs, Summary: "Make the call that an envelope describes",
		In: route.Needing(envelope, "capability", "request"), Out: route.OK(route.AnyBody), Handler: d.envelope,
	})
	t.Add(route.Route{
		Pattern: "GET /aivault/ws", Who: route.Programs, Summary: "Open a WebSocket whose first message is {capability, path, credential?, headers?, protocols?}",
		Out: route.Answers{http.StatusSwitchingProtocols: nil}, Handler: d.socket,
	})
	t.Add(route.Route{
		Pattern: "GET " + ConnectionsPrefix + "{credential}", Who: route.Programs, Summary: "Open a WebSocket that carries one connection to a database or an SSH host",
		Out: route.Answers{http.StatusSwitchingProtocols: nil}, Handler: d.connection,
	})
}

func (d Doors) mountCallers(t route.Table) {
	t.Add(route.Route{
		Pattern: "GET /aivault/me", Who: route.Programs, Summary: "Show the token's capabilities, limits and what is left",
		Out: route.OK(gate.Me{}), Handler: d.about(http.StatusOK, d.me),
	})
	t.Add(route.Route{
		Pattern: "POST /aivault/access-requests", Who: []route.Caller{route.ProxyToken}, Summary: "Ask the owner for more capabilities",
		In: route.Needing(grant.AskInput{}, "capabilities"), Out: route.Created(AccessRequest{}), Handler: d.about(http.StatusCreated, d.ask),
	})
	t.Add(route.Route{
		Pattern: "GET /aivault/access-requests/{id}", Who: route.Programs, Summary: "Poll a request for more",
		Out: route.OK(AccessRequest{}), Handler: d.about(http.StatusOK, d.asked),
	})
	t.Add(route.Route{
		Pattern: "GET /ca.pem?hosts", Summary: "Get the roots of the certificates inside tunnels, limited to a comma-separated list of hosts if one is given",
		Out: route.OK(route.AnyBody), Handler: d.rootCertificates,
	})
}

// mountRelay declares the routes that speak OpenAI's API to those who have signed in.
func (d Doors) mountRelay(t route.Table) {
	t.Preflight("/v1/")
	t.Add(route.Route{
		Pattern: "GET /v1/models", Who: route.SignedInUsers, Summary: "List models",
		Out:     route.OK(route.Fields{"object": "", "data": route.List{Of: route.Fields{"id": "", "*": true}}, "*": true}),
		Handler: d.signedIn(relayRoute{prepare: listModels, failing: "cannot list models: "}),
	})
	t.Add(route.Route{
		Pattern: "POST /v1/chat/completions", Who: route.SignedInUsers, Summary: "Complete a chat",
		In: chatRequest(), Out: modelAnswer(), Handler: d.signedIn(relayRoute{prepare: withJSON(chat.Completions)}),
	})
	t.Add(route.Route{
		Pattern: "POST /v1/responses", Who: route.SignedInUsers, Summary: "Create a response",
		In: route.Needing(route.Fields{"model": "", "*": true}, "model"), Out: modelAnswer(), Handler: d.signedIn(relayRoute{prepare: withJSON(chat.Responses)}),
	})
	t.Add(route.Route{
		Pattern: "/v1/", Methods: []string{"GET", "POST", "PUT", "PATCH", "DELETE"}, Who: route.SignedInUsers,
		Summary: "Anything else is refused, with unsupported_endpoint", Handler: d.signedIn(relayRoute{prepare: unsupported}),
	})
}

func chatRequest() any {
	return route.Needing(route.Fields{"model": "", "messages": route.List{Of: route.AnyObject}, "stream?": false, "*": true}, "model", "messages")
}

func modelAnswer() route.Answers {
	return route.OK(route.Media{"application/json": route.AnyObject, "text/event-stream": nil})
}
