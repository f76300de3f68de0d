// Package oauth is keyvalet as an OAuth 2.0 client of a provider: it gets tokens from token endpoints.
package oauth

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"
	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"

	"github.com/keyvalet/keyvalet/internal/base/egress"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/outside/remote"
)

// The grant types of a credential.
const (
	RefreshToken      = "refresh_token"
	ClientCredentials = "client_credentials"
)

// Secret is an oauth2 credential's secret.
type Secret struct {
	ClientID      string `json:"clientId"`
	ClientSecret  string `json:"clientSecret,omitempty"`
	RefreshToken  string `json:"refreshToken,omitempty"`
	AccessToken   string `json:"accessToken,omitempty"`
	ExpiresAtMs   int64  `json:"accessTokenExpiresAtMs,omitempty"`
	TokenEndpoint string `json:"tokenEndpoint,omitempty"`
	Tenant        string `json:"tenant,omitempty"`
	// Scope lists, separated by spaces, the scopes that a log-in chose in place of the provider's.
	Scope string `json:"consentScope,omitempty"`
	// authURI is the authorization endpoint that a downloaded client file names.
	authURI string
}

// ParseSecret also takes the snake_case of Google's files, and the wrapper around its downloaded client.
func ParseSecret(text string) Secret {
	if !strings.HasPrefix(text, "{") || !gjson.Valid(text) {
		return Secret{}
	}
	text = cmp.Or(gjson.Get(text, "installed").Raw, gjson.Get(text, "web").Raw, text)
	get := func(ours, theirs string) string {
		return strings.TrimSpace(cmp.Or(gjson.Get(text, ours).String(), gjson.Get(text, theirs).String()))
	}
	return Secret{
		ClientID: get("clientId", "client_id"), ClientSecret: get("clientSecret", "client_secret"),
		RefreshToken: get("refreshToken", "refresh_token"), AccessToken: get("accessToken", "access_token"),
		ExpiresAtMs: gjson.Get(text, "accessTokenExpiresAtMs").Int(), Scope: gjson.Get(text, "consentScope").Str,
		TokenEndpoint: get("tokenEndpoint", "token_uri"), Tenant: get("tenant", "tenantId"), authURI: get("authorizationEndpoint", "auth_uri"),
	}
}

// CheckEndpoint refuses an address to which no secret may go. It lets plain http with a port pass, because egress decides whether that is allowed.
func CheckEndpoint(name, address string) error {
	u, err := url.Parse(address)
	if err == nil {
		_, err = egress.NormalizeHost(u.Host)
	}
	if err != nil || u.User != nil || u.Scheme != "https" && (u.Scheme != "http" || u.Port() == "") {
		return fault.Invalid("the %s is missing or is not an https:// URL", name).Try("give it with --%s", strings.ReplaceAll(name, " ", "-"))
	}
	return nil
}

// Provider says where and how a provider issues tokens. An endpoint may contain {tenant}, which the secret fills in.
type Provider struct {
	TokenEndpoint, AuthorizationEndpoint, DeviceEndpoint string
	// GrantType is RefreshToken, the default, or ClientCredentials.
	GrantType string
	// ClientAuth says where the client's secret goes: "basic", the default, or "body".
	ClientAuth string
	Scopes     []string
}

// Token is what a token endpoint issued.
type Token struct {
	Access, Refresh string
	// RenewAt is shortly before the access token expires.
	RenewAt time.Time
}

// Config checks a provider and a secret, and joins them into the configuration that the oauth2 library takes.
func Config(auth Provider, s Secret) (*oauth2.Config, error) {
	endpoint := oauth2.Endpoint{AuthStyle: oauth2.AuthStyleInHeader}
	if auth.ClientAuth == "body" || s.ClientSecret == "" {
		endpoint.AuthStyle = oauth2.AuthStyleInParams
	}
	tenant := strings.NewReplacer("{tenant}", url.PathEscape(cmp.Or(s.Tenant, "common")))
	endpoint.TokenURL = tenant.Replace(cmp.Or(s.TokenEndpoint, auth.TokenEndpoint))
	endpoint.AuthURL = tenant.Replace(cmp.Or(auth.AuthorizationEndpoint, s.authURI))
	endpoint.DeviceAuthURL = tenant.Replace(auth.DeviceEndpoint)
	switch {
	case !slices.Contains([]string{"", RefreshToken, ClientCredentials}, auth.GrantType):
		return nil, fault.Invalid("the auth's grantType is not known").Try("use %s or %s", RefreshToken, ClientCredentials)
	case !slices.Contains([]string{"", "basic", "body"}, auth.ClientAuth):
		return nil, fault.Invalid("the auth's clientAuth is not known").Try("use basic or body")
	case auth.GrantType == ClientCredentials && s.Tenant == "" && strings.Contains(cmp.Or(s.TokenEndpoint, auth.TokenEndpoint), "{tenant}"):
		return nil, fault.Invalid("the token endpoint needs a tenant").Try(`add "tenant" to the secret`)
	}
	config := &oauth2.Config{ClientID: s.ClientID, ClientSecret: s.ClientSecret, Endpoint: endpoint, Scopes: auth.Scopes}
	if s.Scope != "" {
		config.Scopes = strings.Fields(s.Scope)
	}
	return config, CheckEndpoint("token endpoint", endpoint.TokenURL)
}

// Through makes the oauth2 library send its requests with client.
func Through(ctx context.Context, client *http.Client) context.Context {
	return context.WithValue(ctx, oauth2.HTTPClient, client)
}

// Fetch asks the token endpoint for a token. The grant is client credentials unless params name another.
func Fetch(ctx context.Context, config *oauth2.Config, params url.Values) (Token, error) {
	// Of the library's requests, only this one can carry scopes beside any grant type.
	request := clientcredentials.Config{
		ClientID: config.ClientID, ClientSecret: config.ClientSecret, TokenURL: config.Endpoint.TokenURL,
		AuthStyle: config.Endpoint.AuthStyle, Scopes: config.Scopes, EndpointParams: params,
	}
	t, err := request.Token(ctx)
	if err != nil {
		return Token{}, err
	}
	return Token{Access: t.AccessToken, Refresh: t.RefreshToken, RenewAt: RenewAt(t.Expiry)}, nil
}

// RenewAt returns a time shortly before a token expires. One with no stated lifetime is renewed hourly.
func RenewAt(expiry time.Time) time.Time {
	if expiry.IsZero() {
		return time.Now().Add(time.Hour)
	}
	return expiry.Add(-min(time.Minute, time.Until(expiry)/10))
}

// finalErrors are the error codes of RFC 6749 and RFC 8628, and of GitHub and Slack, that no retry cures.
var finalErrors = []string{
	"invalid_grant", "invalid_client", "unauthorized_client", "invalid_scope", "invalid_request", "unsupported_grant_type",
	"access_denied", "expired_token", "bad_refresh_token", "invalid_refresh_token", "incorrect_client_credentials", "bad_verification_code",
}

// Explain turns a token endpoint's failure into auth_failed, and quotes nothing of its answer.
// mend is the next step if the provider refused for good.
func Explain(err error, credential, mend string) *fault.Error {
	failed := func(why string) *fault.Error {
		return fault.New(fault.AuthFailed, "no access token for the credential %q: %s", credential, why).Try("try again later; nothing stored was changed")
	}
	if f, ok := errors.AsType[*fault.Error](err); ok {
		return failed(f.Message).Try("%s", f.Hint)
	}
	status, code := remote.Refusal(err).Status, ""
	if refusal, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
		status, code = refusal.Response.StatusCode, refusal.ErrorCode
	}
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		return failed("the token endpoint did not answer in time")
	case status == 0:
		return failed("the token endpoint's answer contained none")
	case status >= 500 || status == http.StatusTooManyRequests:
		return failed("the token endpoint is down or busy")
	case slices.Contains(finalErrors, code):
		return failed("the provider answered "+code).Try("%s", mend)
	}
	return failed("the token endpoint refused: "+http.StatusText(status)).Try("%s", mend)
}
