package e2e

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/tidwall/gjson"
)

// asPlane restarts the broker as one plane.
func (b *broker) asPlane(plane string) {
	b.stop()
	b.flags = []string{"--signin", "single", "--plane", plane}
	b.start()
	b.do("GET", "/healthz", "", nil).wantStatus(200)
	b.do("GET", "/readyz", "", nil).wantStatus(200)
}

// lacksRoutes checks that even the operator finds none of the routes.
func (b *broker) lacksRoutes(routes ...string) {
	b.t.Helper()
	for _, route := range routes {
		method, path, _ := strings.Cut(route, " ")
		contains(b.t, b.operate(method, path, nil).wantError(404, "not_found").get("hint").Str, "--plane")
	}
}

// connectStatus asks for a tunnel to OpenAI, whose place the test's upstream takes.
func (b *broker) connectStatus(token string) int {
	r := b.request(http.MethodConnect, "api.openai.com:443", "", nil, "Proxy-Authorization", "Bearer "+token)
	r.Host = "api.openai.com:443"
	resp := b.open(r)
	_ = resp.Body.Close()
	return resp.StatusCode
}

func TestTheDataPlaneServesCallsAndNothingForOwners(t *testing.T) {
	b := startForApps(t)
	token, app, pending := b.token("openai"), b.appAsks(nil).approved(), b.appAsks(nil)
	b.asPlane("data")
	b.appChat(app.newToken()).wantStatus(200)
	b.do("POST", "/v/openai/v1/chat/completions", token, appHello, "Content-Type", "application/json").wantStatus(200)
	equal(t, "CONNECT", b.connectStatus(token), 200)
	equal(t, "an app's poll", pending.polled().get("status").Str, "pending")
	b.appAsks(nil)
	for _, path := range []string{"/device", "/me", "/auth/providers", "/health", "/ca.pem"} {
		b.do("GET", path, "", nil).wantStatus(200)
	}
	_, style, _ := strings.Cut(b.do("GET", "/device", "", nil).body, "/console/static/")
	style, _, _ = strings.Cut(style, `"`)
	b.do("GET", "/console/static/"+style, "", nil).wantStatus(200)
	b.do("POST", "/mcp", "", "{}").wantStatus(401)
	b.do("GET", "/v1/models", "", nil).wantStatus(401)

	b.lacksRoutes("GET /aivault/credentials", "POST /aivault/tokens/proxy", "GET /api/audit", "GET /grants", "POST /grants/"+pending.id+"/approve",
		"GET /console", "GET /login", "POST /login/link", "POST /login/passkey/options", "GET /consent/"+pending.id, "GET /metrics")
	b.operate("GET", "/grants/"+pending.id, nil).wantStatus(404)
	equal(t, "a browser's home page", b.do("GET", "/", operatorToken, nil, "Accept", "text/html").get("service").Str, "keyvalet")

	equal(t, "the status over the socket", gjson.Get(b.cli("status", "--json"), "url").Str, b.url)
	b.cli("stop")
	<-b.exited
}

func TestTheControlPlaneServesNoCall(t *testing.T) {
	b := start(t)
	b.asPlane("control")
	b.store("openai", "openai", openAIKey)
	token := b.token("openai")
	b.do("GET", "/login", "", nil).wantStatus(200)
	for _, path := range []string{"/grants", "/metrics", "/api/audit"} {
		b.operate("GET", path, nil).wantStatus(200)
	}
	b.do("GET", "/v/openai/v1/models", token, nil).wantError(404, "not_found")
	equal(t, "CONNECT", b.connectStatus(token), 404)
	b.lacksRoutes("POST /aivault/proxy", "GET /aivault/ws", "POST /proxy/chat", "POST /mcp", "GET /v1/models", "POST /auth/start", "GET /device",
		"POST /grant-requests", "POST /tokens", "GET /tokens/"+url.PathEscape(token)+"/inspect")
	b.up.sawNothing(t)
	contains(t, b.try("", "serve", "--data-dir", t.TempDir(), "--plane", "both").stderr, "all, data or control")
}
