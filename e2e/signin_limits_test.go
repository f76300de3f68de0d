package e2e

import (
	"net/http"
	"net/url"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/keyvalet/keyvalet/internal/base/store"
)

func (a answer) wantThrottled(message string) {
	a.t.Helper()
	a.wantRelayError(429, "rate_limited", "rate_limit_error", message)
	equal(a.t, "has Retry-After", a.Header.Get("Retry-After") != "", true)
}

// callsAllowed makes n calls, ten at a time, and counts those that succeed.
func (b *broker) callsAllowed(n int, token string, headers ...string) int {
	var left, allowed atomic.Int64
	var callers sync.WaitGroup
	left.Store(int64(n))
	for range 10 {
		callers.Go(func() {
			for left.Add(-1) >= 0 {
				if b.relayModels(token, headers...).StatusCode == http.StatusOK {
					allowed.Add(1)
				}
			}
		})
	}
	callers.Wait()
	return int(allowed.Load())
}

func (a relayApp) limit(limits object) relayApp {
	a.b.t.Helper()
	a.b.operate("PATCH", a.path, limits).wantStatus(200)
	return a
}

func TestRatesHoldPerAppAndUserAndStrangersUseUpNothing(t *testing.T) {
	b := signinBroker(t, "apps", "--signin-user-rate", "3").listingModels()
	app, other := b.registerApp("https://app.example.com").limit(object{"rateLimit": 5, "dailyCap": 6}), b.registerApp("https://other.example.com")
	ann, bob, elsewhere := app.signIn(openAIKey), app.signIn(anotherUsersKey), other.signIn(openAIKey)
	for _, token := range []string{"", "a.b.c", elsewhere} {
		equal(t, "calls without a JWT of the app's", b.callsAllowed(10, token, app.server()...), 0)
		b.do("OPTIONS", "/v1/models", token, nil, app.page()...).wantReadable(204)
	}
	equal(t, "calls today", b.operate("GET", "/api/pause", nil).get("callsToday").Int(), 0)

	equal(t, "one user's calls", b.callsAllowed(10, ann, app.server()...), 3)
	b.relayModels(app.signIn(openAIKey), app.server()...).wantThrottled("one user")
	equal(t, "what is left for the next user", b.callsAllowed(10, bob, app.server()...), 2)
	b.relayModels(bob, app.server()...).wantThrottled("the app's limit")
	b.whoami(bob, app.server()...).wantStatus(200)
	b.relayModels(elsewhere, other.server()...).wantStatus(200)
}

func TestRatesHoldPerAddressWhichOnlyATrustedProxyNames(t *testing.T) {
	b := signinBroker(t, "single", "--signin-address-rate", "2").listingModels()
	token := b.signIn("openai", openAIKey)
	equal(t, "calls", b.callsAllowed(5, token), 2)
	b.relayModels(token, "X-Forwarded-For", "192.0.2.1").wantThrottled("one address")
	for range 59 {
		b.beginSignIn().wantStatus(200)
	}
	contains(t, b.beginSignIn().wantReadable(429).get("error").Str, "one address")

	b.flags = append(b.flags, "--allow-remote", "--trusted-proxy", "127.0.0.1/32")
	b.restartWith()
	for _, address := range []string{"192.0.2.1", "192.0.2.2"} {
		equal(t, "calls from "+address, b.callsAllowed(5, token, "X-Forwarded-For", address), 2)
	}
}

func TestDailyCapsHoldForAnAppAndItsUnprovedOrigins(t *testing.T) {
	b := signinBroker(t, "apps", "--signin-user-rate", "0").listingModels()
	app := b.registerApp("https://app.example.com").limit(object{"rateLimit": 1000, "dailyCap": 103})
	token := app.signIn(openAIKey)
	equal(t, "calls from an unproved origin", b.callsAllowed(110, token, app.server()...), 100)
	b.restartWith().relayModels(b.signIn("openai", anotherUsersKey, app.server()...), app.server()...).wantThrottled("not verified")
	app.changeOrigin(operatorToken, "approve", app.origin).wantStatus(200)
	equal(t, "further calls once it is approved", b.callsAllowed(10, token, app.server()...), 3)
	b.relayModels(token, app.server()...).wantThrottled("103 calls a day")
}

func TestOnlyTheOperatorsTokenSetsTheKillSwitch(t *testing.T) {
	b := signinBroker(t, "apps").listingModels()
	app := b.registerApp("https://app.example.com")
	token, leaving := app.signIn(openAIKey), app.signIn(openAIKey)
	b.cli("pause", "paused-new")
	contains(t, b.beginSignIn(app.page()...).wantReadable(503).get("error").Str, "paused")
	b.relayModels(token, app.server()...).wantStatus(200)

	b.cli("pause", "read-only")
	b.restartWith().beginSignIn(app.page()...).wantReadable(503)
	contains(t, b.relayModels(token, app.server()...).wantReadable(503).get("error.message").Str, "read-only")
	b.whoami(token, app.server()...).wantStatus(200)
	b.do("POST", "/auth/revoke", leaving, nil, app.page()...).wantStatus(204)
	for _, path := range []string{"/auth/start", "/v1/chat/completions"} {
		asked := b.do("OPTIONS", path, "", nil, "Access-Control-Request-Headers", "x-stainless-os, x-authai-secret").wantReadable(204)
		contains(t, asked.Header.Get("Access-Control-Allow-Headers"), "x-stainless-os")
	}

	lift := object{"state": "healthy"}
	b.do("PUT", "/api/pause", consolePerson(b, "ada@example.com", "ADMIN"), lift).wantError(403, "policy_violation")
	link := url.Values{"secret": {must(url.Parse(consoleLink(b, operatorToken))).Fragment}}
	session := b.do("POST", "/login/link", "", link.Encode(), "Content-Type", "application/x-www-form-urlencoded").wantStatus(200).Cookies()[0]
	b.do("PUT", "/api/pause", "", lift, "Cookie", session.Name+"="+session.Value, "Origin", b.url).wantStatus(401)
	b.do("PUT", "/api/pause", session.Value, lift).wantStatus(401)
	b.operate("PUT", "/api/pause", object{"state": "off"}).wantError(400, "invalid_request")
	b.relayModels(token, app.server()...).wantStatus(503)

	b.cli("pause", "healthy")
	b.relayModels(app.signIn(openAIKey), app.server()...).wantStatus(200)
	equal(t, "changes on record", len(b.audit("signin.pause")), 3)
}

func TestTheKillSwitchTripsAtItsThresholdsAndClearsWithTheDay(t *testing.T) {
	b := signinBroker(t, "single", "--signin-daily-cap", "10").listingModels()
	token := b.signIn("openai", openAIKey)
	for _, step := range []struct {
		calls, allowed, start int
		state                 string
	}{{7, 7, 200, "healthy"}, {1, 1, 503, "paused-new"}, {10, 2, 503, "read-only"}} {
		equal(t, "calls until "+step.state, b.callsAllowed(step.calls, token), step.allowed)
		equal(t, "state", b.operate("GET", "/api/pause", nil).get("state").Str, step.state)
		b.beginSignIn().wantReadable(step.start)
	}
	equal(t, "trips on record", len(b.audit("signin.pause")), 2)
	b.restartWith().relayModels(token).wantReadable(503)
	b.editStopped(func(_ *store.DB, tx *store.Tx) error { return tx.Exec(`UPDATE spend SET day = '2020-01-01'`) })
	b.start().relayModels(b.signIn("openai", openAIKey)).wantStatus(200)
}
