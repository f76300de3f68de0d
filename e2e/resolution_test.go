package e2e

import (
	"io"
	"testing"
)

func TestResolutionChainChoosesTheCredential(t *testing.T) {
	b := start(t)
	open := b.token("openai/chat")
	b.envelopeChat(open, "").wantError(404, "credential_not_found")
	b.store("work", "openai", "work-key")
	b.wantSentWith(b.envelopeChat(open, ""), "work-key")
	b.store("personal", "openai", "personal-key")
	b.store("anthropic", "anthropic", "anthropic-key")
	pinned, _ := b.mint(object{"capabilities": []string{"openai/chat"}, "credential": "personal"})
	for _, c := range []struct {
		name, token, credential string
		status                  int
		want                    string
	}{
		{"named in the request", open, "work", 200, "work-key"},
		{"pinned by the token", pinned, "", 200, "personal-key"},
		{"named and pinned", pinned, "personal", 200, "personal-key"},
		{"a credential as the scope", b.token("work"), "", 200, "work-key"},
		{"named among two pins", b.token("work", "personal"), "personal", 200, "personal-key"},
		{"two accounts", open, "", 409, "credential_ambiguous"},
		{"two pins", b.token("work", "personal"), "", 409, "credential_ambiguous"},
		{"named against the pin", pinned, "work", 403, "policy_violation"},
		{"of another provider", open, "anthropic", 403, "policy_violation"},
		{"unknown", open, "nobody", 404, "credential_not_found"},
	} {
		b.subtest(c.name, func(t *testing.T, b *broker) {
			answers := []func() answer{
				func() answer { return b.envelopeChat(c.token, c.credential) },
				func() answer {
					if c.credential == "" {
						return b.do("POST", "/v/-/v1/chat/completions", c.token, nil, "Keyvalet-Capability", "openai/chat")
					}
					return b.do("POST", "/v/"+c.credential+"/v1/chat/completions", c.token, nil)
				},
			}
			for _, call := range answers {
				before := len(b.up.seen())
				if c.status == 200 {
					b.wantSentWith(call(), c.want)
				} else {
					call().wantError(c.status, c.want)
					equal(t, "requests upstream", len(b.up.seen()), before)
				}
			}
		})
	}
	b.operate("POST", "/aivault/tokens/proxy", object{"capabilities": []string{"openai/chat", "anthropic/messages"}, "credential": "work"}).wantError(403, "policy_violation")
}

func TestAScopeIsFixedWhenItsTokenIsMinted(t *testing.T) {
	b := start(t)
	b.storeAt("svc", "svc.example.com", "/old")
	token := b.token("svc")
	b.allowGet("svc/new", "svc.example.com", "/new").wantStatus(201)
	b.bothDoorsRefuse(token, "svc/new", "GET", "/new")
	b.do("GET", "/v/svc/new", b.token("svc"), nil).wantStatus(200)
}

func TestTheLongestGrantedPrefixLabelsACall(t *testing.T) {
	b := start(t)
	b.storeAt("svc", "svc.example.com", "/")
	b.allowGet("svc/users", "svc.example.com", "/users").wantStatus(201)
	for i, c := range [][2]string{{"svc", "svc/users"}, {"svc/get", "svc/get"}} {
		b.do("GET", "/v/svc/users/1", b.token(c[0]), nil).wantStatus(200)
		equal(t, "capability", b.audit("call")[i].Get("capability").Str, c[1])
	}
}

func TestACredentialOverridesItsProvidersAuthAndHosts(t *testing.T) {
	b := start(t)
	b.operate("POST", "/aivault/credentials", object{
		"id": "openai", "secret": "azure-key", "hosts": []string{"azure.example.com"}, "auth": object{"type": "header", "headerName": "api-key"},
	}).wantStatus(201)
	b.allowGet("openai/azure", "azure.example.com", "/deployments").wantStatus(201)
	token := b.token("openai")
	b.bothDoorsRefuse(token, "openai/chat", "POST", "/v1/chat/completions")
	b.do("GET", "/v/openai/deployments", token, nil).wantStatus(200)
	got := b.up.last(t)
	equal(t, "host and key", got.Host+" "+got.Header.Get("Api-Key")+got.Header.Get("Authorization"), "azure.example.com azure-key")
}

func TestWorkspaceAndGroupKeepCredentialsApart(t *testing.T) {
	b := start(t)
	b.operate("POST", "/aivault/credentials", object{"id": "red", "provider": "openai", "secret": "red-key", "workspaceId": "red"}).wantStatus(201)
	b.operate("POST", "/aivault/credentials", object{"id": "dev", "provider": "openai", "secret": "dev-key", "workspaceId": "blue", "groupId": "dev"}).wantStatus(201)
	for _, c := range []struct{ workspace, group, reaches string }{
		{"red", "", "red"}, {"red", "dev", "red"}, {"blue", "dev", "dev"}, {"blue", "", ""}, {"blue", "ops", ""}, {"", "", ""},
	} {
		b.subtest(c.workspace+"/"+c.group, func(_ *testing.T, b *broker) {
			token, _ := b.mint(object{"capabilities": []string{"openai"}, "context": object{"workspaceId": c.workspace, "groupId": c.group}})
			for _, id := range []string{"", "red", "dev"} {
				if c.reaches != "" && (id == "" || id == c.reaches) {
					b.wantSentWith(b.envelopeChat(token, id), c.reaches+"-key")
					continue
				}
				b.envelopeChat(token, id).wantError(404, "credential_not_found")
				b.do("POST", "/v/"+id+"/v1/chat/completions", token, nil).wantError(404, "credential_not_found")
			}
		})
	}
	b.operate("POST", "/aivault/tokens/proxy", object{"capabilities": []string{"red"}}).wantError(404, "credential_not_found")
}

func TestADisabledCredentialIsRefusedAndNotChosen(t *testing.T) {
	b, token := startOpenAI(t)
	pinned, _ := b.mint(object{"capabilities": []string{"openai"}, "credential": "openai"})
	b.operate("PATCH", "/aivault/credentials/openai", object{"disabled": true}).wantStatus(200)
	b.bothDoorsRefuse(token, "openai/chat", "POST", "/v1/chat/completions")
	b.store("spare", "openai", "spare-key")
	contains(t, b.envelopeChat(pinned, "").wantError(403, "policy_violation").body, "--enable")
	b.wantSentWith(b.envelopeChat(token, ""), "spare-key")
	b.operate("PATCH", "/aivault/credentials/openai", object{"disabled": false}).wantStatus(200)
	b.wantSentWith(b.postChat(token), openAIKey)
}

func TestHostsMatchWhateverTheirCaseOrEncoding(t *testing.T) {
	b := start(t)
	for id, c := range map[string]struct{ credential, capability, sent string }{
		"case":     {"API.Example.com", "api.EXAMPLE.com.", "api.example.com"},
		"punycode": {"BÜCHER.example.com", "xn--bcher-kva.example.com", "xn--bcher-kva.example.com"},
		"port":     {"api.example.com:443", "api.example.com", "api.example.com"},
	} {
		b.storeAt(id, c.credential, "/unused")
		b.allowGet(id+"/same", c.capability, "/").wantStatus(201)
		b.wantSentWith(b.do("GET", "/v/"+id+"/", b.token(id), nil), "key-of-"+id)
		equal(t, "host", b.up.last(t).Host, c.sent)
	}
}

func TestChangingHostsOrAuthNeedsTheSecretAgain(t *testing.T) {
	b := start(t)
	b.storeAt("svc", "old.example.com", "/old")
	b.allowGet("svc/new", "new.example.com", "/new").wantStatus(201)
	token, hosts := b.token("svc"), []string{"new.example.com"}
	for _, patch := range []object{
		{"hosts": hosts}, {"hosts": hosts, "secret": nil}, {"hosts": hosts, "secret": ""}, {"auth": object{"type": "query"}}, {"provider": "openai"},
	} {
		b.operate("PATCH", "/aivault/credentials/svc", patch).wantError(400, "invalid_request")
	}
	b.bothDoorsRefuse(token, "svc/new", "GET", "/new")
	b.operate("PATCH", "/aivault/credentials/svc", object{"hosts": hosts, "secret": "given-again"}).wantStatus(200)
	b.wantSentWith(b.do("GET", "/v/svc/new", token, nil), "given-again")
	b.bothDoorsRefuse(token, "svc/get", "GET", "/old")
}

func TestOperatorChangesToACredentialHoldAtOnce(t *testing.T) {
	b, token := startOpenAI(t)
	const path = "/aivault/credentials/openai"
	b.wantSentWith(b.postChat(token), openAIKey)
	b.operate("POST", "/aivault/credentials", object{"id": "openai", "secret": "other"}).wantError(409, "conflict")
	equal(t, "list", b.operate("GET", "/aivault/credentials", nil).get("#.id").Raw, `["openai"]`)
	equal(t, "provider", b.operate("GET", path, nil).get("provider").Str, "openai")
	lacks(t, b.operate("PATCH", path, object{"secret": "rotated\r\n"}).wantStatus(200).body, "rotated")
	lacks(t, b.operate("PATCH", path, object{"secret": "broken\nin-two"}).wantError(400, "invalid_request").body, "broken", "in-two")
	b.wantSentWith(b.postChat(token), "rotated")
	b.operate("DELETE", path, nil).wantStatus(200)
	b.postChat(token).wantError(404, "credential_not_found")
	for _, method := range []string{"GET", "PATCH", "DELETE"} {
		b.operate(method, path, nil).wantError(404, "credential_not_found")
	}
	b.store("openai", "openai", "made-again")
	b.postChat(token).wantError(404, "credential_not_found")
	b.wantSentWith(b.postChat(b.token("openai")), "made-again")
}

func TestOperatorChangesToACapabilityHoldAtOnce(t *testing.T) {
	b, token := startService(t)
	const path = "/aivault/capabilities/svc/all"
	b.do("GET", "/v/svc/b", token, nil).wantStatus(200)
	b.allowGet("svc/all", "svc.example.com", "/").wantError(409, "conflict")
	for _, allow := range []object{
		{"hosts": []string{}}, {"hosts": []string{"a.example.com", "b.example.com"}}, {"methods": []string{}}, {"methods": []string{"TRACE"}},
		{"pathPrefixes": []string{}}, {"pathPrefixes": []string{""}}, {"pathPrefixes": []string{"/a/.."}},
	} {
		b.operate("PATCH", path, object{"allow": allow}).wantError(400, "invalid_request")
	}
	b.do("GET", "/v/svc/b", token, nil).wantStatus(200)
	b.operate("PATCH", path, object{"allow": object{"pathPrefixes": []string{"/a"}}, "deny": object{"pathPrefixes": []string{"/a/hole"}}}).wantStatus(200)
	equal(t, "list", b.operate("GET", "/aivault/capabilities?provider=svc", nil).get("#.allow.pathPrefixes").Raw, `[["/a"]]`)
	for _, refused := range []string{"/b", "/a/hole", "/a/HOLE/x", "/a//hole", "/a/%68ole"} {
		b.bothDoorsRefuse(token, "svc/all", "GET", refused)
	}
	b.do("GET", "/v/svc/a", token, nil).wantStatus(200)
	b.operate("DELETE", path, nil).wantStatus(200)
	b.operate("GET", path, nil).wantError(404, "capability_not_found")
	b.do("GET", "/v/svc/a", token, nil).wantError(403, "policy_violation")
}

func TestRevokingEndsAGrantOrOneToken(t *testing.T) {
	b, bystander := startOpenAI(t)
	mint := func() answer {
		return b.operate("POST", "/aivault/tokens/proxy", object{"capabilities": []string{"openai"}}).wantStatus(201)
	}
	for status, byToken := range map[string]bool{"revoked": false, "approved": true} {
		minted, body := mint(), object{}
		token, path := minted.get("token").Str, "/api/grants/"+minted.get("grantId").Str
		b.operate("POST", path+"/revoke", object{"tokenId": mint().get("tokenId").Str}).wantError(404, "not_found")
		b.postChat(token).wantStatus(200)
		if byToken {
			body["tokenId"] = minted.get("tokenId").Str
		}
		b.operate("POST", path+"/revoke", body).wantStatus(200)
		b.postChat(token).wantError(401, "token_invalid")
		equal(t, "grant", b.operate("GET", path, nil).get("[status,usageCount]").Raw, `["`+status+`",1]`)
	}
	b.postChat(bystander).wantStatus(200)
}

func TestRevokingCutsACallUnderWay(t *testing.T) {
	b, _ := startService(t)
	token, grantID := b.mint(object{"capabilities": []string{"svc"}})
	b.up.handle(sendAndHang)
	resp := b.open(b.request("GET", "/v/svc/", token, nil))
	b.operate("POST", "/api/grants/"+grantID+"/revoke", nil).wantStatus(200)
	_, err := io.ReadAll(resp.Body)
	equal(t, "the answer's end", err, io.ErrUnexpectedEOF)
	contains(t, b.resultLine(resp), "revoked")
}

func TestTwoCredentialsShareOneHost(t *testing.T) {
	for _, teams := range [][]string{{"red", "blue"}, {"blue", "red"}} {
		t.Run(teams[0]+" first", func(t *testing.T) {
			b := start(t)
			for _, team := range teams {
				b.storeAt(team, "teams.example.com", "/teams/"+team)
			}
			token := b.token(teams...)
			for i, team := range teams {
				b.wantSentWith(b.do("GET", "/v/"+team+"/teams/"+team+"/list", token, nil), "key-of-"+team)
				b.wantSentWith(b.envelope(token, team+"/get", object{"method": "GET", "path": "/teams/" + team}), "key-of-"+team)
				b.bothDoorsRefuse(token, team+"/get", "GET", "/teams/"+teams[1-i])
				b.bothDoorsRefuse(token, team+"/get", "GET", "/teams/green/list")
			}
		})
	}
}
