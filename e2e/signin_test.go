package e2e

import (
	"html"
	"net/url"
	"regexp"
	"strings"
	"testing"
)

// signinBroker returns a running broker whose sign-in mode is single or apps, in a parallel test.
func signinBroker(t *testing.T, mode string, flags ...string) *broker {
	t.Helper()
	return start(t, append([]string{"--signin", mode}, flags...)...)
}

// signIn pastes a key and returns the JWT. The headers go with the app's requests, and name the app.
func (b *broker) signIn(provider, key string, headers ...string) (jwt string) {
	b.t.Helper()
	return b.signInWith(provider, url.Values{"apiKey": {key}}, headers...)
}

// signInWith is signIn with the form's fields, such as budgetUsd.
func (b *broker) signInWith(provider string, fields url.Values, headers ...string) (jwt string) {
	b.t.Helper()
	started := b.do("POST", "/auth/start", "", object{"provider": provider}, headers...).wantStatus(200)
	page := b.submitDevice(started.get("userCode").Str, fields)
	poll := b.do("GET", "/auth/poll/"+started.get("sessionId").Str, "", nil, headers...).wantStatus(200)
	if poll.get("status").Str != "complete" {
		b.t.Fatalf("the poll says %s after the page said %d:\n%s", poll.body, page.StatusCode, page.body)
	}
	return poll.get("jwt").Str
}

var deviceHidden = regexp.MustCompile(`<input type="hidden" name="([^"]+)" value="([^"]*)"`)

// submitDevice opens /device and submits it as a browser would, with the page's hidden fields and cookies.
func (b *broker) submitDevice(userCode string, fields url.Values) answer {
	b.t.Helper()
	page := b.do("GET", "/device", "", nil).wantStatus(200)
	form := url.Values{}
	for _, hidden := range deviceHidden.FindAllStringSubmatch(page.body, -1) {
		form.Set(hidden[1], html.UnescapeString(hidden[2]))
	}
	form.Set("userCode", userCode)
	for name := range fields {
		form.Set(name, fields.Get(name))
	}
	var cookies []string
	for _, c := range page.Cookies() {
		cookies = append(cookies, c.Name+"="+c.Value)
	}
	return b.do("POST", "/device", "", form.Encode(), "Content-Type", "application/x-www-form-urlencoded", "Origin", b.url, "Cookie", strings.Join(cookies, "; "))
}
