package e2e

import (
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"testing"
)

func TestManualIsServedAndItsLinksLeadSomewhere(t *testing.T) {
	b := start(t)
	links := regexp.MustCompile(`(?:href|src)="([^":]*)"`)
	pages := map[string]answer{}
	var read func(path string) answer
	read = func(path string) answer {
		if page, ok := pages[path]; ok {
			return page
		}
		page := b.do("GET", path, "", nil)
		pages[path] = page
		if strings.HasPrefix(path, "/docs/files/") {
			return page
		}
		for _, m := range links.FindAllStringSubmatch(page.body, -1) {
			target, anchor, _ := strings.Cut(m[1], "#")
			if target == "" || target == "/" || strings.HasPrefix(target, "/console") {
				continue
			}
			if to := read(target); to.StatusCode >= 400 || anchor != "" && !strings.Contains(to.body, `id="`+anchor+`"`) {
				t.Errorf("%s links to %s, which is not there", path, m[1])
			}
		}
		return page
	}
	contains(t, read("/docs").wantStatus(200).body, `href="/docs/security"`)
	contains(t, read("/docs/api").body, "<table>")
	equal(t, "the example's type", read("/docs/files/examples/signin-app/index.html").Header.Get("Content-Type"), "text/plain; charset=utf-8")
	b.do("GET", "/docs/nothing", "", nil).wantStatus(404)
	for _, path := range []string{"/device", "/me", "/apps", "/cli-init"} { // sign-in is off
		b.do("GET", path, operatorToken, nil).wantStatus(404)
	}
}

// pagesBroker returns a relay in front of an OpenAI that lists one model.
func pagesBroker(t *testing.T, mode string, flags ...string) *broker {
	b := signinBroker(t, mode, flags...)
	b.up.handle(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/v1/models" && r.Header.Get("Authorization") == "Bearer "+openAIKey {
			fakeJSON(w, 200, `{"object":"list","data":[{"id":"gpt-4o-mini","object":"model","created":1,"owned_by":"openai"}]}`)
		} else {
			fakeOpenAI(w, r)
		}
	})
	return b
}

func (b *broker) postPage(path string, form url.Values, headers ...string) answer {
	b.t.Helper()
	return b.do("POST", path, "", form.Encode(), append(headers, "Content-Type", "application/x-www-form-urlencoded")...)
}

// codeAndStatus returns a new sign-in's code, and a function that polls its status.
func (b *broker) codeAndStatus(provider string, headers ...string) (code string, status func() string) {
	started := b.do("POST", "/auth/start", "", object{"provider": provider}, headers...).wantStatus(200)
	return started.get("userCode").Str, func() string {
		return b.do("GET", "/auth/poll/"+started.get("sessionId").Str, "", nil, headers...).get("status").Str
	}
}

func TestDevicePageEscapesRefusesAndLimitsGuessing(t *testing.T) {
	b := pagesBroker(t, "single", "--signin-name", "<b>Notes</b>")
	code, status := b.codeAndStatus("openai")
	page := b.postPage("/device", url.Values{"userCode": {strings.ToLower(code)}}).wantStatus(200)
	contains(t, page.body, "&lt;b&gt;Notes", `name="budgetUsd" min="0" step="any" value="5"`)
	lacks(t, page.body, "<b>Notes", "another address")

	b.postPage("/device", url.Values{"userCode": {code}, "apiKey": {openAIKey}}, "Origin", "https://other.example").wantStatus(403)
	for _, budget := range []string{"lots", "-1"} {
		lacks(t, b.postPage("/device", url.Values{"userCode": {code}, "apiKey": {openAIKey}, "budgetUsd": {budget}}).wantStatus(400).body, openAIKey)
	}
	contains(t, b.postPage("/device", url.Values{"userCode": {code}, "apiKey": {"sk-wrong"}, "budgetUsd": {"2"}}).wantStatus(400).body, "refused the key", `value="2"`)
	equal(t, "after refusals", status(), "pending")
	contains(t, b.postPage("/device", url.Values{"userCode": {code}, "apiKey": {openAIKey}, "decline": {""}}).wantStatus(200).body, "Declined")
	equal(t, "after declining", status(), "error")

	code, _ = b.codeAndStatus("openai")
	for range 10 {
		lacks(t, b.postPage("/device", url.Values{"userCode": {`"><i>`}}).wantStatus(404).body, "<i>")
	}
	b.postPage("/device", url.Values{"userCode": {code}}).wantStatus(429)
}

func TestDevicePageWarnsOfASignInFromAnotherAddress(t *testing.T) {
	b := pagesBroker(t, "single", "--allow-remote", "--trusted-proxy", "127.0.0.1/32")
	code, status := b.codeAndStatus("openai", "X-Forwarded-For", "192.0.2.1")
	form := url.Values{"userCode": {code}, "apiKey": {openAIKey}}
	page := b.postPage("/device", form, "X-Forwarded-For", "192.0.2.2").wantStatus(409)
	contains(t, page.body, "another address")
	equal(t, "before confirming", status(), "pending")
	for _, hidden := range deviceHidden.FindAllStringSubmatch(page.body, -1) {
		form.Set(hidden[1], hidden[2])
	}
	b.postPage("/device", form, "X-Forwarded-For", "192.0.2.2").wantStatus(200)
	equal(t, "after confirming", status(), "complete")
}

func TestMePageTakesTheUsersKeyAndNeverTheAppsJWT(t *testing.T) {
	b := pagesBroker(t, "single", "--signin-name", "<b>Notes</b>")
	jwt := b.signIn("openai", openAIKey)
	page := b.postPage("/me", url.Values{"apiKey": {openAIKey}}).wantStatus(200)
	contains(t, page.body, "&lt;b&gt;Notes", "of $5.00")
	lacks(t, page.body, openAIKey)
	manageKey := deviceHidden.FindStringSubmatch(page.body)[2]
	grantID, _, _ := strings.Cut(manageKey, ".")

	for _, key := range []string{jwt, grantID} {
		form := url.Values{"manageKey": {key}, "apiKey": {key}, "do": {"budget"}, "budgetUsd": {"99"}}
		lacks(t, b.postPage("/me", form, "Authorization", "Bearer "+jwt).wantStatus(404).body, "Notes")
	}
	revoke := url.Values{"manageKey": {manageKey}, "do": {"revoke"}}
	b.postPage("/me", revoke, "Origin", "https://other.example").wantStatus(403)
	contains(t, b.postPage("/me", url.Values{"manageKey": {manageKey}}).body, "of $5.00")
	b.postPage("/me", revoke).wantStatus(200)
	b.do("GET", "/auth/whoami", jwt, nil).wantStatus(401)
}
