package e2e

import (
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/keyvalet/keyvalet/internal/outside/entra/entratest"
)

func startWithEntra(t *testing.T, flags ...string) (*broker, *entratest.Fake) {
	b, f := start(t, append(flags, "--entra-tenant", entratest.Tenant, "--entra-client-id", entratest.ClientID)...), entratest.New()
	b.up.handle(f.ServeHTTP)
	b.operate("POST", "/aivault/secrets", object{"name": "entra-client-secret", "value": entratest.Secret}).wantStatus(201)
	return b, f
}

func (b *broker) logInByEntra(f *entratest.Fake, objectID string, changes object) string {
	b.t.Helper()
	g := b.guest()
	return g.finish(f.Authorize(g.follow(g.site+"/login/entra"), objectID, changes))
}

func TestEntraLogInGoesByPrincipalNameOnceAndThenByObjectID(t *testing.T) {
	b, f := startWithEntra(t)
	ann, team, division := b.addUser("ann@example.com", "APPROVER"), uuid.NewString(), uuid.NewString()
	f.Do(func() { f.Parents[team] = division })
	hers, named := f.Add(entratest.User{PrincipalName: "Ann@Example.com", Groups: []string{team}}), object{"email": "ann@example.com", "preferred_username": "ann@example.com"}
	contains(t, b.do("GET", "/login", "", nil).body, "/login/entra")
	equal(t, "her address in another's token", b.logInByEntra(f, f.Add(entratest.User{PrincipalName: "bob@example.com"}), named), "denied")
	equal(t, "a guest", b.logInByEntra(f, f.Add(entratest.User{PrincipalName: "ann@example.com", Guest: true}), named), "denied")
	equal(t, "another tenant", b.logInByEntra(f, hers, object{"tid": uuid.NewString()}), "failed")
	equal(t, "another nonce", b.logInByEntra(f, hers, object{"nonce": "other"}), "failed")

	f.Do(func() {
		f.Intercept = func(w http.ResponseWriter, r *http.Request) bool {
			if r.URL.Query().Get("$skiptoken") != "2" {
				return false
			}
			w.Header().Set("Retry-After", "0.01")
			w.WriteHeader(http.StatusTooManyRequests)
			return true
		}
	})
	overage := object{"_claim_names": object{"groups": "src1"}, "_claim_sources": object{"src1": object{"endpoint": "https://old-graph.example/groups"}}}
	equal(t, "her first log-in, with Graph throttling midway", b.logInByEntra(f, hers, overage), ann)
	f.Do(func() { f.Intercept, f.Users[hers].PrincipalName = nil, "ann@example.org" })
	equal(t, "after her name changed", b.logInByEntra(f, hers, overage), ann)
	user := b.operate("GET", "/api/users/"+ann, nil)
	contains(t, user.get("directoryGroups").Raw, team, division)
	equal(t, "her groups", user.get("directoryGroups.#").Int(), 2)
	equal(t, "her object id", user.get("directoryId").Str, hers)
	equal(t, "requests to the overage's address", f.Count("old-graph"), 0)
	equal(t, "audited changes", len(b.audit("user.groups")), 1)

	equal(t, "the next holder of her name", b.logInByEntra(f, f.Add(entratest.User{PrincipalName: "ann@example.com"}), nil), "denied")
	b.cli("user", "update", "ann@example.com", "--disable")
	equal(t, "once disabled", b.logInByEntra(f, hers, nil), "denied")
	lacks(t, b.log(), entratest.Secret, f.AppToken)
}

func TestEntraAccessTokenActsAsItsPersonAndLeavesNoKey(t *testing.T) {
	b, f := startWithEntra(t, "--login-domain", "example.com")
	hers, team := f.Add(entratest.User{PrincipalName: "ann@example.com"}), uuid.NewString()
	me := func(token string) answer { return b.do("GET", "/api/users/me", token, nil) }
	v2 := f.Token("2.0", hers, object{"groups": []string{team}})
	var first sync.WaitGroup
	for range 5 {
		first.Go(func() { equal(t, "one of her first requests", me(v2).StatusCode, 200) })
	}
	first.Wait()
	user := me(f.Token("1.0", hers, nil)).wantStatus(200)
	equal(t, "who she is", user.get("email").Str+" "+user.get("role").Str+" "+user.get("directoryGroups.0").Str, "ann@example.com REQUESTER "+team)

	ann := seat{b, user.get("id").Str, v2}
	for _, route := range []string{"POST /api/users/me/tokens", "POST /api/users/me/invitations", "POST /api/console-links", "GET /api/users"} {
		ann.want(403, route, nil)
	}
	minted := ann.want(201, "POST /aivault/tokens/proxy", object{"capabilities": []string{"openai"}})
	me(minted.get("token").Str).wantError(401, "token_invalid")
	b.envelope(v2, "openai/chat", object{"method": "GET", "path": "/"}).wantError(401, "token_invalid")
	me(f.Token("2.0", hers, object{"scp": nil, "roles": []string{"Admin"}})).wantError(401, "token_invalid")

	stranger := f.Token("2.0", f.Add(entratest.User{PrincipalName: "bob@example.org"}), nil)
	for range 10 {
		me(stranger).wantError(403, "policy_violation")
	}
	me(stranger).wantError(429, "rate_limited")
	b.cli("user", "update", "ann@example.com", "--allow-multiple-leases")
	b.cli("user", "update", "ann@example.com", "--disable")
	equal(t, "several leases", b.operate("GET", "/api/users/"+ann.id, nil).get("allowMultipleLeases").Bool(), true)
	me(v2).wantError(401, "token_invalid")
	lacks(t, b.log(), v2)
}

func TestEntraTakesOneTenantByItsID(t *testing.T) {
	t.Parallel()
	b := newBroker(t, newUpstream(t))
	out, err := b.command("serve", "--entra-tenant", "common").CombinedOutput()
	equal(t, "refused", err != nil, true)
	contains(t, string(out), "entra-tenant", "entra-client-id")
}

func TestEntraDisablingOrDeletingSomeoneEndsTheirTokens(t *testing.T) {
	b, f := startWithEntra(t)
	join := func(email string) (person seat, objectID, proxyToken string) {
		person, objectID = b.seat(email, "REQUESTER"), f.Add(entratest.User{PrincipalName: email})
		// Groups that were read some minutes ago make the person due at the next sync.
		old := object{"groups": []string{uuid.NewString()}, "iat": time.Now().Add(-3 * time.Minute).Unix()}
		equal(t, "who logged in", b.logInByEntra(f, objectID, old), person.id)
		person.want(201, "POST /aivault/credentials", object{"id": "openai", "secret": openAIKey})
		return person, objectID, person.want(201, "POST /aivault/tokens/proxy", object{"capabilities": []string{"openai"}}).get("token").Str
	}
	ann, hers, herToken := join("ann@example.com")
	f.Do(func() { f.Users[hers].Disabled = true })
	bob, his, hisToken := join("bob@example.com")
	f.Do(func() { delete(f.Users, his) })
	cat, _, catsToken := join("cat@example.com")

	b.operate("POST", "/api/access/jobs/permission-sync", nil).wantStatus(200)
	for _, gone := range []seat{ann, bob} {
		gone.want(401, "GET /api/grants", nil)
	}
	for _, token := range []string{herToken, hisToken} {
		b.do("GET", "/aivault/me", token, nil).wantError(401, "token_invalid")
	}
	equal(t, "on record", len(b.audit("user.left")), 2)
	cat.want(200, "GET /api/grants", nil)
	b.do("GET", "/aivault/me", catsToken, nil).wantStatus(200)
}
