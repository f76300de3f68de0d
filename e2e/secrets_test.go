package e2e

import (
	"net/http"
	"testing"
)

const gatewayValue, rotatedValue = "gateway-value-0123456789", "rotated-value-0123456789"

func TestOperatorSecretsRotateAndNeverShowTheirValue(t *testing.T) {
	b := start(t)
	made := b.operate("POST", "/aivault/secrets", object{"name": "GATEWAY", "value": gatewayValue, "aliases": []string{"gw"}}).wantStatus(201)
	path := "/aivault/secrets/" + made.get("id").Str
	shown := made.body + b.cli("secret", "rotate", "gw", "--value", rotatedValue) + b.cli("secret", "update", "GATEWAY", "--name", "EDGE") + b.cli("secret", "list")
	now := b.operate("GET", path, nil).wantStatus(200)
	equal(t, "name, version and history", now.get(`[name,valueVersion,versions.#.version]`).Raw, `["EDGE",2,[1,2]]`)
	b.operate("PATCH", path, object{"value": "x"}).wantError(400, "invalid_request")

	b.cli("secret", "delete", "EDGE")
	equal(t, "the record stays", b.operate("GET", path, nil).get("revokedAtMs").Int() > 0, true)
	b.operate("POST", path+"/rotate", object{"value": "x"}).wantError(409, "conflict")
	b.cli("secret", "create", "EDGE", "--value", "anew")
	shown += now.body + b.cli("audit", "export") + b.log()
	shown += b.databaseBytes()
	contains(t, shown, "secret.create", "secret.rotate", "secret.update", "secret.revoke")
	lacks(t, shown, gatewayValue, rotatedValue)
}

func TestAnOperatorSecretsNameIsUniqueInItsScope(t *testing.T) {
	b := start(t)
	create := func(in object) answer {
		in["value"] = gatewayValue
		return b.operate("POST", "/aivault/secrets", in)
	}
	create(object{"name": "BOT"}).wantStatus(201)
	create(object{"name": "other", "aliases": []string{"BOT"}}).wantError(409, "conflict")
	create(object{"name": "BOT", "groupId": "dev"}).wantError(400, "invalid_request")
	create(object{"name": "BOT", "workspaceId": "w", "groupId": "dev"}).wantStatus(201)
	b.operate("GET", "/aivault/secrets/BOT", nil).wantError(409, "conflict")
}

func TestASystemManagedSecretCanBeRotatedAndRevokedButNotEdited(t *testing.T) {
	b := start(t)
	b.cli("secret", "create", "BOT", "--system-managed", "--value", gatewayValue)
	b.operate("PATCH", "/aivault/secrets/BOT", object{"name": "MINE"}).wantError(403, "policy_violation")
	b.operate("POST", "/aivault/secrets/BOT/rotate", object{"value": rotatedValue}).wantStatus(200)
	b.operate("DELETE", "/aivault/secrets/BOT", nil).wantStatus(200)
}

func TestAProxyTokenCannotTouchOperatorSecrets(t *testing.T) {
	b, token := startOpenAI(t)
	b.cli("secret", "create", "BOT", "--value", gatewayValue)
	for _, route := range [][2]string{{"POST", ""}, {"GET", ""}, {"GET", "/BOT"}, {"PATCH", "/BOT"}, {"DELETE", "/BOT"}, {"POST", "/BOT/rotate"}} {
		b.do(route[0], "/aivault/secrets"+route[1], token, object{"value": "x"}).wantError(401, "token_invalid")
	}
	equal(t, "versions", b.operate("GET", "/aivault/secrets", nil).get("#.valueVersion").Raw, "[1]")
}

func TestCredentialTestSaysWhetherTheKeyWorks(t *testing.T) {
	b := start(t)
	b.up.handle(func(w http.ResponseWriter, r *http.Request) {
		if r.Method != "GET" || r.Header.Get("Authorization") != "Bearer "+openAIKey {
			w.WriteHeader(401)
		}
	})
	b.store("good", "openai", openAIKey)
	b.store("bad", "openai", "sk-wrong-0123")
	b.custom("api", bearer, openAIKey)
	contains(t, b.cli("credential", "test", "good"), "the key works", "/v1/models")
	contains(t, b.cli("credential", "test", "api", "--path", "/me"), "the key works")
	for id, want := range map[string]string{"bad": "the provider refused the key", "api": "--path"} {
		o := b.try("", "credential", "test", id)
		equal(t, "status", o.status, 1)
		contains(t, o.stderr, want)
	}
	equal(t, "calls on record", len(b.audit("call")), 3)
	equal(t, "live grants left beside the custom one's", b.operate("GET", "/api/grants?live=true", nil).get("#").Int(), 1)
}
