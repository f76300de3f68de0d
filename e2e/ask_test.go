package e2e

import (
	"strings"
	"testing"
)

// askingBroker has a key for OpenAI, and returns a token for openai/models alone.
func askingBroker(t *testing.T) (b *broker, token, grantID string) {
	b = start(t)
	b.store("openai", "openai", openAIKey)
	token, grantID = b.mint(object{"capabilities": []string{"openai/models"}})
	return b, token, grantID
}

func (b *broker) ask(token string, scopes ...string) answer {
	b.t.Helper()
	return b.do("POST", "/aivault/access-requests", token, object{"capabilities": scopes, "reason": "to upload the training set"})
}

func (b *broker) askForFiles(token string) (id string) {
	b.t.Helper()
	return b.ask(token, "openai/files").wantStatus(201).get("id").Str
}

func (b *broker) askStatus(token, id string) string {
	b.t.Helper()
	return b.do("GET", "/aivault/access-requests/"+id, token, nil).wantStatus(200).get("status").Str
}

func (b *broker) listFiles(token string) answer {
	b.t.Helper()
	return b.do("GET", "/v/openai/v1/files", token, nil)
}

func (b *broker) me(token string) answer {
	b.t.Helper()
	return b.do("GET", "/aivault/me", token, nil).wantStatus(200)
}

func TestAskApprovedForATime(t *testing.T) {
	b, token, _ := askingBroker(t)
	contains(t, b.listFiles(token).wantError(403, "policy_violation").get("hint").Str, "/aivault/access-requests", `["openai/files"]`)

	asked := b.ask(token, "openai/files").wantStatus(201)
	id := asked.get("id").Str
	equal(t, "status", asked.get("status").Str, "pending")
	contains(t, asked.get("approvalUrl").Str, "http://localhost:", "/access-requests/"+id)
	contains(t, b.cli("grant", "list"), id, "pending", "openai/files")
	contains(t, b.cli("grant", "show", id), "to upload the training set")
	b.listFiles(token).wantError(403, "policy_violation")
	equal(t, "--once with no held call", b.try("", "grant", "approve", id, "--once").status, 1)
	b.up.sawNothing(t)

	contains(t, b.cli("grant", "approve", id, "--ttl", "3s"), "Allowed openai/files until")
	b.listFiles(token).wantStatus(200)
	equal(t, "status", b.askStatus(token, id), "approved")
	equal(t, "listed with its end", b.me(token).get(`capabilities.#(id=="openai/files").until`).Exists(), true)
	b.listFiles(b.token("openai/models")).wantError(403, "policy_violation")

	eventually(t, "the allowance lapses", func() bool { return b.askStatus(token, id) == "expired" })
	b.listFiles(token).wantError(403, "policy_violation")
	lacks(t, b.me(token).body, "openai/files")
	b.do("GET", "/v/openai/v1/models", token, nil).wantStatus(200)
	equal(t, "records", len(b.audit("access.ask"))+len(b.audit("access.approve")), 2)
}

func TestAskDenied(t *testing.T) {
	b, token, _ := askingBroker(t)
	id := b.askForFiles(token)
	b.cli("grant", "deny", id)
	equal(t, "status", b.askStatus(token, id), "denied")
	b.operate("POST", "/api/access-requests/"+id+"/approve", nil).wantError(409, "conflict")
	b.listFiles(token).wantError(403, "policy_violation")
	b.up.sawNothing(t)
}

func TestAskOutlivesARestartButNotARevocation(t *testing.T) {
	b, token, grantID := askingBroker(t)
	id := b.askForFiles(token)
	b.operate("POST", "/api/access-requests/"+id+"/approve", nil).wantStatus(200)
	b.stop()
	b.start().listFiles(token).wantStatus(200)
	b.cli("grant", "revoke", id)
	b.listFiles(token).wantError(403, "policy_violation")

	id = b.askForFiles(token)
	b.cli("grant", "revoke", grantID)
	b.operate("POST", "/api/access-requests/"+id+"/approve", nil).wantError(409, "conflict")
}

func TestAskIsTheOwnersToDecide(t *testing.T) {
	b, token, _ := askingBroker(t)
	id := b.askForFiles(token)
	for _, path := range []string{"/api/access-requests/", "/aivault/access-requests/", "/grants/", "/access-requests/", "/consent/"} {
		if a := b.do("POST", path+id+"/approve", token, nil); a.StatusCode < 300 {
			t.Errorf("the caller's own token got %d from %s", a.StatusCode, path)
		}
	}
	b.do("POST", "/api/console-links", token, nil).wantStatus(401)
	b.do("POST", "/aivault/access-requests", token, object{"capabilities": []string{"openai/files"}, "status": "approved"}).wantError(400, "invalid_request")
	lacks(t, b.do("GET", "/access-requests/"+id, token, nil).body, "training set")

	b.do("GET", "/aivault/access-requests/"+id, b.token("openai/models"), nil).wantError(404, "not_found")
	b.do("GET", "/aivault/access-requests/"+id, "", nil).wantError(401, "token_invalid")
	b.do("POST", "/api/access-requests/"+id+"/approve", consolePerson(b, "ann@example.com", "ADMIN"), nil).wantError(404, "not_found")
	equal(t, "an app's route approves it", b.operate("POST", "/grants/"+id+"/approve", nil).StatusCode < 300, false)
	equal(t, "status", b.askStatus(token, id), "pending")
	b.listFiles(token).wantError(403, "policy_violation")
}

func TestAskKeepsTheGrantsLimitsAndAccount(t *testing.T) {
	b, _, _ := askingBroker(t)
	b.store("work", "openai", openAIKey+"-work")
	token, _ := b.mint(object{"capabilities": []string{"openai/models"}, "credential": "work", "limits": object{"maxRequests": 1}})
	b.cli("grant", "approve", b.askForFiles(token))
	b.listFiles(token).wantError(403, "policy_violation")
	b.do("GET", "/v/work/v1/files", token, nil).wantStatus(200)
	b.do("GET", "/v/work/v1/files", token, nil).wantError(402, "budget_exceeded")
}

func TestAskLimits(t *testing.T) {
	b, token, _ := askingBroker(t)
	b.ask(token).wantError(400, "invalid_request")
	b.ask(token, "openai/nothing").wantError(404, "capability_not_found")
	b.do("POST", "/aivault/access-requests", token, object{"capabilities": []string{"openai/files"}, "reason": strings.Repeat("a", 1025)}).wantError(400, "invalid_request")

	var id string
	for range 16 {
		id = b.askForFiles(token)
	}
	b.ask(token, "openai/files").wantError(429, "rate_limited")
	b.askForFiles(b.token("openai/models"))
	for _, bad := range []object{{"expiresInSeconds": 0}, {"expiresInSeconds": 1 << 62}, {"expiresInSeconds": 60, "once": true}} {
		b.operate("POST", "/api/access-requests/"+id+"/approve", bad).wantError(400, "invalid_request")
	}
	b.cli("grant", "deny", id)
	b.askForFiles(token)
}

func TestAskMeTellsWhatIsLeft(t *testing.T) {
	b, unlimited, _ := askingBroker(t)
	equal(t, "no budget", b.me(unlimited).get("remainingUsd").Raw, "null")
	b.do("GET", "/aivault/me", "", nil).wantError(401, "token_invalid")

	b.up.handle(fakeOpenAI)
	token, _ := b.mint(object{"capabilities": []string{"openai/chat"}, "ask": []string{"openai/files"}, "limits": object{"maxBudgetCents": 100, "maxRequests": 5}})
	me := b.me(token)
	equal(t, "capabilities", me.get("capabilities.#.id").Raw, `["openai/chat","openai/files"]`)
	equal(t, "held", me.get("capabilities.#(ask==true)#.id").Raw, `["openai/files"]`)
	contains(t, me.get("capabilities.0").Raw, "api.openai.com", "POST", "/v1/chat/completions")
	equal(t, "budget", me.get("remainingUsd").Float(), 1)
	lacks(t, me.body, token, openAIKey)

	b.do("POST", "/v/openai/v1/chat/completions", token, object{"model": "gpt-4o", "max_tokens": 2, "messages": []object{}}, "Content-Type", "application/json").wantStatus(200)
	me = b.me(token)
	equal(t, "calls left", me.get("remainingRequests").Int(), 4)
	equal(t, "less is left", me.get("remainingUsd").Float() < 1, true)
}
