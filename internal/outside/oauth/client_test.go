package oauth

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/oauth2"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

func TestParseSecretTakesOurNamesAndGooglesFiles(t *testing.T) {
	for text, want := range map[string]Secret{
		`{"clientId":" a ","clientSecret":"b","refreshToken":"c","tenantId":"d"}`:        {ClientID: "a", ClientSecret: "b", RefreshToken: "c", Tenant: "d"},
		`{"installed":{"client_id":"a","token_uri":"https://t","auth_uri":"https://u"}}`: {ClientID: "a", TokenEndpoint: "https://t", authURI: "https://u"},
		`{"web":{"client_id":"a","client_secret":"b"}}`:                                  {ClientID: "a", ClientSecret: "b"},
		`{"clientId":"a"`: {},
		`a plain key`:     {},
	} {
		if got := ParseSecret(text); got != want {
			t.Errorf("%s: %+v", text, got)
		}
	}
}

func TestConfigChoosesTheEndpointAndRefusesUnsafeOnes(t *testing.T) {
	const tenanted = "https://login.example.com/{tenant}/token"
	for _, c := range []struct {
		provider Provider
		secret   Secret
		want     string
	}{
		{Provider{TokenEndpoint: tenanted}, Secret{}, "https://login.example.com/common/token"},
		{Provider{TokenEndpoint: tenanted}, Secret{Tenant: "a/../b"}, "https://login.example.com/a%2F..%2Fb/token"},
		{Provider{TokenEndpoint: tenanted}, Secret{TokenEndpoint: "https://own.example.com/token"}, "https://own.example.com/token"},
		{Provider{TokenEndpoint: tenanted, GrantType: ClientCredentials}, Secret{}, ""},
		{Provider{TokenEndpoint: tenanted, GrantType: "password"}, Secret{}, ""},
		{Provider{TokenEndpoint: tenanted, ClientAuth: "jwt"}, Secret{}, ""},
		{Provider{TokenEndpoint: "http://example.com/token"}, Secret{}, ""},
		{Provider{TokenEndpoint: "https://user@example.com/token"}, Secret{}, ""},
		{Provider{}, Secret{}, ""},
	} {
		config, err := Config(c.provider, c.secret)
		if c.want == "" && !fault.Is(err, fault.InvalidRequest) || c.want != "" && (err != nil || config.Endpoint.TokenURL != c.want) {
			t.Errorf("%+v with %+v: %+v, %v", c.provider, c.secret, config, err)
		}
	}
}

// endpoint is a token endpoint that needs no network.
type endpoint func(*http.Request) (status int, body string)

func (e endpoint) RoundTrip(r *http.Request) (*http.Response, error) {
	status, body := e(r)
	return &http.Response{StatusCode: status, Header: http.Header{"Content-Type": {"application/json"}}, Body: io.NopCloser(strings.NewReader(body))}, nil
}

func TestExplainTellsARefusalFromAnOutageAndQuotesNothing(t *testing.T) {
	const mend = "log in again"
	config := &oauth2.Config{ClientID: "id", ClientSecret: "the-secret", Endpoint: oauth2.Endpoint{TokenURL: "https://example.com/token", AuthStyle: oauth2.AuthStyleInParams}}
	for _, c := range []struct {
		status int
		body   string
		final  bool
	}{
		{400, `{"error":"invalid_grant","error_description":"the-secret"}`, true},
		{200, `{"error":"bad_refresh_token"}`, true},
		{403, `{"error":"the-secret"}`, true},
		{503, `{"error":"invalid_grant"}`, false},
		{429, `the-secret`, false},
		{200, `{"note":"the-secret"}`, false},
	} {
		client := &http.Client{Transport: endpoint(func(*http.Request) (int, string) { return c.status, c.body })}
		_, err := Fetch(Through(t.Context(), client), config, nil)
		if f := Explain(err, "svc", mend); f.Code != fault.AuthFailed || (f.Hint == mend) != c.final || strings.Contains(f.Message+f.Hint, "the-secret") {
			t.Errorf("%d %s: %+v", c.status, c.body, f)
		}
	}
}

func TestAnAppTokenIsKeptUntilItIsDueOrRejected(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		issued := 0
		app := App{
			TokenURL: "https://example.com/token", ClientID: "id", Scope: "all", Secret: func(context.Context) (string, error) { return "the-secret", nil },
			HTTP: &http.Client{Transport: endpoint(func(r *http.Request) (int, string) {
				if r.FormValue("grant_type") != ClientCredentials || r.FormValue("client_secret") != "the-secret" || r.FormValue("scope") != "all" {
					return 401, `{"error":"invalid_client"}`
				}
				issued++
				return 200, fmt.Sprintf(`{"access_token":"token %d","expires_in":3600}`, issued)
			})},
		}
		var token AppToken
		want := func(want string) {
			t.Helper()
			if got, err := token.Get(t.Context(), app); got != want || err != nil {
				t.Errorf("got %q, %v; want %q", got, err, want)
			}
		}
		want("token 1")
		time.Sleep(58 * time.Minute)
		want("token 1")
		time.Sleep(time.Minute)
		want("token 2")
		token.Reject("token 1")
		want("token 2")
		token.Reject("token 2")
		want("token 3")
	})
}
