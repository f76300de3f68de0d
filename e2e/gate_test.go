package e2e

import (
	"crypto/tls"
	"io"
	"strings"
	"testing"
)

func TestAGrantNeverReachesACredentialThatTookADeletedOnesName(t *testing.T) {
	b := start(t)
	early := b.token("openai/models")
	b.store("openai", "openai", openAIKey)
	pinned, _ := b.mint(object{"capabilities": []string{"openai/models"}, "credential": "openai"})
	old := []string{early, pinned, b.token("openai/models")}
	for _, token := range old {
		b.do("GET", "/v/openai/v1/models", token, nil).wantStatus(200)
	}

	b.cli("credential", "delete", "openai")
	b.store("openai", "openai", openAIKey+"-new")
	fresh := b.token("openai/models")
	b.cli("credential", "update", "openai", "--secret", openAIKey+"-newer")
	b.restartWith()
	for _, token := range old {
		for _, a := range b.bothDoors(token, "openai/models", "GET", "/v1/models") {
			contains(t, a.wantError(404, "credential_not_found").body, "deleted")
		}
	}
	equal(t, "calls sent", len(b.up.seen()), len(old))
	b.do("GET", "/v/openai/v1/models", fresh, nil).wantStatus(200)

	// Deleting something else takes nothing from a grant.
	b.store("other", "anthropic", fakeAnthropicKey)
	b.cli("credential", "delete", "other")
	b.do("GET", "/v/openai/v1/models", fresh, nil).wantStatus(200)
}

func TestAGrantNeverReachesACapabilityThatTookADeletedOnesName(t *testing.T) {
	b := start(t)
	b.storeAt("shop", "shop.example.com", "/orders")
	old := b.token("shop/get")
	b.cli("capability", "delete", "shop/get")
	b.allowGet("shop/get", "shop.example.com", "/").wantStatus(201)
	fresh := b.token("shop/get")
	b.cli("capability", "update", "shop/get", "--methods", "GET", "POST")
	for _, a := range b.bothDoors(old, "shop/get", "GET", "/customers") {
		a.wantError(404, "capability_not_found")
	}
	equal(t, "what the old token is told it may do", b.me(old).get("capabilities.#").Int(), 0)
	b.up.sawNothing(t)
	b.do("GET", "/v/shop/customers", fresh, nil).wantStatus(200)
}

func TestNobodyIsAskedAboutACallThatALimitWouldRefuse(t *testing.T) {
	b := start(t)
	b.store("openai", "openai", openAIKey)
	mint := func(flags ...string) string {
		return strings.TrimSpace(b.cli(append([]string{"token", "mint", "--ask", "openai"}, flags...)...))
	}
	spent := mint("--max-requests", "0", "--rate", "1")
	for range 31 {
		b.listFiles(spent).wantError(402, "budget_exceeded")
	}
	b.listFiles(mint("--rate", "0")).wantError(429, "rate_limited")
	b.do("POST", "/v/openai/v1/chat/completions", mint("--budget", "0"), `{"model":"gpt-4o-mini","messages":[]}`).wantError(402, "budget_exceeded")
	b.postChat(mint("--model", "another")).wantError(403, "policy_violation")
	equal(t, "questions", len(b.audit("access.ask")), 0)
	lacks(t, b.operate("GET", "/api/notifications", nil).wantStatus(200).body, "call.held")

	// The one call that a limit has room for is asked about, and no second one while it waits.
	for _, limit := range []string{"--max-requests", "--rate"} {
		token := mint(limit, "1")
		first := b.holdUpload(token, "1")
		contains(t, b.listFiles(token).wantError(429, "rate_limited").body, "await approval")
		b.cli("grant", "approve", first.id)
		first.answer().wantStatus(200)
	}
	equal(t, "questions", len(b.audit("access.ask")), 2)
}

func TestACallWithAnEndedTokenIsOnRecord(t *testing.T) {
	b, _ := startService(t)
	token, grantID := b.mint(object{"capabilities": []string{"svc/all"}})
	b.cli("grant", "revoke", grantID)
	_, connect := b.connect(token, "svc.example.com:443")
	for _, a := range append(b.bothDoors(token, "svc/all", "GET", "/orders"), connect) {
		contains(t, b.cli("why", a.requestID()), grantID, "revoked")
	}
	b.do("GET", "/v/svc/orders", "avp_"+strings.Repeat("0", len(token)-4), nil).wantError(401, "token_invalid")
	equal(t, "lines", len(b.audit("call")), 3)
}

func TestChatGPTsFixedModelListPassesTheGate(t *testing.T) {
	d := newDeviceRig(t, "single", "openai")
	jwt := d.finish(d.approved("ann"))
	listed := d.relayModels(jwt).wantStatus(200)
	line := d.audit("call")[0]
	equal(t, "its line", line.Get("requestId").Str+" "+line.Get("decision").Str+" "+line.Get("path").Str, listed.requestID()+" allowed /v1/models")
	d.cli("pause", "read-only")
	d.relayModels(jwt).wantStatus(503)
	equal(t, "the second line", d.audit("call")[1].Get("decision").Str, "refused")
}

func TestNoRequestKeepsARevokedTokensTunnelOpen(t *testing.T) {
	b := startWithOpenAI(t)
	for _, request := range []string{"GET / HTTP/1.1\r\nHost: other.example.com", "OPTIONS * HTTP/1.1\r\nHost: api.openai.com"} {
		token, id := b.mint(object{"capabilities": []string{"openai"}})
		conn, _ := b.connect(token, "api.openai.com:443")
		inside := tls.Client(conn, &tls.Config{RootCAs: b.ownRoots(), ServerName: "api.openai.com"})
		equal(t, "handshake", inside.Handshake(), nil)
		b.cli("grant", "revoke", id)
		must(io.WriteString(inside, request+"\r\n\r\n"))
		answer, err := io.ReadAll(inside)
		equal(t, "the tunnel's end", err, nil)
		contains(t, string(answer), "token_invalid")
	}
}
