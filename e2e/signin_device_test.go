package e2e

import (
	"io"
	"net/url"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tidwall/gjson"
)

// vendorPerson is a number because GitHub's account ids are.
const vendorPerson = "583231904417"

// deviceRig is a broker with a client id for one fake vendor.
type deviceRig struct {
	*broker
	vendor *vendorFake
	// app holds the headers that name the app, if any.
	app []string
}

func newDeviceRig(t *testing.T, mode, provider string) *deviceRig {
	t.Helper()
	b := signinBroker(t, mode, "--signin-client", provider+"=client-"+provider,
		"--signin-header", provider+"=X-Operator: "+provider, "--signin-scope", "xai=operator:scope")
	d := &deviceRig{broker: b, vendor: newVendorFake(provider)}
	b.up.handle(d.vendor.serve)
	return d
}

func onEachVendor(t *testing.T, test func(*testing.T, *deviceRig)) {
	t.Parallel()
	for provider := range vendorModels {
		t.Run(provider, func(t *testing.T) { test(t, newDeviceRig(t, "single", provider)) })
	}
}

func (d *deviceRig) begin() (session, userCode string) {
	d.t.Helper()
	a := d.do("POST", "/auth/start", "", object{"provider": d.vendor.provider}, d.app...).wantStatus(200)
	return a.get("sessionId").Str, a.get("userCode").Str
}

// approved begins a sign-in that person approves at once.
func (d *deviceRig) approved(person string) (session string) {
	d.t.Helper()
	session, code := d.begin()
	equal(d.t, "the vendor knows the code", d.vendor.decide(code, person, ""), true)
	return session
}

func (d *deviceRig) poll(session string) answer {
	d.t.Helper()
	a := d.do("GET", "/auth/poll/"+session, "", nil, d.app...)
	lacks(d.t, a.body, vendorProse)
	return a
}

// pollUntil polls until the sign-in is no longer pending, or enough says so.
func (d *deviceRig) pollUntil(session string, enough func() bool) (a answer) {
	d.t.Helper()
	eventually(d.t, "the sign-in moves on", func() bool {
		time.Sleep(50 * time.Millisecond)
		a = d.poll(session).wantStatus(200)
		return a.get("status").Str != "pending" || enough()
	})
	return a
}

func (d *deviceRig) ending(session string) answer {
	d.t.Helper()
	return d.pollUntil(session, func() bool { return false })
}

func (d *deviceRig) finish(session string) (jwt string) {
	d.t.Helper()
	a := d.ending(session)
	if a.get("status").Str != "complete" {
		d.t.Fatalf("the sign-in ended with %s\n%s", a.body, d.log())
	}
	equal(d.t, "Cache-Control", a.Header.Get("Cache-Control"), "no-store")
	return a.get("jwt").Str
}

// stale signs in with an access token that is due for renewal.
func (d *deviceRig) stale() (jwt string) {
	d.t.Helper()
	d.vendor.change(func() { d.vendor.lifetime = 30 })
	jwt = d.finish(d.approved(vendorPerson))
	d.vendor.change(func() { d.vendor.lifetime, d.vendor.calls["refresh"] = 3600, 0 })
	return jwt
}

func (d *deviceRig) question() object {
	return object{"model": vendorModels[d.vendor.provider], "messages": []object{{"role": "user", "content": "Hi"}}}
}

func (d *deviceRig) ask(jwt string) answer {
	d.t.Helper()
	return d.do("POST", "/v1/chat/completions", jwt, d.question(), d.app...)
}

func (d *deviceRig) wantReply(jwt string) {
	d.t.Helper()
	equal(d.t, "reply", d.ask(jwt).wantStatus(200).get("choices.0.message.content").Str, fakeReply)
}

func (d *deviceRig) userID(jwt string) string {
	d.t.Helper()
	return d.do("GET", "/auth/whoami", jwt, nil, d.app...).wantStatus(200).get("user.id").Str
}

// atOnce sends n requests together and returns the answers' bodies.
func (d *deviceRig) atOnce(n int, method, path, jwt string, body any) []gjson.Result {
	bodies := make([]gjson.Result, n)
	var all sync.WaitGroup
	for i := range n {
		all.Go(func() {
			resp, err := d.client.Do(d.request(method, path, jwt, body))
			if err != nil {
				d.t.Error(err)
				return
			}
			defer resp.Body.Close()
			text, _ := io.ReadAll(resp.Body)
			bodies[i] = gjson.ParseBytes(text)
		})
	}
	all.Wait()
	return bodies
}

// linger slows a step down, so that requests overlap in it.
func (d *deviceRig) linger(slow string) {
	d.vendor.change(func() {
		d.vendor.before = func(step string) {
			if step == slow {
				time.Sleep(200 * time.Millisecond)
			}
		}
	})
}

func TestADeviceFlowSignsInChatsAndSignsOut(t *testing.T) {
	onEachVendor(t, func(t *testing.T, d *deviceRig) {
		v := d.vendor
		started := d.do("POST", "/auth/start", "", object{"provider": v.provider}).wantStatus(200)
		pages := map[string]string{"openai": "https://auth.openai.com/codex/device", "xai": "https://accounts.x.ai/device", "github": "https://github.com/login/device"}
		equal(t, "page", started.get("verificationUrl").Str, pages[v.provider])
		session := started.get("sessionId").Str
		equal(t, "status", d.pollUntil(session, func() bool { return v.count("poll") > 0 }).get("status").Str, "pending")
		v.decide(started.get("userCode").Str, vendorPerson, "")
		jwt := d.finish(session)
		equal(t, "a second JWT", d.poll(session).get("jwt").Exists(), false)

		equal(t, "length of user.id", len(d.userID(jwt)), 43)
		d.wantReply(jwt)
		streamed := d.question()
		streamed["stream"] = true
		contains(t, d.do("POST", "/v1/chat/completions", jwt, streamed).wantStatus(200).body, `" there"`, "data: [DONE]")
		contains(t, d.do("GET", "/v1/models", jwt, nil).wantStatus(200).body, `"`+vendorModels[v.provider]+`"`)

		d.do("POST", "/auth/revoke", jwt, nil).wantStatus(204)
		d.ask(jwt).wantStatus(401)
		if v.provider != "github" {
			eventually(t, "the vendor is told", func() bool { return v.count("revoked") == 1 })
		}
		written := d.log() + d.operate("GET", "/api/audit", nil).body
		v.change(func() { lacks(t, written, append(v.issued, jwt, session, vendorPerson, vendorProse)...) })
	})
}

func TestParallelCallsSpendARefreshTokenOnceAndKeepTheJWT(t *testing.T) {
	onEachVendor(t, func(t *testing.T, d *deviceRig) {
		jwt := d.stale()
		d.linger("refresh")
		for _, body := range d.atOnce(8, "POST", "/v1/chat/completions", jwt, d.question()) {
			contains(t, body.Raw, fakeReply)
		}
		equal(t, "refreshes", d.vendor.count("refresh"), 1)
		// The new refresh token was stored: it is the only one that works after a crash.
		d.kill()
		d.start()
		d.vendor.void("access")
		d.wantReply(jwt)
		equal(t, "refreshes after the vendor's 401", d.vendor.count("refresh"), 2)
	})
}

func TestARefreshIsStoredThoughItsCallerLeaves(t *testing.T) {
	d := newDeviceRig(t, "single", "xai")
	jwt := d.stale()
	d.linger("refresh")
	impatient := *d.client
	impatient.Timeout = 100 * time.Millisecond
	if resp, err := impatient.Do(d.request("POST", "/v1/chat/completions", jwt, d.question())); err == nil {
		_ = resp.Body.Close()
		t.Fatalf("the call ended early, with status %d", resp.StatusCode)
	}
	d.wantReply(jwt)
	equal(t, "refreshes", d.vendor.count("refresh"), 1)
}

func TestAVendorsOutageIsNoSignOutButItsRefusalIs(t *testing.T) {
	onEachVendor(t, func(t *testing.T, d *deviceRig) {
		jwt := d.stale()
		d.vendor.void("access")
		for _, status := range []int{503, 429} {
			d.vendor.answerOnce("refresh", status, "busy")
			d.vendor.answerOnce("refresh", status, "busy")
			lacks(t, d.ask(jwt).wantStatus(502).body, vendorProse)
			d.userID(jwt)
			d.vendor.change(func() { clear(d.vendor.next) })
		}
		d.wantReply(jwt)
		d.vendor.void("access", "refresh", "github")
		equal(t, "the refusal", d.ask(jwt).wantStatus(401).body, d.ask("no-jwt").wantStatus(401).body)
	})
}

func TestParallelPollsGiveOneJWTThatWorks(t *testing.T) {
	onEachVendor(t, func(t *testing.T, d *deviceRig) {
		d.linger("poll")
		session := d.approved(vendorPerson)
		var jwts []string
		eventually(t, "a poll completes", func() bool {
			time.Sleep(250 * time.Millisecond)
			for _, body := range d.atOnce(6, "GET", "/auth/poll/"+session, "", nil) {
				if jwt := body.Get("jwt").Str; jwt != "" {
					jwts = append(jwts, jwt)
				}
			}
			return len(jwts) > 0
		})
		equal(t, "JWTs", len(jwts), 1)
		equal(t, "polls at the vendor", d.vendor.count("poll"), 1)
		d.wantReply(jwts[0])
	})
}

func TestSlowDownIsObeyedHoweverFastTheAppPolls(t *testing.T) {
	d := newDeviceRig(t, "single", "github")
	d.vendor.answerOnce("poll", 200, "slow_down")
	session := d.approved(vendorPerson)
	d.pollUntil(session, func() bool { return d.vendor.count("poll") > 0 })
	pastTheOldInterval := time.Now().Add(1500 * time.Millisecond)
	equal(t, "status", d.pollUntil(session, func() bool { return time.Now().After(pastTheOldInterval) }).get("status").Str, "pending")
	equal(t, "polls at the vendor", d.vendor.count("poll"), 1)
}

func TestASignInOutlivesHiccupsAndACrash(t *testing.T) {
	onEachVendor(t, func(t *testing.T, d *deviceRig) {
		// The last step of ChatGPT and of Copilot comes after the device code is spent.
		last := map[string]string{"openai": "exchange", "xai": "poll", "github": "refresh"}[d.vendor.provider]
		d.vendor.answerOnce(last, 503, "busy")
		session := d.approved(vendorPerson)
		equal(t, "status", d.pollUntil(session, func() bool { return d.vendor.count(last) > 0 }).get("status").Str, "pending")
		d.kill()
		d.start()
		d.wantReply(d.finish(session))
	})
}

func TestAVendorsNoEndsTheSignInInOurOwnWords(t *testing.T) {
	d := newDeviceRig(t, "single", "github")
	d.vendor.answerOnce("start", 401, "invalid_client")
	refused := d.do("POST", "/auth/start", "", object{"provider": "github"}).wantStatus(502)
	contains(t, refused.get("error").Str, "client id")
	lacks(t, refused.body, vendorProse)

	denied, code := d.begin()
	d.vendor.decide(code, "", "access_denied")
	expired, code := d.begin()
	d.vendor.decide(code, "", "expired_token")
	d.vendor.change(func() { d.vendor.noSubscription = true })
	unsubscribed := d.approved(vendorPerson)
	for range 2 { // an ending stays
		contains(t, d.ending(denied).get("error").Str, "declined")
		equal(t, "status", d.ending(expired).get("status").Str, "expired")
		contains(t, d.ending(unsubscribed).get("error").Str, "subscription")
	}
}

func TestACopilotTokenGoesOnlyToCopilot(t *testing.T) {
	d := newDeviceRig(t, "single", "github")
	d.vendor.change(func() { d.vendor.copilotAPI = "githubcopilot.com.example.com" })
	d.wantReply(d.finish(d.approved(vendorPerson)))
	equal(t, "host", d.up.last(t).Host, "api.individual.githubcopilot.com")
}

func TestEachSignInStandsAloneAndWorkspaceMembersDiffer(t *testing.T) {
	d := newDeviceRig(t, "single", "openai")
	d.vendor.change(func() { d.vendor.plan = "team" })
	sessions := []string{d.approved("ann"), d.approved("ann"), d.approved("bob")}
	laptop, phone, bob := d.finish(sessions[0]), d.finish(sessions[1]), d.finish(sessions[2])
	equal(t, "Ann's id on both devices", d.userID(laptop), d.userID(phone))
	equal(t, "Bob has Ann's id", d.userID(bob) == d.userID(phone), false)
	d.wantReply(laptop)
	d.do("POST", "/auth/revoke", laptop, nil).wantStatus(204)
	d.wantReply(phone)
}

func TestAmongManyAppsTheVendorsCodeComesOnlyAfterConsent(t *testing.T) {
	d := newDeviceRig(t, "apps", "xai")
	app := d.operate("POST", "/api/apps", object{"name": "Notes", "origin": "http://localhost:3000"}).wantStatus(201)
	d.app = []string{"x-authai-secret", app.get("secret").Str}
	started := d.do("POST", "/auth/start", "", object{"provider": "xai"}, d.app...).wantStatus(200)
	equal(t, "page", started.get("verificationUrl").Str, strings.Replace(d.url, "127.0.0.1", "localhost", 1)+"/device")
	session := started.get("sessionId").Str
	equal(t, "status", d.poll(session).get("status").Str, "pending")
	d.up.sawNothing(t)

	lacks(t, d.submitDevice(started.get("userCode").Str, nil).wantStatus(200).body, "accounts.x.ai") // the code alone is no consent
	d.up.sawNothing(t)
	page := d.submitDevice(started.get("userCode").Str, url.Values{"budgetUsd": {"5"}}).wantStatus(200)
	contains(t, page.body, "https://accounts.x.ai/device")
	code := regexp.MustCompile(`V[A-Z2-7]{4}-[A-Z2-7]{5}`).FindString(page.body)
	lacks(t, d.poll(session).body, code)
	equal(t, "the vendor knows the page's code", d.vendor.decide(code, vendorPerson, ""), true)
	d.wantReply(d.finish(session))
}
