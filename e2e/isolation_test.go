package e2e

import (
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

var bearer = object{"type": "header"}

func TestAWorkingFolderCannotBePointedElsewhereLater(t *testing.T) {
	t.Parallel()
	outside := must(os.MkdirTemp("/var/tmp", "keyvalet"))
	defer os.RemoveAll(outside)
	b := newBroker(t, newUpstream(t)).start()
	b.custom("api", bearer, openAIKey)
	project := filepath.Dir(b.write("project/notes.txt", "notes"))
	token, _ := b.mint(object{"capabilities": []string{"api/all"}, "workDir": project})
	send := func() answer {
		return b.envelope(token, "api/all", object{"method": "POST", "path": "/", "bodyFilePath": "notes.txt"})
	}
	send().wantStatus(200)
	equal(t, "file on record", b.audit("call")[0].Get("files.0").Str, filepath.Join(project, "notes.txt"))
	must(0, os.WriteFile(filepath.Join(outside, "notes.txt"), []byte("private"), 0o600))
	must(0, os.RemoveAll(project))
	must(0, os.Symlink(outside, project))
	send().wantError(403, "policy_violation")
}

func TestACopyOfTheMasterKeyIsNeverSent(t *testing.T) {
	b := start(t)
	token := b.custom("api", bearer, openAIKey)
	file := b.write("new.key", strings.Repeat("ab", 32)+"\n")
	b.env = append(b.env, "KEYVALET_NEW_MASTER_KEY_FILE="+file)
	b.cli("key", "rotate")
	b.envelope(token, "api/all", object{"method": "POST", "path": "/", "bodyFilePath": file}).wantError(403, "policy_violation")
	b.up.sawNothing(t)
}

func TestATokenDeepInThePathIsNotSentOn(t *testing.T) {
	b := start(t)
	token := b.custom("api", bearer, openAIKey)
	a := b.do("GET", "/v/api/a/"+token, "", nil).wantError(403, "policy_violation")
	b.up.sawNothing(t)
	lacks(t, a.body+b.audit("call")[0].Raw, token)
}

func TestAnUpstreamCannotWriteTheKeyIntoTheLog(t *testing.T) {
	t.Parallel()
	b := newBroker(t, newUpstream(t, onlyHTTP1)).start()
	token := b.custom("api", bearer, openAIKey)
	b.up.handle(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		conn, _, _ := http.NewResponseController(w).Hijack()
		defer conn.Close()
		fmt.Fprintf(conn, "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n%s", r.Header.Get("Authorization"))
		_, _ = io.Copy(io.Discard, conn)
	})
	b.do("GET", "/v/api/", token, nil).wantStatus(200)
	b.do("POST", "/v/api/", token, strings.Repeat("x", 64<<10)).wantStatus(200) // too large to go around http.Transport, which logs
	eventually(t, "the stray bytes are logged", func() bool { return strings.Contains(b.log(), "Unsolicited") })
	lacks(t, b.log(), openAIKey)
}

func TestNarrowingACapabilityCutsItsCallsUnderWay(t *testing.T) {
	b := start(t)
	token := b.custom("api", bearer, openAIKey)
	fakeSlowStream(t, b.up)
	resp := b.open(b.request("GET", "/v/api/stream", token, nil))
	b.cli("capability", "update", "api/all", "--paths", "/other")
	if _, err := io.ReadAll(resp.Body); err == nil {
		t.Error("the stream ended as if it were complete")
	}
	contains(t, b.audit("result")[0].Raw, "no longer covers the call")
}

func TestALoginCannotCarryAStoredClientToAnotherEndpoint(t *testing.T) {
	b := start(t)
	b.up.handle(func(w http.ResponseWriter, _ *http.Request) {
		fakeJSON(w, 200, `{"access_token":"access","refresh_token":"refresh"}`)
	})
	auth := object{"type": "oauth2", "authorizationEndpoint": "https://id.example.com/auth", "tokenEndpoint": "https://id.example.com/token"}
	b.custom("api", auth, object{"clientId": "id", "clientSecret": "stored-secret", "refreshToken": "old"})
	begun := b.operate("POST", "/api/logins", object{"id": "api", "redirectUri": "http://127.0.0.1:1/"}).wantStatus(201)
	auth["tokenEndpoint"] = "https://other.example.com/token"
	b.operate("PATCH", "/aivault/credentials/api", object{"auth": auth, "secret": object{"clientId": "x", "refreshToken": "x"}}).wantStatus(200)
	state := must(url.Parse(begun.get("url").Str)).Query().Get("state")
	b.operate("POST", "/api/logins/"+begun.get("loginId").Str+"/finish", object{"code": "c", "state": state}).wantError(409, "conflict")
}

func TestSomeoneElsesLinkDoesNotLogABrowserInUnasked(t *testing.T) {
	b := start(t)
	b.cli("user", "create", "a@example.com")
	_, secret, _ := strings.Cut(consoleLink(b, strings.TrimSpace(b.cli("user", "token", "a@example.com"))), "#")
	post := func(form string) answer {
		return b.do("POST", "/login/link", "", form, "Content-Type", "application/x-www-form-urlencoded").wantStatus(200)
	}
	asked := post("secret=" + secret)
	contains(t, asked.body, "Log in as a@example.com")
	equal(t, "cookie before the click", asked.Header.Get("Set-Cookie"), "")
	contains(t, post("as=a@example.com&secret="+secret).Header.Get("Set-Cookie"), "keyvalet_session=avu_")
}

func TestAnAppsSecretStaysOutOfTheLogEvenIfItQuotesIt(t *testing.T) {
	b := start(t)
	ask := func(text string) string {
		scope := object{"provider": "openai", "models": []string{}, "capabilities": []string{"chat"}}
		return b.do("POST", "/grant-requests", "", object{"appName": text, "appUrl": "https://example.com", "reason": text, "scope": scope}).wantStatus(201).get("grant.id").Str
	}
	whole := ask("first")
	ask(whole)
	_, secret, _ := strings.Cut(whole, ".")
	lacks(t, b.cli("audit", "export"), secret)
}
