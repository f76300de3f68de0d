package e2e

import (
	"cmp"
	"fmt"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/keyvalet/keyvalet/internal/outside/entra/entratest"
)

// Sets of callers. A role stands for a personal token, and a cookie for a console log-in with its pair secret.
const (
	byOperator    = "operator "
	byAdmins      = byOperator + "ADMIN "
	byOwners      = byAdmins + "REQUESTER APPROVER "
	byPeople      = byOwners + "BUILDER "
	byAdminCookie = "ADMIN-cookie "
	byOwnerCookie = byAdminCookie + "REQUESTER-cookie "
	byCookie      = byOwnerCookie + "BUILDER-cookie "
	byAnyone      = byPeople + byCookie + "none made-up proxy app sign-in"
)

// routeRows says who gets in, as letIn tells it. A user's id is a bystander's, a record's is of one that all but builders
// may see, and other ids are of nothing. Routes that end a caller come last.
var routeRows = []struct{ who, routes string }{
	{byAnyone, `/, GET /{$}, GET /healthz, GET /readyz, GET /health, GET /openapi.json, GET /ca.pem, GET /.well-known/jwks.json,
		GET /docs, GET /docs/{$}, GET /docs/{name}, GET /docs/files/, GET /console/static/{file},
		GET /login, GET /invite, GET /login/link, GET /login/passkey.js, GET /login/{provider}, GET /login/{provider}/callback,
		POST /login/passkey/options, POST /login/passkey, POST /login/passkey/register,
		GET /device, POST /device, GET /me, POST /me, GET /share/{id}, POST /share/{id},
		POST /grant-requests, POST /tokens, GET /tokens/{token}/inspect, GET /auth/providers,
		OPTIONS /health, OPTIONS /.well-known/jwks.json, OPTIONS /grant-requests, OPTIONS /tokens, OPTIONS /tokens/{token}/inspect,
		OPTIONS /grants/{id}, OPTIONS /proxy/chat, OPTIONS /v1/, OPTIONS /auth/providers, OPTIONS /auth/start, OPTIONS /auth/poll/{id},
		OPTIONS /auth/whoami, OPTIONS /auth/revoke, OPTIONS /auth/usage, OPTIONS /auth/budget`},
	// The app's secret opens these, and it goes with every request here.
	{byAnyone, `POST /auth/start, GET /auth/poll/{id}`},
	// These take a secret of their own, which no token stands in for.
	{"", `POST /login/link, POST /login/passkey/register/options, POST /teams/messages`},

	{"proxy app", passthroughRoute + `, ` + tunnelRoute + `, POST /aivault/proxy, GET /aivault/ws, GET /aivault/connections/{credential}, /mcp, GET /aivault/me, GET /aivault/access-requests/{id}`},
	{"proxy", `POST /aivault/access-requests`},
	{"app", `POST /proxy/chat`},
	{"sign-in", `/v1/, GET /v1/models, POST /v1/chat/completions, POST /v1/responses, GET /auth/whoami, GET /auth/usage, POST /auth/budget`},

	{byOperator, `GET /api/calls/{id}, POST /api/users/{id}/tokens,
		GET /metrics, GET /api/status, GET /api/backup, POST /api/key/rotate, POST /api/signing-key/rotate, POST /api/signin-secret/rotate,
		GET /aivault/secrets, POST /aivault/secrets, GET /aivault/secrets/{id}, PATCH /aivault/secrets/{id}, DELETE /aivault/secrets/{id},
		POST /aivault/secrets/{id}/rotate, PUT /api/prices, POST /api/prices/import, GET /api/audit, GET /api/audit/verify, POST /api/audit/prune,
		GET /api/pause, PUT /api/pause`},
	{byAdmins, `GET /api/users, POST /api/users, GET /api/users/{id}, PATCH /api/users/{id}, POST /api/users/{id}/invitations,
		GET /api/users/{id}/tokens, DELETE /api/users/{id}/tokens/{token}, GET /api/users/{id}/passkeys, DELETE /api/users/{id}/passkeys/{passkey},
		GET /api/users/{id}/factors, POST /api/users/{id}/factors,
		GET /api/folders, POST /api/folders, PATCH /api/folders/{id}, DELETE /api/folders/{id}, POST /api/records, PATCH /api/records/{id}, DELETE /api/records/{id},
		POST /api/records/{id}/authorities, DELETE /api/records/{id}/authorities/{authority},
		GET /api/policies, PUT /api/policies/{id}, POST /api/access/probe, POST /api/access/jobs/{id}`},
	{byOwners, `PATCH /aivault/capabilities/{id...}, DELETE /aivault/capabilities/{id...}, GET /api/records, GET /api/records/{id},
		GET /api/records/{id}/authorities, GET /api/requests, GET /api/requests/{id}, GET /api/requests/{id}/trace,
		POST /api/requests/{id}/approve, POST /api/requests/{id}/deny, POST /api/requests/{id}/release, POST /api/requests/{id}/revoke,
		POST /api/requests/{id}/renew, POST /api/requests/{id}/replay, POST /api/requests/{id}/claim, POST /api/requests/{id}/issue,
		DELETE /api/requests/{id}/issuances/{issuance},
		POST /aivault/credentials, POST /aivault/capabilities, POST /aivault/tokens/proxy, POST /api/logins, POST /api/ssh/host-key`},
	{"ADMIN REQUESTER APPROVER", `POST /api/requests`},
	// Each sees only what is their own.
	{byPeople, `GET /aivault/credentials, GET /aivault/credentials/{id}, PATCH /aivault/credentials/{id}, DELETE /aivault/credentials/{id},
		POST /aivault/credentials/{id}/test, POST /aivault/credentials/{id}/reader, POST /api/logins/{id}/finish, GET /aivault/providers, GET /aivault/providers/{id}, GET /api/prices,
		GET /aivault/capabilities, GET /aivault/capabilities/{id...},
		GET /api/grants, GET /api/grants/{id}, GET /api/grants/{id}/learn, PATCH /api/grants/{id}, POST /api/grants/{id}/revoke, POST /api/grants/{id}/attach,
		GET /grants, POST /grants/{id}/{action}, POST /api/access-requests/{id}/approve, POST /api/access-requests/{id}/deny,
		GET /api/usage, GET /api/notifications, POST /api/notifications/read, POST /api/console-links,
		GET /api/apps, POST /api/apps, GET /api/apps/{id}, PATCH /api/apps/{id}, DELETE /api/apps/{id}, GET /api/apps/{id}/usage,
		POST /api/apps/{id}/keys, DELETE /api/apps/{id}/keys/{key}, POST /api/apps/{id}/origins/{action}`},
	// An app polls with no token.
	{byPeople + byCookie + "none", `GET /grants/{id}`},

	{byPeople + byCookie, `GET /console, GET /console/{$}, GET /console/credentials, GET /console/credentials/new/{provider},
		GET /console/grants, GET /consent/{id}, GET /access-requests/{id}, GET /console/audit, GET /console/people, GET /console/inbox,
		GET /apps, GET /apps/new, GET /apps/{id}, GET /cli-init`},
	{byOwners + byOwnerCookie, `GET /console/credentials/new, GET /console/access, GET /console/access/records/{id}, GET /console/access/requests,
		GET /requests/{id}`},
	{byAdmins + byAdminCookie, `GET /console/access/folders, GET /console/access/policies, GET /console/access/factors/{id}`},
	{byCookie, `POST /console/people/token, POST /console/people/revoke-token,
		POST /console/credentials/test, POST /console/credentials/rotate, POST /console/credentials/switch, POST /console/grants/revoke,
		POST /consent/{id}/approve, POST /consent/{id}/deny, POST /access-requests/{id}/approve, POST /access-requests/{id}/deny, POST /console/inbox/read,
		POST /apps/new/create, POST /cli-init/create, POST /apps/{id}/key, POST /apps/{id}/revoke-key, POST /apps/{id}/origin, POST /apps/{id}/update, POST /apps/{id}/revoke`},
	{byOwnerCookie, `POST /console/access/records/{id}/request, POST /requests/{id}/approve, POST /requests/{id}/deny, POST /requests/{id}/release,
		POST /requests/{id}/renew, POST /requests/{id}/issue, POST /requests/{id}/replay, POST /requests/{id}/claim,
		POST /console/credentials/new/{provider}/add`},
	{byAdminCookie, `POST /console/people/add, POST /console/people/update, POST /console/people/switch, POST /console/people/invite,
		POST /console/access/add,
		POST /console/access/records/{id}/update, POST /console/access/records/{id}/source, POST /console/access/records/{id}/delete,
		POST /console/access/records/{id}/authority, POST /console/access/records/{id}/revoke-authority, POST /console/access/records/{id}/probe,
		POST /console/access/folders/save, POST /console/access/folders/permit, POST /console/access/folders/delete,
		POST /console/access/policies/save, POST /console/access/factors/{id}/change`},

	{"sign-in", `POST /auth/revoke`},
	{byCookie, `POST /console/logout`},
	{byOperator, `POST /api/stop`},
}

// routeCaller is what a caller sends with each request.
type routeCaller struct{ token, cookie, pair string }

var pairInPage = regexp.MustCompile(`data-pair="([^"]+)"`)

func (s seat) loggedIn(email string) routeCaller {
	s.b.t.Helper()
	secret := regexp.MustCompile(`av[a-z]_\w+`).FindString(consoleLink(s.b, s.token))
	a := s.b.postForm("/login/link", url.Values{"secret": {secret}, "as": {email}}.Encode()).wantStatus(200)
	return routeCaller{cookie: a.Cookies()[0].Name + "=" + a.Cookies()[0].Value, pair: pairInPage.FindStringSubmatch(a.body)[1]}
}

// routeSite is a broker with every route on, and one caller of each kind.
type routeSite struct {
	relayApp
	callers map[string]routeCaller
	folder  string
}

func startWithEveryRoute(t *testing.T) routeSite {
	b, _ := startWithEntra(t, "--signin", "apps", "--teams-app-id", botID, "--teams-tenant", entratest.Tenant)
	b.listingModels().store("openai", "openai", openAIKey)
	s := routeSite{relayApp: b.registerApp("http://localhost:3000")}
	everyone := append(viewers("ROLE", "REQUESTER"), viewers("ROLE", "APPROVER")...)
	s.folder = b.operate("POST", "/api/folders", object{"name": "Ops", "permissions": everyone}).wantStatus(201).get("id").Str
	s.callers = map[string]routeCaller{
		"none": {}, "made-up": {token: "avp_" + strings.Repeat("0", 64)}, "proxy": {token: b.token("openai")}, "operator": {token: operatorToken},
		"app":     {token: b.appAsks(nil).approved().newToken()},
		"sign-in": {token: b.signIn("openai", openAIKey, s.server()...)},
	}
	for _, role := range []string{"REQUESTER", "APPROVER", "ADMIN", "BUILDER"} {
		email := strings.ToLower(role) + "@example.com"
		person := b.seat(email, role)
		s.callers[role] = (routeCaller{token: person.token})
		if role != "APPROVER" {
			s.callers[role+"-cookie"] = person.loggedIn(email)
		}
	}
	return s
}

var routeWildcard = regexp.MustCompile(`\{[a-z.]+\}`)

// routeBodies are for the routes whose answer to an empty object would not tell who gets in.
var routeBodies = map[string]string{
	"POST /proxy/chat": appHello, "POST /v1/responses": `{"model":"gpt-4o-mini","input":"Hi"}`, "PUT /api/policies/{id}": `{"lease":{}}`,
	"PUT /api/prices": `{"provider":"openai","model":"m","input":1,"output":1}`, "POST /api/audit/prune": `{"before":"2001-01-01T00:00:00Z"}`,
	"POST /api/access/probe": `{"user":"requester@example.com"}`,
}

func (s routeSite) call(route, user string, c routeCaller) answer {
	method, path, _ := strings.Cut(route, " ")
	switch route {
	case tunnelRoute:
		return s.b.tryConnect(c.token, "api.openai.com:443")
	case passthroughRoute:
		method, path = "POST", "/v/openai/v1/chat/completions"
	case "/", "/v1/":
		method, path = "GET", route+"nothing"
	case "/mcp":
		method, path = "POST", route
	case "GET /cli-init":
		path += "?port=50000&state=" + strings.Repeat("a", 32)
	}
	if strings.Contains(path, "/records/{id}") { // a new one each time, as some routes delete it
		record := lenders{broker: s.b, ada: seat{b: s.b, token: operatorToken}, folder: s.folder}.secret("MEDIUM")
		path = strings.Replace(path, "{id}", record, 1)
	}
	path = strings.NewReplacer("/users/{id}", "/users/"+user, "/factors/{id}", "/factors/"+user,
		"/login/{provider}", "/login/entra", "{provider}", "openai", "{action}", "approve", "{$}", "").Replace(path)
	path = routeWildcard.ReplaceAllString(path, "nothing")
	var body any
	headers := append(s.server(), "Cookie", c.cookie)
	switch first := strings.Split(path, "/")[1]; {
	case method == "GET" || method == "OPTIONS":
	case slices.Contains(strings.Fields("console consent access-requests requests apps cli-init login device me"), first):
		body, headers = url.Values{"pair": {c.pair}, "id": {user}, "user": {user}, "minutes": {"30"}}.Encode(), append(headers, "Content-Type", "application/x-www-form-urlencoded")
	default:
		body = cmp.Or(routeBodies[route], "{}")
	}
	return s.b.do(method, path, c.token, body, headers...)
}

// letIn is false for a refusal, for the way to the log-in page, and for an answer that denies that the bystander exists.
func (a answer) letIn() bool {
	return !slices.Contains([]int{401, 403, 407}, a.StatusCode) && !strings.Contains(a.Header.Get("Location"), "/login?next=") &&
		!strings.Contains(strings.ToLower(a.body), "there is no such person")
}

func TestEveryRouteLetsInOnlyWhomItShould(t *testing.T) {
	s := startWithEveryRoute(t)
	unlisted := allRoutes(s.b)
	// The operator comes last, as only that caller may stop the broker.
	names := append(slices.DeleteFunc(slices.Sorted(maps.Keys(s.callers)), func(name string) bool { return name == "operator" }), "operator")
	for _, row := range routeRows {
		for route := range strings.SplitSeq(row.routes, ",") {
			route = strings.TrimSpace(route)
			i := slices.Index(unlisted, route)
			if i < 0 {
				t.Errorf("%s is no route, or has two rows", route)
				continue
			}
			unlisted = slices.Delete(unlisted, i, i+1)
			user := s.b.addUser(fmt.Sprintf("bystander%d@example.com", len(unlisted)), "REQUESTER")
			for _, name := range names {
				a := s.call(route, user, s.callers[name])
				// These say nothing of who may get in, but /device counts each try as a wrong code.
				unheard := a.StatusCode == 429 && route != "POST /device" || a.StatusCode == 500 || route != "/" && strings.Contains(a.body, "there is no route")
				if unheard || a.letIn() != slices.Contains(strings.Fields(row.who), name) {
					t.Errorf("%s as %s: status %d: %.100q", route, name, a.StatusCode, a.body)
				}
			}
		}
	}
	for _, route := range unlisted {
		t.Errorf("%s has no row in routeRows", route)
	}
}
