package e2e

import (
	"net/url"
	"strings"
	"testing"
)

// seat is a person at the API, with a personal token.
type seat struct {
	b         *broker
	id, token string
}

func (b *broker) seat(email, role string) seat {
	b.t.Helper()
	id := b.addUser(email, role)
	return seat{b, id, b.operate("POST", "/api/users/"+id+"/tokens", nil).wantStatus(201).get("token").Str}
}

// want calls a route, given as "METHOD PATH", and checks the status.
func (s seat) want(status int, route string, body any) answer {
	s.b.t.Helper()
	method, path, _ := strings.Cut(route, " ")
	a := s.b.do(method, path, s.token, body)
	if a.StatusCode != status {
		s.b.t.Errorf("%s: status %d, want %d: %s", route, a.StatusCode, status, a.body)
	}
	return a
}

// holdings is one of all that a person can own.
type holdings struct {
	credential, key            string
	proxyToken, grant, request string
	appToken, appGrant, whole  string
}

func (s seat) furnish(name string) holdings {
	s.b.t.Helper()
	h := holdings{credential: name + "-openai", key: "sk-test-real-key-of-" + name}
	s.want(201, "POST /aivault/credentials", object{"id": h.credential, "provider": "openai", "secret": h.key})
	minted := s.want(201, "POST /aivault/tokens/proxy", object{"capabilities": []string{"openai"}})
	h.proxyToken, h.grant = minted.get("token").Str, minted.get("grantId").Str
	h.request = s.b.do("GET", "/v/"+h.credential+"/v1/models", h.proxyToken, nil).wantStatus(200).requestID()
	h.whole, h.appGrant = s.b.askForChat()
	s.want(200, "POST /grants/"+h.appGrant+"/approve", nil)
	h.appToken = s.b.do("POST", "/tokens", "", object{"grantId": h.whole}).wantStatus(201).get("token").Str
	return h
}

func (b *broker) askForChat() (wholeID, publicID string) {
	b.t.Helper()
	scope := object{"provider": "openai", "models": []string{"gpt-4o"}, "capabilities": []string{"chat"}}
	wholeID = b.do("POST", "/grant-requests", "", object{"appName": "App", "appUrl": "https://app.example.com", "reason": "to chat", "scope": scope}).wantStatus(201).get("grant.id").Str
	publicID, _, _ = strings.Cut(wholeID, ".")
	return wholeID, publicID
}

func (h holdings) call(b *broker, token string) answer {
	b.t.Helper()
	return b.do("POST", "/v/"+h.credential+"/v1/chat/completions", token, object{"model": "gpt-4o", "messages": []object{}})
}

func (s seat) cannotReach(h holdings) {
	t := s.b.t
	t.Helper()
	for _, list := range []string{"/aivault/credentials", "/api/grants", "/grants", "/api/usage", "/api/usage?by=credential"} {
		lacks(t, s.want(200, "GET "+list, nil).body, h.credential, h.grant, h.appGrant)
	}
	for _, filter := range []string{"by=credential&grant=" + h.grant, "by=grant&credential=" + h.credential} {
		equal(t, "usage "+filter, s.want(200, "GET /api/usage?"+filter, nil).get("#").Int(), 0)
	}
	credential := "/aivault/credentials/" + h.credential
	for _, route := range []string{"GET " + credential, "DELETE " + credential, "POST " + credential + "/test"} {
		s.want(404, route, nil)
	}
	s.want(404, "PATCH "+credential, object{"secret": "sk-test-another-key"})
	s.want(404, "POST /aivault/tokens/proxy", object{"capabilities": []string{"openai"}, "credential": h.credential})
	s.want(404, "POST /aivault/tokens/proxy", object{"capabilities": []string{h.credential}})
	for _, id := range []string{h.grant, h.appGrant} {
		for _, route := range []string{
			"GET /api/grants/ID", "POST /api/grants/ID/revoke", "POST /api/grants/ID/attach",
			"GET /grants/ID", "POST /grants/ID/approve", "POST /grants/ID/deny", "POST /grants/ID/revoke",
		} {
			s.want(404, strings.Replace(route, "ID", id, 1), nil)
		}
		s.want(404, "PATCH /api/grants/"+id, object{"limits": object{"maxRequests": 1}})
		s.want(404, "POST /tokens", object{"grantId": id})
	}
	s.want(404, "POST /grants/"+h.whole+"/revoke", nil)
	_, asked := s.b.askForChat()
	s.want(404, "POST /grants/"+asked+"/approve", object{"credential": h.credential})
}

func TestPeopleReachOnlyTheirOwn(t *testing.T) {
	b := start(t)
	seats := map[string]seat{
		"ann": b.seat("ann@example.com", "REQUESTER"), "bob": b.seat("bob@example.com", "APPROVER"),
		"admin": b.seat("admin@example.com", "ADMIN"), "operator": {b, "operator", operatorToken},
	}
	owned := map[string]holdings{}
	for name, s := range seats {
		owned[name] = s.furnish(name)
	}
	sent := len(b.up.seen())
	for name, s := range seats {
		for other, theirs := range owned {
			if other != name {
				s.cannotReach(theirs)
				theirs.call(b, owned[name].proxyToken).wantStatus(404)
				theirs.call(b, owned[name].appToken).wantStatus(404)
			}
		}
		owned[name].call(b, s.token).wantError(401, "token_invalid")
	}
	equal(t, "calls that reached the upstream", len(b.up.seen()), sent)
	for name, h := range owned {
		contains(t, seats[name].want(200, "GET /api/usage", nil).body, h.grant)
		for _, token := range []string{h.proxyToken, h.appToken} {
			h.call(b, token).wantStatus(200)
			equal(t, "the key", b.up.last(t).Header.Get("Authorization"), "Bearer "+h.key)
		}
	}
}

func TestPeopleCredentialsOfOneNameStayApart(t *testing.T) {
	b := start(t)
	tokens := map[string]string{}
	for _, name := range []string{"ann", "bob"} {
		s := b.seat(name+"@example.com", "REQUESTER")
		s.want(201, "POST /aivault/credentials", object{"id": "openai", "provider": "openai", "secret": "sk-test-real-key-of-" + name})
		tokens[name] = s.want(201, "POST /aivault/tokens/proxy", object{"capabilities": []string{"openai"}}).get("token").Str
	}
	for name, token := range tokens {
		b.do("GET", "/v/openai/v1/models", token, nil).wantStatus(200)
		equal(t, "the key", b.up.last(t).Header.Get("Authorization"), "Bearer sk-test-real-key-of-"+name)
	}
}

func TestPeopleKeepTheirOwnOAuthFlows(t *testing.T) {
	b := start(t)
	ann, admin := b.seat("ann@example.com", "REQUESTER"), b.seat("admin@example.com", "ADMIN")
	b.operate("POST", "/aivault/secrets", object{"name": "client", "value": `{"clientId":"the-operator's"}`}).wantStatus(201)
	flow := object{"id": "mail", "provider": "google", "redirectUri": "http://127.0.0.1:1/", "scopes": []string{"email"}, "secret": object{"clientId": "hers"}}
	begun := ann.want(201, "POST /api/logins", flow)
	state := must(url.Parse(begun.get("url").Str)).Query().Get("state")
	admin.want(404, "POST /api/logins/"+begun.get("loginId").Str+"/finish", object{"code": "the-code", "state": state})
	delete(flow, "secret")
	flow["clientFrom"] = "client"
	admin.want(403, "POST /api/logins", flow)
	b.up.sawNothing(t)
}

func TestPeopleAreRefusedTheOperatorsRoutes(t *testing.T) {
	b := start(t)
	b.operate("POST", "/aivault/secrets", object{"name": "hook", "value": "the-hook's-value"}).wantStatus(201)
	call := seat{b, "operator", operatorToken}.furnish("operator").request
	for _, role := range []string{"REQUESTER", "APPROVER", "ADMIN", "BUILDER"} {
		s := b.seat(role+"@example.com", role)
		for route, body := range map[string]any{
			"POST /aivault/capabilities":              object{"id": "openai/mine", "provider": "openai", "allow": object{"hosts": []string{"api.openai.com"}, "methods": []string{"GET"}, "pathPrefixes": []string{"/"}}},
			"PATCH /aivault/capabilities/openai/chat": nil, "DELETE /aivault/capabilities/openai/chat": nil,
			"POST /aivault/secrets": object{"name": "mine", "value": "a-value"}, "POST /aivault/secrets/hook/rotate": object{"value": "a-value"},
			"GET /aivault/secrets": nil, "GET /aivault/secrets/hook": nil, "PATCH /aivault/secrets/hook": nil, "DELETE /aivault/secrets/hook": nil,
			"PUT /api/prices": object{"provider": "openai", "model": "gpt-4o", "input": 0, "output": 0}, "POST /api/prices/import": nil,
			"GET /api/audit": nil, "GET /api/audit/verify": nil, "POST /api/audit/prune": object{"before": "2020-01-01T00:00:00Z"}, "GET /api/calls/" + call: nil,
			"POST /api/signing-key/rotate": nil, "GET /api/status": nil, "POST /api/stop": nil, "POST /api/key/rotate": nil, "GET /api/backup": nil,
		} {
			s.want(403, route, body)
		}
		contains(t, s.want(403, "GET /api/calls/"+call, nil).body, "your own entries")
		for _, route := range []string{"/aivault/providers", "/aivault/providers/openai", "/aivault/capabilities", "/aivault/capabilities/openai/chat", "/api/prices"} {
			s.want(200, "GET "+route, nil)
		}
		if role == "BUILDER" {
			s.want(403, "POST /aivault/credentials", object{"id": "openai", "provider": "openai", "secret": openAIKey})
			s.want(403, "POST /aivault/tokens/proxy", object{"capabilities": []string{"openai"}})
		}
	}
}

func TestPeopleGetNeitherAllowedUpstreamsNorFiles(t *testing.T) {
	t.Parallel()
	up := newUpstream(t)
	b := newBroker(t, up, "--allow-upstream", up.URL).start()
	hosts, admin := []string{up.Listener.Addr().String()}, b.seat("admin@example.com", "ADMIN")
	file := object{"method": "POST", "path": "/v1/embeddings", "bodyFilePath": b.write("body.json", `{"model":"text-embedding-3-small"}`)}
	for s, status := range map[seat]int{admin: 403, {b, "operator", operatorToken}: 200} {
		s.want(201, "POST /aivault/credentials", object{"id": "openai", "provider": "openai", "secret": openAIKey})
		s.want(201, "POST /aivault/credentials", object{
			"id": "local", "provider": "local", "hosts": hosts, "secret": "the-local-key", "auth": object{"type": "header", "headerName": "X-Key", "valueTemplate": "{{secret}}"},
		})
		s.want(201, "POST /aivault/capabilities", object{"id": "local/all", "provider": "local", "allow": object{"hosts": hosts, "methods": []string{"GET"}, "pathPrefixes": []string{"/"}}})
		token := s.want(201, "POST /aivault/tokens/proxy", object{"capabilities": []string{"local", "openai"}}).get("token").Str
		b.do("GET", "/v/local/", token, nil).wantStatus(status)
		b.envelope(token, "openai/embeddings", file).wantStatus(status)
	}
	equal(t, "calls that reached the upstream", len(up.seen()), 2)
}

func TestPeopleCannotActAsOneAnother(t *testing.T) {
	b := start(t)
	ann, bob, admin := b.seat("ann@example.com", "REQUESTER"), b.seat("bob@example.com", "APPROVER"), b.seat("admin@example.com", "ADMIN")
	hers := "/api/users/" + ann.id
	tokenID := ann.want(200, "GET /api/users/me/tokens", nil).get("0.id").Str
	for _, route := range []string{
		"GET " + hers, "GET " + hers + "/tokens", "POST " + hers + "/tokens", "POST " + hers + "/invitations",
		"DELETE " + hers + "/tokens/" + tokenID, "DELETE /api/users/me/tokens/" + tokenID,
	} {
		bob.want(404, route, nil)
	}
	bob.want(403, "GET /api/users", nil)
	bob.want(403, "POST /api/users", object{"email": "new@example.com"})
	bob.want(403, "PATCH /api/users/"+bob.id, object{"role": "ADMIN"})
	bob.want(403, "PATCH "+hers, object{"disabled": true})

	fresh := "/api/users/" + admin.want(201, "POST /api/users", object{"email": "new@example.com"}).get("id").Str
	admin.want(201, "POST "+fresh+"/invitations", nil)
	admin.want(403, "POST "+fresh+"/tokens", nil)
	admin.want(403, "POST "+hers+"/tokens", nil)
	admin.want(404, "POST /api/users/operator/tokens", nil)
	admin.want(404, "POST /api/users/operator/invitations", nil)
	admin.want(403, "POST "+hers+"/invitations", nil)

	for _, route := range []string{"POST /api/users/me/invitations", "POST /api/console-links"} {
		_, secret, _ := strings.Cut(ann.want(201, route, nil).get("url").Str, "#")
		b.do("GET", "/api/users/me", secret, nil).wantError(401, "token_invalid")
	}
	second := ann.want(201, "POST /api/users/me/tokens", nil).get("token").Str
	admin.want(200, "DELETE "+hers+"/tokens/"+tokenID, nil)
	ann.want(401, "GET /api/users/me", nil)
	equal(t, "her second token's holder", b.do("GET", "/api/users/me", second, nil).get("id").Str, ann.id)

	admin.want(200, "PATCH "+hers, object{"disabled": true})
	admin.want(200, "PATCH "+hers, object{"disabled": false})
	admin.want(403, "POST "+hers+"/invitations", nil)
}

func TestPeopleDisablingEndsLogInsTokensAndGrants(t *testing.T) {
	b, m := startWithOIDC(t)
	ann, bob := b.seat("jane.doe@example.com", "REQUESTER"), b.seat("bob@example.com", "ADMIN")
	hers, his, g := ann.furnish("ann"), bob.furnish("bob"), b.guest()
	equal(t, "who logged in", g.finish(g.follow(g.follow(g.site+"/login/oidc").String())), ann.id)
	g.visit(g.site + "/console/credentials").wantStatus(200)
	invitation := ann.invitation("me")
	hers.call(b, hers.appToken).wantStatus(200)

	for _, disabled := range []bool{true, false} { // enabling brings none of them back
		bob.want(200, "PATCH /api/users/"+ann.id, object{"disabled": disabled})
		ann.want(401, "GET /aivault/credentials", nil)
		hers.call(b, hers.proxyToken).wantError(401, "token_invalid")
		hers.call(b, hers.appToken).wantError(401, "token_invalid")
		equal(t, "a new token for her app", b.do("POST", "/tokens", "", object{"grantId": hers.whole}).get("token").Str, "")
		equal(t, "where her browser is sent", g.follow(g.site+"/console/credentials").Path, "/login")
		b.postForm("/login/passkey/register/options", "invitation="+invitation).wantError(401, "token_invalid")
		his.call(b, his.proxyToken).wantStatus(200)
	}
	equal(t, "once enabled", b.logInByOIDC(m, "1234567890", "jane.doe@example.com", true), ann.id)
}

// invitation returns the secret of an invitation to an account.
func (s seat) invitation(userID string) string {
	s.b.t.Helper()
	_, secret, _ := strings.Cut(s.want(201, "POST /api/users/"+userID+"/invitations", nil).get("url").Str, "#")
	return secret
}

func (b *broker) postForm(path, form string, headers ...string) answer {
	b.t.Helper()
	return b.do("POST", path, "", form, append(headers, "Content-Type", "application/x-www-form-urlencoded")...)
}
