package e2e

import (
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/tidwall/gjson"
	"golang.org/x/net/dns/dnsmessage"

	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/earn/signin"
)

const secretHeader, publishableHeader = "X-Authai-Secret", "X-Authai-Publishable-Key"

// relayApp is a registered app. path is its place in the operator API.
type relayApp struct {
	b                                     *broker
	id, path, origin, secret, publishable string
}

func (b *broker) registerApp(origin string) relayApp {
	b.t.Helper()
	return b.registerAppAs(operatorToken, "secret", origin)
}

func (b *broker) registerAppAs(token, kind, origin string) relayApp {
	b.t.Helper()
	a := b.do("POST", "/api/apps", token, object{"name": "Notes", "origin": origin, "type": kind}).wantStatus(201)
	return relayApp{b, a.get("id").Str, "/api/apps/" + a.get("id").Str, origin, a.get("secret").Str, a.get("publishableKey").Str}
}

// These three return the headers of the app's server, of its page, and of its page with the publishable key.
func (a relayApp) server() []string    { return []string{secretHeader, a.secret} }
func (a relayApp) page() []string      { return []string{"Origin", a.origin} }
func (a relayApp) keyedPage() []string { return append(a.page(), publishableHeader, a.publishable) }

func (a relayApp) signIn(key string) string {
	a.b.t.Helper()
	return a.b.signIn("openai", key, a.keyedPage()...)
}

func (a relayApp) changeOrigin(token, action, origin string) answer {
	a.b.t.Helper()
	return a.b.do("POST", a.path+"/origins/"+action, token, object{"origin": origin})
}

func (a relayApp) firstOrigin() gjson.Result {
	a.b.t.Helper()
	return a.b.operate("GET", a.path, nil).wantStatus(200).get("origins.0")
}

// editStopped stops the broker and changes its database.
func (b *broker) editStopped(edit func(*store.DB, *store.Tx) error) {
	b.t.Helper()
	b.stop()
	db := must(store.Open(b.t.Context(), filepath.Join(b.dir, "keyvalet.db"), ""))
	defer db.Close()
	equal(b.t, "error", db.Write(b.t.Context(), store.Written, func(tx *store.Tx) error { return edit(db, tx) }), nil)
}

// txtZone is a DNS server on loopback. A name without a record does not exist, and one with "fail" cannot be looked up.
type txtZone struct {
	net.PacketConn
	records sync.Map
}

func newTXTZone(t *testing.T) *txtZone {
	z := &txtZone{PacketConn: must(net.ListenPacket("udp", "127.0.0.1:0"))}
	t.Cleanup(func() { _ = z.Close() })
	go func() {
		for packet := make([]byte, 1500); ; {
			n, from, err := z.ReadFrom(packet)
			if err != nil {
				return
			}
			var m dnsmessage.Message
			if m.Unpack(packet[:n]) == nil && len(m.Questions) == 1 {
				z.answer(&m)
				_, _ = z.WriteTo(must(m.Pack()), from)
			}
		}
	}()
	return z
}

func (z *txtZone) answer(m *dnsmessage.Message) {
	q := m.Questions[0]
	m.Response, m.Authoritative, m.RecursionAvailable, m.Additionals = true, true, true, nil
	switch record, found := z.records.Load(q.Name.String()); {
	case !found:
		m.RCode = dnsmessage.RCodeNameError
	case record == "fail":
		m.RCode = dnsmessage.RCodeServerFailure
	case q.Type == dnsmessage.TypeTXT:
		for _, text := range []string{"v=spf1 -all", record.(string)} {
			m.Answers = append(m.Answers, dnsmessage.Resource{Header: dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class}, Body: &dnsmessage.TXTResource{TXT: []string{text}}})
		}
	}
}

func TestATenantIsResolvedByTheFirstHeaderThatIsThere(t *testing.T) {
	b := signinBroker(t, "apps").listingModels()
	app, direct := b.registerApp("https://app.example.com"), b.registerAppAs(operatorToken, "publishable", "https://direct.example.com")
	token, directToken := app.signIn(openAIKey), direct.signIn(openAIKey)
	for name, row := range map[string]struct {
		token      string
		headers    []string
		auth, call int
	}{
		"nothing":                           {token, nil, 401, 401},
		"the secret":                        {token, app.server(), 200, 200},
		"the secret, with any origin":       {token, append(app.server(), direct.page()...), 200, 200},
		"a wrong secret, with the origin":   {token, append(app.page(), secretHeader, "authai_v1_"+strings.Repeat("A", 43)), 401, 401},
		"a publishable key as the secret":   {token, []string{secretHeader, app.publishable}, 401, 401},
		"both keys":                         {token, append(app.server(), app.keyedPage()...), 400, 400},
		"the origin":                        {token, app.page(), 200, 401},
		"the origin, spelt otherwise":       {token, []string{"Origin", "https://APP.example.com:443"}, 200, 401},
		"another scheme":                    {token, []string{"Origin", "http://app.example.com"}, 401, 401},
		"another port":                      {token, []string{"Origin", "https://app.example.com:8443"}, 401, 401},
		"a subdomain":                       {token, []string{"Origin", "https://x.app.example.com"}, 401, 401},
		"an opaque origin":                  {token, []string{"Origin", "null"}, 401, 401},
		"a secret app's publishable key":    {token, app.keyedPage(), 200, 401},
		"a publishable key and its origin":  {directToken, direct.keyedPage(), 200, 200},
		"a publishable key alone":           {directToken, []string{publishableHeader, direct.publishable}, 401, 401},
		"a publishable key, another origin": {directToken, append(app.page(), publishableHeader, direct.publishable), 401, 401},
		"a publishable app's origin alone":  {directToken, direct.page(), 401, 401},
	} {
		for path, want := range map[string]int{"/auth/providers": row.auth, "/auth/whoami": row.auth, "/v1/models": row.call} {
			a := b.do("GET", path, row.token, nil, row.headers...)
			equal(t, name+" on "+path, a.StatusCode, want)
			if refusal := map[int]string{400: "conflicting_credentials", 401: "unauthorized"}[want]; refusal != "" {
				contains(t, a.wantReadable(want).get("error").Str, refusal)
			}
		}
	}
}

func TestNothingCrossesBetweenAppsThoughTheyShareAnOrigin(t *testing.T) {
	b := signinBroker(t, "apps").listingModels()
	one := b.registerApp("http://localhost:3000")
	token := b.signIn("openai", openAIKey, one.page()...)
	two, far := b.registerApp(one.origin), b.registerApp("https://far.example.com")
	b.whoami(token, one.page()...).wantStatus(200)
	contains(t, b.beginSignIn(one.page()...).wantReadable(409).get("error").Str, "publishable key")
	b.relayModels(two.signIn(openAIKey), two.server()...).wantStatus(200)

	started := b.beginSignIn(one.keyedPage()...).wantStatus(200)
	b.submitDevice(started.get("userCode").Str, url.Values{"apiKey": {openAIKey}})
	poll := "/auth/poll/" + started.get("sessionId").Str
	for _, other := range [][]string{two.server(), two.keyedPage(), far.server(), far.page()} {
		b.do("GET", poll, "", nil, other...).wantStatus(404)
		b.whoami(token, other...).wantUniform401()
		b.relayModels(token, other...).wantUniform401()
		b.do("POST", "/auth/revoke", token, nil, other...).wantUniform401()
	}
	equal(t, "its own app's poll", b.do("GET", poll, "", nil, one.keyedPage()...).get("status").Str, "complete")
	b.relayModels(token, one.server()...).wantStatus(200)

	b.operate("DELETE", one.path, nil).wantStatus(200)
	b.whoami(token, one.page()...).wantUniform401()
	equal(t, "the origin's app, once the other is revoked", signInClaims(b.signIn("openai", openAIKey, two.page()...)).Get("app").Str, two.id)
}

func TestAnAppsKeysRotateWithoutSigningAnyoneOut(t *testing.T) {
	b := signinBroker(t, "apps").listingModels()
	app := b.registerApp("https://app.example.com")
	token := app.signIn(openAIKey)
	next := b.operate("POST", app.path+"/keys", object{}).wantStatus(201).get("secret").Str
	b.relayModels(token, app.server()...).wantStatus(200)
	shown := b.operate("GET", app.path, nil).wantStatus(200)
	lacks(t, shown.body+b.operate("GET", "/api/apps", nil).body, app.secret, app.publishable, next)

	b.operate("DELETE", app.path+"/keys/"+shown.get(`keys.#(type=="secret").id`).Str, nil).wantStatus(200)
	b.relayModels(token, app.server()...).wantUniform401()
	b.relayModels(token, secretHeader, next).wantStatus(200)
	for _, status := range []int{201, 201, 409} {
		b.operate("POST", app.path+"/keys", object{}).wantStatus(status)
	}
	for event, want := range map[string]int{"app.create": 1, "app.key.create": 3, "app.key.revoke": 1} {
		equal(t, event, len(b.audit(event)), want)
	}
	lacks(t, b.log()+b.operate("GET", "/api/audit", nil).body, app.secret, next)
}

func TestAnOriginIsProvedInDNSAndCheckedAgain(t *testing.T) {
	zone := newTXTZone(t)
	b := signinBroker(t, "apps", "--dns-server", zone.LocalAddr().String()).listingModels()
	claimant, app := b.registerApp("https://app.example.com"), b.registerApp("https://app.example.com")
	verified := func(a relayApp) bool {
		return a.changeOrigin(operatorToken, "verify", a.origin).wantStatus(200).get("origins.0.verified").Bool()
	}
	equal(t, "with no record", verified(app), false)
	zone.records.Store("app.example.com.", "fail")
	app.changeOrigin(operatorToken, "verify", app.origin).wantError(502, "upstream_unreachable")
	zone.records.Store("app.example.com.", app.firstOrigin().Get("txtRecord").Str)
	equal(t, "with another app's record", verified(claimant), false)
	equal(t, "with its record", verified(app), true)
	equal(t, "the origin's app", signInClaims(b.signIn("openai", openAIKey, app.page()...)).Get("app").Str, app.id)

	zone.records.Delete("app.example.com.")
	b.editStopped(func(db *store.DB, tx *store.Tx) error { // as if a month had passed
		keys := must(seal.Load(tx, seal.Master{Key: must(seal.ParseKey(strings.TrimSpace(string(must(os.ReadFile(b.masterKeyFile()))))))}))
		apps := seal.NewTable(db, keys, "apps", func(a *signin.App) []any { return []any{a.Owner, 0} }, "owner", "due_at")
		stored := must(apps.Get(t.Context(), tx, app.id))
		stored.Origins[0].CheckedAt = stored.Origins[0].CheckedAt.AddDate(0, 0, -31)
		return apps.Put(tx, app.id, stored)
	})
	b.start()
	eventually(t, "the origin has lost its proof", func() bool { return !app.firstOrigin().Get("verified").Bool() })
	b.beginSignIn(app.page()...).wantStatus(409)
}

func TestOriginsAreCheckedAndRiskyOnesWaitForTheOperator(t *testing.T) {
	b := signinBroker(t, "apps").listingModels()
	builder := consolePerson(b, "bea@example.com", "BUILDER")
	app := b.registerAppAs(builder, "publishable", "https://tax.example.gov")
	b.beginSignIn(app.keyedPage()...).wantUniform401()
	app.changeOrigin(builder, "approve", app.origin).wantError(403, "policy_violation")
	b.beginSignIn(app.keyedPage()...).wantUniform401()
	app.changeOrigin(operatorToken, "approve", app.origin).wantStatus(200)
	token := app.signIn(openAIKey)
	for _, step := range []struct {
		by, action string
		call       int
	}{{builder, "disable", 401}, {builder, "enable", 200}, {operatorToken, "reject", 401}, {builder, "enable", 401}} {
		app.changeOrigin(step.by, step.action, app.origin).wantStatus(200)
		equal(t, "a call after "+step.action, b.relayModels(token, app.keyedPage()...).StatusCode, step.call)
	}
	app.changeOrigin(builder, "remove", app.origin).wantError(409, "conflict")
	for _, origin := range []string{"", "null", "example.com", "ftp://example.com", "http://example.com", "https://example.com/app", "https://example.com?x", "https://a@example.com", "https://*.example.com"} {
		equal(t, "adding "+origin, app.changeOrigin(builder, "add", origin).StatusCode, 400)
	}
}

func TestABuilderSignsUpAndHasOnlyTheirApps(t *testing.T) {
	b, hub := signinBroker(t, "apps", "--github-client-id", "the-app"), &fakeGitHub{}
	b.up.handle(hub.ServeHTTP)
	b.operate("POST", "/aivault/secrets", object{"name": "github-client-secret", "value": "the-app's-secret"}).wantStatus(201)
	logIn := func(verified bool) string {
		g := b.guest()
		return g.finish(hub.authorize(t, g.follow(g.site+"/login/github"), 7, object{"email": "bea@example.com", "primary": true, "verified": verified}))
	}
	equal(t, "while sign-up is closed", logIn(true), "denied")
	b.flags = append(b.flags, "--builder-signup")
	b.restartWith()
	equal(t, "with an unverified address", logIn(false), "denied")
	bea := "/api/users/" + logIn(true)
	equal(t, "her role", b.operate("GET", bea, nil).wantStatus(200).get("role").Str, "BUILDER")

	token := b.operate("POST", bea+"/tokens", nil).wantStatus(201).get("token").Str
	hers, other := b.registerAppAs(token, "secret", "https://bea.example.com"), b.registerApp("https://other.example.com")
	equal(t, "her apps", b.do("GET", "/api/apps", token, nil).get("#.id").Raw, `["`+hers.id+`"]`)
	b.store("openai", "openai", openAIKey)
	for route, body := range map[string]any{
		"GET " + other.path: nil, "DELETE " + other.path: nil, "GET " + other.path + "/usage": nil, "POST " + other.path + "/keys": object{},
		"PATCH " + hers.path: object{"dailyCap": 9999}, "PATCH " + bea: object{"role": "ADMIN"},
		"POST /aivault/credentials":  object{"id": "hers", "provider": "openai", "secret": anotherUsersKey},
		"POST /aivault/secrets":      object{"name": "hers", "value": anotherUsersKey},
		"POST /aivault/tokens/proxy": object{"capabilities": []string{"openai/chat"}},
		"POST /api/users":            object{"email": "cy@example.com", "role": "BUILDER"},
		"PUT /api/pause":             object{"state": "read-only"},
		"GET /api/pause":             nil, "GET /api/audit": nil, "GET /api/backup": nil, "GET /api/users": nil,
		"GET /aivault/credentials/openai": nil, "POST /api/signin-secret/rotate": nil,
	} {
		method, path, _ := strings.Cut(route, " ")
		if a := b.do(method, path, token, body); a.StatusCode != 403 && a.StatusCode != 404 {
			t.Errorf("%s answers a builder with %d: %s", route, a.StatusCode, a.body)
		}
	}
}

func TestAppInitWritesASecretThatWorksAndKeepsTheRestOfTheFile(t *testing.T) {
	b := signinBroker(t, "apps").listingModels()
	file := b.write(".env", "# mine\nPORT=3000")
	written := func() string {
		rest, secret, _ := strings.Cut(string(must(os.ReadFile(file))), "AUTH_AI_SECRET=")
		equal(t, "the rest of the file", rest, "# mine\nPORT=3000\n")
		return strings.TrimSpace(secret)
	}
	said, first := b.cli("app", "init", "--name", "Notes"), written()
	lacks(t, said, first)
	b.relayModels(b.signIn("openai", openAIKey, "Origin", "http://localhost:3000"), secretHeader, first).wantStatus(200)
	contains(t, b.try("", "app", "init").stderr, "--force")
	equal(t, "apps after a refusal", b.operate("GET", "/api/apps", nil).get("#").Int(), 1)
	b.cli("app", "init", "--force")
	equal(t, "the secret is the old one", written() == first, false)
	b.beginSignIn(secretHeader, written()).wantStatus(200)
}
