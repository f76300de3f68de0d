package e2e

import (
	"bufio"
	"io"
	"maps"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/tidwall/gjson"
)

// askingApp is an app that has asked for a grant. whole is PUBLIC.SECRET.
type askingApp struct {
	*broker
	asked     answer
	whole, id string
}

// appRequest asks for chat with any model of OpenAI's, but for what changes says.
func appRequest(changes object) object {
	scope := object{"provider": "openai", "models": []string{}, "capabilities": []string{"chat"}}
	maps.Copy(scope, changes)
	return object{"appName": "Notes", "appUrl": "https://notes.example.com", "reason": "To sum up", "scope": scope, "unknown": 1}
}

func (b *broker) appAsks(scope object, headers ...string) askingApp {
	b.t.Helper()
	a := b.do("POST", "/grant-requests", "", appRequest(scope), headers...).wantStatus(201)
	id, _, _ := strings.Cut(a.get("grant.id").Str, ".")
	return askingApp{b, a, a.get("grant.id").Str, id}
}

func (a askingApp) decide(action string, body any) answer {
	a.t.Helper()
	return a.operate("POST", "/grants/"+a.id+"/"+action, body)
}

func (a askingApp) approved() askingApp {
	a.t.Helper()
	a.decide("approve", nil).wantStatus(200)
	return a
}

func (a askingApp) issue(headers ...string) answer {
	a.t.Helper()
	return a.do("POST", "/tokens", "", object{"grantId": a.whole}, headers...)
}

func (a askingApp) newToken(headers ...string) string {
	a.t.Helper()
	return a.issue(headers...).wantStatus(201).get("token").Str
}

func (a askingApp) polled() answer {
	a.t.Helper()
	return a.do("GET", "/grants/"+a.whole, "", nil).wantStatus(200)
}

const appHello = `{"model":"flat","max_tokens":1000,"messages":[{"role":"user","content":"Hi"}]}`

func (b *broker) appChat(token string, headers ...string) answer {
	b.t.Helper()
	return b.do("POST", "/proxy/chat", token, appHello, headers...)
}

// wantText checks for an error in the form that apps expect.
func (a answer) wantText(status int, text string) answer {
	a.t.Helper()
	equal(a.t, "the error's text", a.wantStatus(status).get("error").Str, text)
	return a
}

func startForApps(t *testing.T) *broker {
	return start(t).sellModels(paidModel{input: 12, output: 1000})
}

func TestConsentRoutesKeepTheirWireFormat(t *testing.T) {
	b := startForApps(t)
	equal(t, "health", b.do("GET", "/health", "", nil).get("[status,service]").Raw, `["ok","aipassport-broker"]`)
	equal(t, "no grants", strings.TrimSpace(b.operate("GET", "/grants", nil).body), "[]")
	a := b.appAsks(object{"maxRequests": 5})
	equal(t, "the request", a.asked.get("grantRequest.[appName,appUrl,reason,scope.maxRequests]").Raw, `["Notes","https://notes.example.com","To sum up",5]`)
	equal(t, "the grant", a.asked.get("grant.[status,version,usageCount,usageBudgetCents,scope.models]").Raw, `["pending","1",0,0,[]]`)
	equal(t, "the request's id", a.asked.get("grant.requestId").Str, a.asked.get("grantRequest.id").Str)
	equal(t, "the approval address", path.Base(a.asked.get("approvalUrl").Str), a.id)
	lacks(t, a.asked.body, "null", "unknown", "approvedAt", "revokedAt", "rateLimit")

	a.issue().wantText(400, "Grant is 'pending', must be 'approved'")
	approved := a.decide("approve", `{"expiresInSeconds":null}`).wantStatus(200)
	a.decide("approve", nil).wantText(400, "Grant is 'approved', must be 'pending'")
	a.decide("deny", nil).wantText(400, "Grant is 'approved', must be 'pending'")
	issued := a.issue().wantStatus(201)
	equal(t, "the token's grant", issued.get("grantId").Str, a.id)
	inspected := b.do("GET", "/tokens/"+issued.get("token").Str+"/inspect", "", nil).wantStatus(200)
	equal(t, "inspection", inspected.get("[valid,grant.@keys]").Raw, `[true,["id","appName","appUrl","scope","status","createdAt","expiresAt","usageCount"]]`)
	revoked := a.decide("revoke", nil).wantStatus(200)
	a.decide("revoke", nil).wantStatus(200)
	a.issue().wantText(400, "Grant is 'revoked', must be 'approved'")
	for _, stamp := range slices.Concat(approved.get("[createdAt,approvedAt,expiresAt]").Array(), issued.get("[issuedAt,expiresAt]").Array(), []gjson.Result{revoked.get("revokedAt")}) {
		equal(t, "the form of "+stamp.Raw, regexp.MustCompile(`^[\d-]{10}T[\d:]{8}\.\d{3}Z$`).MatchString(stamp.Str), true)
	}

	denied, withdrawn := b.appAsks(nil), b.appAsks(nil)
	b.operate("POST", "/grants/"+denied.whole+"/deny", nil).wantStatus(200)
	denied.issue().wantText(400, "Grant is 'denied', must be 'approved'")
	withdrawn.decide("revoke", nil).wantStatus(200)
	b.token("openai/chat")
	equal(t, "the list", b.operate("GET", "/grants", nil).get("#.status").Raw, `["revoked","denied","revoked"]`)

	b.operate("GET", "/grants/none", nil).wantText(404, "Grant not found")
	b.do("POST", "/tokens", "", object{"grantId": "none"}).wantText(404, "Grant not found")
	b.do("POST", "/tokens", "", nil).wantText(400, "Validation failed")
	for _, action := range []string{"approve", "deny", "revoke"} {
		b.operate("POST", "/grants/none/"+action, nil).wantText(404, "Grant none not found")
	}
}

func TestConsentNamesTheFieldsOfABadRequest(t *testing.T) {
	b := startForApps(t)
	empty := b.do("POST", "/grant-requests", "", nil).wantText(400, "Validation failed")
	equal(t, "details", empty.get("details.[formErrors,fieldErrors.@keys]").Raw, `[[],["appName","appUrl","reason","scope"]]`)
	for _, scope := range []object{{"provider": "x"}, {"models": nil}, {"capabilities": []string{"x"}}, {"maxRequests": -1}, {"rateLimit": 1.5}, {"maxBudgetCents": nil}} {
		equal(t, "fields", b.do("POST", "/grant-requests", "", appRequest(scope)).wantStatus(400).get("details.fieldErrors.@keys").Raw, `["scope"]`)
	}
	b.do("POST", "/grant-requests", "", "{").wantStatus(400)
	b.do("POST", "/grant-requests", "", object{"reason": strings.Repeat("x", 101<<10)}).wantStatus(413)
	b.appAsks(object{"maxRequests": 0, "maxBudgetCents": 0, "rateLimit": 0, "capabilities": []string{}}).approved()
	b.appAsks(object{"maxBudgetCents": 1_000_000_000}).approved()
}

func TestConsentIsTheOwnersToGiveAndTheSecretIsShownOnce(t *testing.T) {
	b := startForApps(t)
	a, waiting := b.appAsks(nil).approved(), b.appAsks(nil)
	token := a.newToken()
	for _, as := range []string{"", token, waiting.whole, b.token("openai/chat")} {
		b.do("GET", "/grants", as, nil).wantStatus(401)
		for _, action := range []string{"approve", "deny", "revoke"} {
			b.do("POST", "/grants/"+waiting.whole+"/"+action, as, nil).wantStatus(401)
		}
	}
	secret := strings.TrimPrefix(a.whole, a.id+".")
	for _, id := range []string{a.id, a.id + ".", waiting.id + "." + secret} {
		b.do("POST", "/tokens", "", object{"grantId": id}).wantText(404, "Grant not found")
		b.do("GET", "/grants/"+id, "", nil).wantText(404, "Grant not found")
	}
	b.appChat(token).wantStatus(200)
	equal(t, "times that the first answer has the secret", strings.Count(a.asked.body, secret), 1)
	shown := []string{
		a.polled().body, a.issue().body, b.do("GET", "/tokens/"+token+"/inspect", "", nil).body, b.operate("GET", "/grants", nil).body,
		b.operate("POST", "/grants/"+a.whole+"/revoke", nil).body, b.cli("grant", "show", a.id), b.operate("GET", "/api/audit", nil).body, b.log(),
	}
	for _, event := range []string{"grant.request", "grant.approve", "token.issue", "grant.revoke"} {
		equal(t, "records of "+event, len(b.audit(event)) > 0, true)
	}
	b.stop()
	for _, file := range must(filepath.Glob(b.dir + "/*")) {
		stored, _ := os.ReadFile(file)
		shown = append(shown, string(stored))
	}
	for i, text := range shown {
		if strings.Contains(text, secret) || strings.Contains(text, token) {
			t.Errorf("text %d has the grant's secret or a token", i)
		}
	}
}

func TestConsentApprovalNarrowsAndNeverWidens(t *testing.T) {
	b := startForApps(t)
	a := b.appAsks(object{"models": []string{"flat", "priced"}, "maxBudgetCents": 500, "maxRequests": 9, "rateLimit": 9})
	for _, wider := range []object{
		{"models": []string{"other"}}, {"models": []string{"*"}}, {"maxBudgetCents": 501}, {"maxRequests": 10}, {"rateLimit": 10}, {"maxRequests": -1},
		{"capabilities": []string{"images"}}, {"expiresInSeconds": 0}, {"expiresInSeconds": "60"}, {"expiresInSeconds": 1e9},
	} {
		a.decide("approve", wider).wantStatus(400)
	}
	a.decide("approve", object{"credential": "none"}).wantStatus(404)
	equal(t, "after the refusals", a.polled().get("[status,scope.maxRequests]").Raw, `["pending",9]`)
	b.cli("grant", "approve", a.id, "--budget", "1", "--max-requests", "2", "--rate", "3", "--model", "priced", "--ttl", "2m")
	g := a.polled()
	equal(t, "the scope", g.get("scope.[models,maxBudgetCents,maxRequests,rateLimit]").Raw, `[["priced"],100,2,3]`)
	equal(t, "the lifetime", g.get("expiresAt").Time().Sub(g.get("approvedAt").Time()).Seconds(), 120)
	equal(t, "the token's end", a.issue().get("expiresAt").Str, g.get("expiresAt").Str)
	b.appChat(a.newToken()).wantStatus(403)
	other := b.appAsks(nil)
	b.cli("grant", "deny", other.id)
	equal(t, "status", other.polled().get("status").Str, "denied")
}

func TestConsentAskingIsRateLimited(t *testing.T) {
	b := start(t)
	for range 60 {
		b.appAsks(nil)
	}
	refused := b.do("POST", "/grant-requests", "", appRequest(nil), "X-Forwarded-For", "203.0.113.7").wantStatus(429)
	equal(t, "Retry-After is set", refused.Header.Get("Retry-After") != "", true)
}

func TestConsentRoutesForAppsAreOpenToOtherSitesAndTheOwnersAreNot(t *testing.T) {
	b := startForApps(t)
	const origin, allow = "https://notes.example.com", "Access-Control-Allow-Origin"
	site := []string{"Origin", origin, "Sec-Fetch-Site", "cross-site"}
	preflight := append([]string{"Access-Control-Request-Method", "POST", "Access-Control-Request-Headers", "authorization,dpop"}, site...)
	a := b.appAsks(nil, site...).approved()
	for _, route := range []string{"/grant-requests", "/grants/" + a.whole, "/tokens", "/proxy/chat", "/v/openai/v1/chat/completions"} {
		got := b.do("OPTIONS", route, "", nil, preflight...).wantStatus(204).Header
		equal(t, route, got.Get(allow)+" "+got.Get("Access-Control-Allow-Headers")+got.Get("Access-Control-Allow-Credentials"), "* authorization,dpop")
	}
	token := a.newToken(site...)
	for _, got := range []answer{
		a.asked, a.polled(), b.appChat(token, site...).wantStatus(200), b.appChat("bad", site...).wantStatus(401),
		b.do("POST", "/v/openai/v1/chat/completions", token, appHello, site...).wantStatus(200),
		b.do("POST", "/v/openai/v1/chat/completions", token+"x", appHello, site...).wantStatus(401),
	} {
		equal(t, allow+" with "+got.body, strings.Join(got.Header.Values(allow), ","), "*")
	}
	for _, route := range []string{"/grants", "/grants/" + a.id + "/approve"} {
		equal(t, route, b.do("OPTIONS", route, "", nil, preflight...).Header.Get(allow), "")
	}
	equal(t, "the owner's view", b.do("GET", "/grants/"+a.id, operatorToken, nil, site...).Header.Get(allow), "")
}

func TestConsentExampleAppAsksAndChats(t *testing.T) {
	b := start(t)
	b.store("openai", "openai", openAIKey)
	b.up.handle(fakeOpenAI)
	program := filepath.Join(t.TempDir(), "consent-app")
	if out, err := exec.Command("go", "build", "-o", program, "../examples/consent-app").CombinedOutput(); err != nil {
		t.Fatalf("build: %v\n%s", err, out)
	}
	app := exec.CommandContext(t.Context(), program, "-broker", b.url, "Hi")
	app.Stderr = t.Output()
	out := bufio.NewReader(must(app.StdoutPipe()))
	equal(t, "start", app.Start(), nil)
	b.cli("grant", "approve", path.Base(strings.TrimSpace(must(out.ReadString('\n')))))
	equal(t, "the answer", string(must(io.ReadAll(out))), fakeReply+"\n")
	equal(t, "exit", app.Wait(), nil)
}
