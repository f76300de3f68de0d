package entra

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"github.com/google/uuid"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/outside/entra/entratest"
	"github.com/keyvalet/keyvalet/internal/outside/jwks"
)

// inProcess serves requests with no network.
type inProcess struct{ http.Handler }

func (p inProcess) RoundTrip(r *http.Request) (*http.Response, error) {
	w := httptest.NewRecorder()
	p.ServeHTTP(w, r.Clone(r.Context()))
	return w.Result(), nil
}

// withTenant runs a test on a clock that skips every wait.
func withTenant(t *testing.T, test func(*testing.T, *entratest.Fake, *Client)) {
	synctest.Test(t, func(t *testing.T) {
		f := entratest.New()
		test(t, f, New(Config{
			Tenant: entratest.Tenant, ClientID: entratest.ClientID, Audience: "api://" + entratest.ClientID, HTTP: &http.Client{Transport: inProcess{f}},
			Secret: func(context.Context) (string, error) { return entratest.Secret, nil },
		}))
	})
}

// want checks an error's code, or that there is none.
func want(t *testing.T, what string, err error, code fault.Code) {
	t.Helper()
	if code == "" && err != nil || code != "" && !fault.Is(err, code) {
		t.Errorf("%s: got %v, want %q", what, err, code)
	}
}

func TestOnlyAPersonsTokenForThisAppCounts(t *testing.T) {
	withTenant(t, func(t *testing.T, f *entratest.Fake, c *Client) {
		ann, other, now := uuid.NewString(), uuid.NewString(), time.Now().Unix()
		check := func(what, token string, code fault.Code) {
			t.Helper()
			p, err := c.AccessToken(t.Context(), token)
			want(t, what, err, code)
			if (p.ObjectID == ann) != (code == "") {
				t.Errorf("%s: names %q", what, p.ObjectID)
			}
		}
		for version, otherVersion := range map[string]string{"1.0": "2.0", "2.0": "1.0"} {
			check(version, f.Token(version, ann, nil), "")
			check(version+" for the client id", f.Token(version, ann, entratest.Claims{"aud": entratest.ClientID}), "")
			for what, changes := range map[string]entratest.Claims{
				"another tenant": {"tid": other}, "another issuer": {"iss": "https://sts.windows.net/" + other + "/"},
				"the other version's issuer": {"ver": otherVersion, "aud": entratest.ClientID}, "no version": {"ver": nil},
				"another audience": {"aud": other}, "no audience": {"aud": nil}, "for Graph": {"aud": "https://graph.microsoft.com"},
				"app-only": {"scp": nil, "roles": []string{"Admin"}}, "no object id": {"oid": nil}, "a path as object id": {"oid": "../groups"},
				"expired": {"exp": now - 120}, "endless": {"exp": nil}, "early": {"nbf": now + 120},
			} {
				check(version+" "+what, f.Token(version, ann, changes), fault.TokenInvalid)
			}
		}
		check("v2 for the App ID URI", f.Token("2.0", ann, entratest.Claims{"aud": c.Audience}), fault.TokenInvalid)
		good, theirs := strings.Split(f.Token("2.0", ann, nil), "."), strings.Split(f.Token("2.0", other, nil), ".")
		check("another's signature", good[0]+"."+good[1]+"."+theirs[2], fault.TokenInvalid)
		check("unsigned", new(jwt.Token).EncodeSegment([]byte(`{"alg":"none","kid":"key-0"}`))+"."+good[1]+".", fault.TokenInvalid)
	})
}

func TestOnlyAWholeListOfIDsCountsAsGroups(t *testing.T) {
	withTenant(t, func(t *testing.T, f *entratest.Fake, c *Client) {
		some := []string{uuid.NewString()}
		for what, changes := range map[string]entratest.Claims{
			"whole": {"groups": some}, "absent": nil, "names": {"groups": []string{"Admins"}}, "hasgroups": {"groups": some, "hasgroups": true},
			"overage": {"groups": some, "_claim_names": map[string]string{"groups": "src1"}},
		} {
			p, err := c.AccessToken(t.Context(), f.Token("2.0", uuid.NewString(), changes))
			if err != nil || p.GroupsAt.IsZero() == (what == "whole") {
				t.Errorf("%s: %+v, %v", what, p, err)
			}
		}
	})
}

func TestKeysFollowARollAndOutlastAnOutage(t *testing.T) {
	withTenant(t, func(t *testing.T, f *entratest.Fake, c *Client) {
		token := func() string { return f.Token("2.0", uuid.NewString(), nil) }
		check := func(what, token string, code fault.Code, fetches int) {
			t.Helper()
			before := f.Count("openid-configuration")
			_, err := c.AccessToken(t.Context(), token)
			want(t, what, err, code)
			if f.Count("openid-configuration")-before != fetches {
				t.Errorf("%s: not %d fetches", what, fetches)
			}
		}
		outage := func(w http.ResponseWriter, _ *http.Request) bool { w.WriteHeader(http.StatusBadGateway); return true }
		f.Intercept = outage
		check("down from the start", token(), fault.UpstreamUnreachable, 1)
		check("still down", token(), fault.UpstreamUnreachable, 0)
		f.Intercept = nil
		time.Sleep(jwks.Retry)
		old := token()
		check("back", old, "", 1)
		check("cached", old, "", 0)
		f.Publish(1, 0)
		check("a roll", token(), "", 1)
		check("the old key, still published", old, "", 0)
		f.Publish(2)
		check("a second roll at once", token(), fault.TokenInvalid, 0)
		time.Sleep(jwks.Pause)
		check("five minutes on", token(), "", 1)
		check("a withdrawn key", old, fault.TokenInvalid, 0)
		time.Sleep(jwks.Fresh)
		check("an hour on", token(), "", 1)
		f.Intercept = outage
		time.Sleep(jwks.Fresh)
		check("an outage", token(), "", 1)
		check("in the outage", token(), "", 0)
		time.Sleep(jwks.Lifetime)
		check("a day's outage", token(), fault.UpstreamUnreachable, 1)
	})
}

func TestGroupsAreWholeOrNothing(t *testing.T) {
	for what, test := range map[string]struct {
		// The last page but one is answered like this, so many times.
		times, status    int
		retryAfter, body string
		code             fault.Code
		waited           time.Duration
	}{
		"no trouble":         {},
		"a fractional wait":  {times: 1, status: 429, retryAfter: "2.5", waited: 2500 * time.Millisecond},
		"no Retry-After":     {times: 3, status: 429, waited: 7 * time.Second},
		"a long wait":        {times: 1, status: 429, retryAfter: "120", code: fault.UpstreamUnreachable},
		"throttled for good": {times: 9, status: 429, retryAfter: "1", code: fault.UpstreamUnreachable, waited: 3 * time.Second},
		"a rejected token":   {times: 1, status: 401},
		"no permission":      {times: 1, status: 403, code: fault.UpstreamUnreachable},
		"a lost page":        {times: 1, status: 404, code: fault.UpstreamUnreachable},
		"no list":            {times: 1, status: 200, body: `{}`, code: fault.UpstreamUnreachable},
		"another site":       {times: 1, status: 200, body: `{"value":[],"@odata.nextLink":"https://graph.microsoft.com.example/next"}`, code: fault.UpstreamUnreachable},
		"no TLS":             {times: 1, status: 200, body: `{"value":[],"@odata.nextLink":"http://graph.microsoft.com/next"}`, code: fault.UpstreamUnreachable},
	} {
		withTenant(t, func(t *testing.T, f *entratest.Fake, c *Client) {
			all := make([]string, 251)
			for i := range all {
				all[i] = uuid.NewString()
			}
			f.Parents[all[249]] = all[250]
			f.Intercept = func(w http.ResponseWriter, r *http.Request) bool {
				if r.URL.Query().Get("$skiptoken") != "3" || test.times == 0 {
					return false
				}
				test.times--
				w.Header().Set("Retry-After", test.retryAfter)
				w.WriteHeader(test.status)
				_, _ = io.WriteString(w, test.body)
				return true
			}
			began := time.Now()
			groups, err := c.Groups(t.Context(), f.Add(entratest.User{Groups: all[:250]}))
			want(t, what, err, test.code)
			if test.code != "" {
				all = nil
			}
			if !slices.Equal(groups, all) || time.Since(began) != test.waited || f.Count("/next") > 0 {
				t.Errorf("%s: %d groups after %s, and %d links followed astray", what, len(groups), time.Since(began), f.Count("/next"))
			}
		})
	}
}

func TestTheAppKeepsItsTokenAndHeedsAThrottle(t *testing.T) {
	withTenant(t, func(t *testing.T, f *entratest.Fake, c *Client) {
		ann := f.Add(entratest.User{})
		read := func(id string) error { _, err := c.Groups(t.Context(), id); return err }
		want(t, "someone in no group", read(ann), "")
		want(t, "someone who left", read(uuid.NewString()), fault.NotFound)
		want(t, "someone who is disabled", read(f.Add(entratest.User{Disabled: true})), fault.NotFound)
		f.AppToken = "the next one"
		want(t, "after the app's token ended", read(ann), "")
		if n := f.Count("/token"); n != 2 {
			t.Errorf("%d app tokens", n)
		}
		f.Intercept = func(w http.ResponseWriter, _ *http.Request) bool {
			f.Intercept = nil
			w.Header().Set("Retry-After", "60")
			w.WriteHeader(http.StatusTooManyRequests)
			return true
		}
		want(t, "throttled", read(ann), fault.UpstreamUnreachable)
		want(t, "within the wait", read(ann), fault.UpstreamUnreachable)
		time.Sleep(time.Hour)
		want(t, "after it", read(ann), "")

		time.Sleep(time.Hour)
		c.Secret = func(context.Context) (string, error) { return "mistyped", nil }
		if err := read(ann); err == nil || strings.Contains(err.Error(), "mistyped") {
			t.Errorf("a wrong secret: %v", err)
		}
	})
}
