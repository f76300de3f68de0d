package e2e

import (
	"context"
	"io"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/tidwall/gjson"
)

// holdingBroker returns a token for all of OpenAI whose calls of openai/files wait for the owner.
func holdingBroker(t *testing.T, flags ...string) (b *broker, token, grantID string) {
	b = start(t, flags...)
	b.store("openai", "openai", openAIKey)
	minted := gjson.Parse(b.cli("token", "mint", "-c", "openai", "--ask", "openai/files", "--json"))
	return b, minted.Get("token").Str, minted.Get("grantId").Str
}

// heldCall is a call that waits for the owner, as the access request id.
type heldCall struct {
	id     string
	shown  gjson.Result
	answer func() answer
	leave  func()
}

// hold sends a request, and returns once the owner can see it.
func (b *broker) hold(r *http.Request) heldCall {
	b.t.Helper()
	before := len(b.audit("access.ask"))
	ctx, leave := context.WithCancel(r.Context())
	answered := make(chan answer, 1)
	go func() {
		resp, err := b.client.Do(r.WithContext(ctx))
		if err != nil {
			answered <- answer{b.t, &http.Response{}, err.Error()}
			return
		}
		defer resp.Body.Close()
		text, _ := io.ReadAll(resp.Body)
		answered <- answer{b.t, resp, string(text)}
	}()
	var asks []gjson.Result
	eventually(b.t, "the call is held", func() bool {
		ended := len(answered) > 0
		if asks = b.audit("access.ask"); ended && len(asks) == before {
			b.t.Fatalf("the call was not held: %s", (<-answered).body)
		}
		return len(asks) > before
	})
	id := asks[before].Get("detail.accessRequest").Str
	return heldCall{id, b.operate("GET", "/api/grants/"+id, nil).wantStatus(200).get("ask.call"), func() answer { return <-answered }, leave}
}

func (b *broker) holdUpload(token, body string) heldCall {
	b.t.Helper()
	return b.hold(b.request("POST", "/v/openai/v1/files?purpose=batch", token, body, "Content-Type", "application/json"))
}

func TestHeldCallAllowedOnce(t *testing.T) {
	b, token, _ := holdingBroker(t)
	first, second := b.holdUpload(token, `{"n":1}`), b.holdUpload(token, `{"n":2}`)
	contains(t, b.cli("grant", "list"), first.id, "POST api.openai.com/v1/files?purpose=batch")
	shown := b.cli("grant", "show", first.id)
	contains(t, shown, `{"n":1}`, "Content-Type: application/json")
	lacks(t, shown+first.shown.Raw, token, openAIKey)
	b.do("POST", "/api/access-requests/"+first.id+"/approve", token, nil).wantStatus(401)
	b.up.sawNothing(t)
	b.do("GET", "/v/openai/v1/models", token, nil).wantStatus(200)

	contains(t, b.cli("grant", "approve", first.id, "--once"), "once")
	first.answer().wantStatus(200)
	equal(t, "sent", b.up.last(t).RequestURI+string(b.up.last(t).body), `/v1/files?purpose=batch{"n":1}`)
	b.operate("POST", "/api/access-requests/"+first.id+"/approve", nil).wantError(409, "conflict")

	again := b.holdUpload(token, `{"n":1}`)
	for _, call := range []heldCall{second, again} {
		b.cli("grant", "deny", call.id)
		contains(t, call.answer().wantError(403, "policy_violation").body, "refused")
	}
	equal(t, "calls sent", len(b.up.seen()), 2)
	lacks(t, b.operate("GET", "/api/audit", nil).body, `{\"n\":1}`)
}

func TestHeldCallAllowedForATime(t *testing.T) {
	b, token, _ := holdingBroker(t)
	first, second := b.holdUpload(token, "1"), b.holdUpload(token, "2")
	b.cli("grant", "approve", first.id, "--ttl", "3s")
	b.listFiles(token).wantStatus(200)
	first.answer().wantStatus(200)
	second.answer().wantStatus(200)
	lacks(t, b.cli("grant", "list"), "pending")
	eventually(t, "the time is over", func() bool { return b.askStatus(token, first.id) == "expired" })
	b.holdUpload(token, "3")
	equal(t, "calls sent", len(b.up.seen()), 3)
}

func TestHeldCallsOfAnotherAccountStayHeld(t *testing.T) {
	b, token, _ := holdingBroker(t)
	b.store("work", "openai", openAIKey+"-work")
	b.cli("grant", "approve", b.holdUpload(token, "1").id, "--ttl", "1d")
	other := b.hold(b.request("GET", "/v/work/v1/files", token, nil))
	b.cli("grant", "approve", other.id)
	other.answer().wantStatus(200)
}

func TestHeldCallWithNoAnswer(t *testing.T) {
	b, token, _ := holdingBroker(t, "--ask-timeout", "300ms")
	call := b.holdUpload(token, "1")
	contains(t, call.answer().wantError(403, "policy_violation").body, "--ask-timeout")
	b.operate("POST", "/api/access-requests/"+call.id+"/approve", nil).wantError(409, "conflict")
	b.up.sawNothing(t)
}

func TestHeldCallWaitsLongerThanTheOtherTimeouts(t *testing.T) {
	b, token, _ := holdingBroker(t, "--ask-timeout", "2500ms", "--upstream-timeout", "1s", "--client-timeout", "1s")
	contains(t, b.holdUpload(token, "1").answer().wantError(403, "policy_violation").body, "--ask-timeout")
}

func TestHeldCallSendsWhatWasShown(t *testing.T) {
	b, _, _ := holdingBroker(t)
	original := "\x1b[2J" + strings.Repeat("what was shown ", 1000)
	path := b.write("work/upload.txt", original)
	token, _ := b.mint(object{"ask": []string{"openai/files"}, "workDir": b.home + "/work"})
	call := b.hold(b.request("POST", "/aivault/proxy", token, object{"capability": "openai/files", "request": object{"method": "POST", "path": "/v1/files", "bodyFilePath": path}}))
	equal(t, "shown", call.shown.Get("body").Str, original[:2048])
	equal(t, "marked as cut", call.shown.Get("cut").Bool(), true)
	equal(t, "size", int(call.shown.Get("bytes").Int()), len(original))
	lacks(t, b.cli("grant", "show", call.id), "\x1b")

	equal(t, "change the file", os.WriteFile(path, []byte(strings.ToUpper(original)), 0o600), nil)
	b.cli("grant", "approve", call.id)
	call.answer().wantStatus(200)
	equal(t, "sent as shown", string(b.up.last(t).body) == original, true)
}

func TestHeldCallEndsWithItsGrantOrCaller(t *testing.T) {
	b, token, grantID := holdingBroker(t)
	left, revoked := b.holdUpload(token, "1"), b.holdUpload(token, "2")
	left.leave()
	eventually(t, "the request is withdrawn", func() bool { return b.askStatus(token, left.id) != "pending" })
	b.cli("grant", "revoke", grantID)
	revoked.answer().wantError(401, "token_invalid")
	for _, call := range []heldCall{left, revoked} {
		b.operate("POST", "/api/access-requests/"+call.id+"/approve", nil).wantError(409, "conflict")
	}
	lacks(t, b.cli("grant", "list"), "pending")
	b.up.sawNothing(t)
}

func TestHeldCallIsNotSentWithADeletedCredential(t *testing.T) {
	b, token, _ := holdingBroker(t)
	call := b.holdUpload(token, "1")
	b.operate("DELETE", "/aivault/credentials/openai", nil)
	b.operate("POST", "/api/access-requests/"+call.id+"/approve", nil)
	call.answer().wantError(404, "credential_not_found")
	b.up.sawNothing(t)
}

func TestHeldCallsAreLimited(t *testing.T) {
	b, token, _ := holdingBroker(t)
	for range 16 {
		b.holdUpload(token, "1")
	}
	b.listFiles(token).wantError(429, "rate_limited")
	b.up.sawNothing(t)
}

func TestHeldCallInAnotherSpellingIsStillHeld(t *testing.T) {
	b := start(t)
	b.store("openai", "openai", openAIKey)
	b.cli("capability", "create", "openai/all", "--provider", "openai", "--methods", "GET", "--paths", "/")
	token := strings.TrimSpace(b.cli("token", "mint", "-c", "openai/all", "--ask", "openai/files"))
	for _, path := range []string{"/v1/%66iles", "/v1/Files/a"} {
		b.hold(b.request("GET", "/v/openai"+path, token, nil)).leave()
	}
	b.up.sawNothing(t)
}

func TestHeldCallLosesARevokedAllowanceWhileItsBodyArrives(t *testing.T) {
	b, token, _ := holdingBroker(t)
	first := b.holdUpload(token, "1")
	b.cli("grant", "approve", first.id, "--ttl", "1h")
	first.answer().wantStatus(200)
	body, more := io.Pipe()
	defer more.Close()
	r := b.request("POST", "/v/openai/v1/files", token, nil)
	r.Body, r.GetBody, r.ContentLength = body, nil, 1<<20
	go func() {
		_, _ = more.Write(make([]byte, 512<<10))
		b.cli("grant", "revoke", first.id)
	}()
	resp := b.open(r)
	equal(t, "status", resp.StatusCode, 403)
}
