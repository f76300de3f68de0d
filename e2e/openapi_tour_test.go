package e2e

import (
	"encoding/hex"
	"net/url"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
)

// A tour calls each route of a part of the API. A documentChecker judges the answers.

// gets reads each of several paths.
func (s seat) gets(paths ...string) {
	s.b.t.Helper()
	for _, path := range paths {
		s.want(200, "GET "+path, nil)
	}
}

func tourAccess(op seat, office teamsOffice) {
	b := op.b
	b.operatorSecret("twilio-auth-token", smsToken)
	l := staffed(b)
	op.gets("/api/requests", "/api/notifications", "/api/grants", "/api/usage", "/api/apps", "/aivault/credentials", "/grants") // while they are empty
	_, approver := office.hire("eve@example.com", "APPROVER")
	asked := office.requestBy(l.bob, "Incident 4711")
	click := teamsClick(approver, "approve", "manual", asked, proofOn(office.await(b.t, approver, 1), "approve"))
	b.do("POST", "/teams/messages", teamsToken("teams", botKey(), nil), click).wantStatus(200)

	id := l.secret("LOW", authorityOf("APPROVER", l.cat))
	record := "/api/records/" + id
	op.want(200, "PATCH "+record, object{"name": "Switch"})
	op.want(200, "POST /api/access/probe", object{"user": l.ann.id, "recordId": id})
	l.cat.moves(l.ann.borrow(id, "PENDING"), "deny", "DENIED")
	request, claimed := l.leased(id)
	link := l.issued(request, claimed, "shareUrl")
	b.redeemShare(link).wantStatus(200)
	b.redeemShare(link).wantStatus(410)
	l.ann.want(200, "DELETE "+request+"/issuances/"+l.issued(request, claimed, "issuanceId"), nil)
	l.ann.want(200, "POST "+request+"/renew", askingFor("", 30))
	l.ann.want(409, "POST "+request+"/claim", nil)
	op.want(200, "POST "+request+"/replay", nil)
	l.ann.gets(request, request+"/trace", "/api/requests", "/api/notifications")
	l.ann.want(200, "POST /api/notifications/read", nil)
	l.ann.moves(request, "release", "RELEASED")

	request = l.ann.borrow(id, "PENDING")
	l.cat.moves(request, "approve", "ISSUED")
	browser := l.ann.loggedIn("ann@example.com")
	b.postForm(strings.TrimPrefix(request, "/api")+"/claim", url.Values{"pair": {browser.pair}}.Encode(), "Cookie", browser.cookie).wantStatus(200)
	op.want(200, "POST "+request+"/revoke", object{"reason": "Done"})
	request, claimed = l.leased(l.lentCredential())
	claimed["run"] = true
	l.issued(request, claimed, "token")

	op.want(200, "POST /api/users/"+l.ann.id+"/factors", object{"phone": "+14155550123"})
	l.ann.want(202, "POST /api/users/me/factors", object{"phone": "+14155550199"})
	authority := op.want(201, "POST "+record+"/authorities", authorityOf("OWNER", l.dan)).get("id").Str
	op.want(200, "DELETE "+record+"/authorities/"+authority, nil)
	l.rule("lease", object{"maxMinutes": 90})
	op.want(200, "POST /api/access/jobs/lease-scheduler", nil)
	op.gets("/api/folders", "/api/records", record, record+"/authorities", "/api/policies")
	op.want(200, "DELETE "+record, nil)
	folder := "/api/folders/" + op.want(201, "POST /api/folders", object{"name": "Empty"}).get("id").Str
	op.want(200, "PATCH "+folder, object{"name": "Spare"})
	op.want(200, "DELETE "+folder, nil)
}

func tourPeople(op seat) {
	b, kim := op.b, op.b.seat("kim@example.com", "REQUESTER")
	user, own := "/api/users/"+kim.id, b.softPasskey()
	b.softPasskey().register(op.invitation(kim.id))()
	own.register(kim.invitation(kim.id))()
	own.assert()()
	op.want(200, "PATCH "+user, object{"name": "Kim", "groups": []string{"ops"}})
	op.gets("/api/users", user, user+"/tokens", user+"/passkeys", user+"/factors")
	kim.want(403, "POST /api/users", object{"email": "lee@example.com"})
	op.want(200, "DELETE "+user+"/tokens/"+kim.want(201, "POST "+user+"/tokens", nil).get("id").Str, nil)
	op.want(200, "DELETE "+user+"/passkeys/"+hex.EncodeToString(own.id), nil)
}

func tourVault(op seat) {
	b := op.b
	p := &consentProvider{oauthProvider: fakeOAuth(b)}
	auth := object{"type": "oauth2", "tokenEndpoint": oauthTokenURL, "authorizationEndpoint": "https://auth.example.com/authorize"}
	begun := op.want(201, "POST /api/logins", object{"id": "svc", "auth": auth, "hosts": []string{"svc.example.com"}, "secret": oauthSecret(), "redirectUri": b.url + "/"})
	asked := must(url.Parse(begun.get("url").Str)).Query()
	p.with(func() { p.grant, p.consent = p.redeem, asked })
	op.want(200, "POST /api/logins/"+begun.get("loginId").Str+"/finish", object{"code": "the-code", "state": asked.Get("state")})
	b.allowGet("svc/get", "svc.example.com", "/").wantStatus(201)
	op.want(200, "PATCH /aivault/capabilities/svc/get", object{"policy": object{"rateLimitPerMinute": 5, "pricePerCallUsd": 0.01}})
	op.want(200, "PATCH /aivault/credentials/svc", object{"limits": object{"maxBudgetCents": 0.5, "period": "day"}})
	op.gets("/aivault/credentials", "/aivault/credentials/svc", "/aivault/capabilities", "/aivault/capabilities/svc/get", "/aivault/providers", "/aivault/providers/openai")
	op.want(200, "DELETE /aivault/capabilities/svc/get", nil)
	op.want(200, "DELETE /aivault/credentials/svc", nil)
	op.want(404, "GET /aivault/credentials/svc", nil)
	op.want(400, "POST /aivault/credentials", object{"unknown": 1})

	op.want(201, "POST /aivault/secrets", object{"name": "GATEWAY", "value": routerPassword})
	op.want(200, "PATCH /aivault/secrets/GATEWAY", object{"aliases": []string{"gw"}})
	op.want(200, "POST /aivault/secrets/gw/rotate", object{"value": routerPassword + "2"})
	op.gets("/aivault/secrets", "/aivault/secrets/gw")
	op.want(200, "DELETE /aivault/secrets/gw", nil)
}

func tourGrants(op seat) {
	b := op.b
	b.store("openai", "openai", openAIKey)
	op.want(200, "PUT /api/prices", object{"provider": "openai", "model": "flat", "input": 1, "output": 2.5})
	op.want(200, "POST /aivault/credentials/openai/test", nil)
	sshAddress, _ := startPasswordHost(b.t)
	op.want(201, "POST /aivault/credentials", object{"id": "db", "secret": storetest.Postgres(b.t)})
	op.want(200, "POST /aivault/credentials/db/reader", nil)
	op.want(200, "POST /api/ssh/host-key", object{"host": sshAddress})
	token, id := b.mint(object{"capabilities": []string{"openai/chat"}, "context": object{"job": "tour"}, "limits": object{"maxBudgetCents": 500, "maxRequests": 9}})
	call := b.do("POST", "/v/openai/v1/chat/completions", token, appHello).wantStatus(200)
	b.envelope(token, "openai/chat", object{"method": "POST", "path": "/v1/chat/completions", "body": appHello}).wantStatus(200)
	b.do("GET", "/v/openai/v1/files", token, nil).wantStatus(403)
	b.do("POST", "/mcp", token, object{"jsonrpc": "2.0", "id": 1, "method": "tools/list"}, "Content-Type", "application/json", "Accept", "application/json, text/event-stream").wantStatus(200)
	op.want(200, "POST /api/access-requests/"+b.ask(token, "openai/models").wantStatus(201).get("id").Str+"/deny", nil)
	asked := b.askForFiles(token)
	op.want(200, "POST /api/access-requests/"+asked+"/approve", object{"expiresInSeconds": 60})
	seat{b: b, token: token}.gets("/aivault/access-requests/"+asked, "/aivault/me", "/ca.pem")
	op.want(200, "PATCH /api/grants/"+id, object{"limits": object{"maxRequests": nil, "rateLimit": 60}})
	op.want(200, "POST /api/grants/"+id+"/revoke", nil)
	b.do("GET", "/aivault/me", token, nil).wantStatus(401)
	_, run := b.mint(object{"capabilities": []string{"openai"}, "run": true})
	_ = b.open(b.request("POST", "/api/grants/"+run+"/attach", operatorToken, nil)).Body.Close()
	op.want(200, "POST /api/prices/import", object{"prices": []object{{"provider": "openai", "model": "other", "input": 1, "output": 2}}})
	op.gets("/api/grants/"+id, "/api/grants/"+id+"/learn", "/api/usage?by=day,grant,credential,model", "/api/prices", "/api/calls/"+call.requestID())
}

func tourConsent(op seat) {
	b := op.b
	app := b.appAsks(object{"maxRequests": 5})
	app.polled()
	token := app.approved().newToken()
	b.appChat(token).wantStatus(200)
	seat{b: b}.gets("/health", "/.well-known/jwks.json", "/tokens/"+token+"/inspect", "/tokens/none/inspect")
	app.decide("revoke", nil).wantStatus(200)
	b.appAsks(nil).decide("deny", nil).wantStatus(200)
	op.gets("/grants")
	op.want(400, "POST /grant-requests", object{})
	op.want(404, "GET /grants/none", nil)
}

func tourSignIn(op seat) {
	b := op.b
	app := b.registerApp("http://localhost:3000")
	path, jwt := "/api/apps/"+app.id, app.signIn(openAIKey)
	want := func(status int, route string, body any) {
		b.t.Helper()
		method, path, _ := strings.Cut(route, " ")
		equal(b.t, route, b.do(method, path, jwt, body, app.server()...).StatusCode, status)
	}
	for _, route := range []string{"GET /auth/providers", "GET /auth/whoami", "GET /auth/usage", "GET /v1/models"} {
		want(200, route, nil)
	}
	want(200, "POST /v1/chat/completions", appHello)
	want(200, "POST /v1/responses", routeBodies["POST /v1/responses"])
	want(200, "POST /auth/budget", object{"budgetUsd": 1.5})
	want(400, "POST /v1/embeddings", object{})
	want(400, "POST /auth/start", object{"provider": "none"})
	want(404, "GET /auth/poll/none", nil)
	want(204, "POST /auth/revoke", nil)
	want(401, "GET /auth/whoami", nil)
	want(401, "GET /v1/models", nil)

	op.want(200, "PATCH "+path, object{"name": "Diary"})
	op.want(200, "DELETE "+path+"/keys/"+op.want(201, "POST "+path+"/keys", object{"type": "secret"}).get("keys.1.id").Str, nil)
	op.want(200, "POST "+path+"/origins/add", object{"origin": "http://localhost:4000"})
	op.gets("/api/apps", path, path+"/usage")
	op.want(200, "DELETE "+path, nil)
	op.want(200, "PUT /api/pause", object{"state": op.want(200, "GET /api/pause", nil).get("state").Str})
	op.want(200, "POST /api/signin-secret/rotate", nil)
}

func tourUpkeep(op seat) {
	op.gets("/", "/healthz", "/readyz", "/openapi.json", "/metrics", "/api/status", "/api/backup", "/api/grants", "/api/audit", "/api/audit/verify", "/console", "/docs")
	for _, route := range allRoutes(op.b) {
		if strings.HasPrefix(route, "OPTIONS ") {
			op.want(204, routeWildcard.ReplaceAllString(route, "any"), nil)
		}
	}
	op.want(200, "POST /api/audit/prune", routeBodies["POST /api/audit/prune"])
	op.want(200, "POST /api/signing-key/rotate", object{"revoke": true})
	op.want(200, "POST /api/key/rotate", nil)
	op.want(200, "POST /api/stop", nil)
}
