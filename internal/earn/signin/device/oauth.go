package device

import (
	"cmp"
	"context"
	"encoding/base64"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"
)

const (
	defaultInterval = 5 * time.Second
	slowDownStep    = 5 * time.Second
	maxLifetime     = 15 * time.Minute
)

// seconds reads a number of seconds, which some vendors send as a string.
func seconds(v gjson.Result, otherwise time.Duration) time.Duration {
	const year = 365 * 24 * 60 * 60
	if n := v.Int(); n > 0 {
		return time.Duration(min(n, year)) * time.Second
	}
	return otherwise
}

// scope joins the scopes that a step needs and the operator's.
func (c caller) scope(needed ...string) string {
	for s := range strings.FieldsSeq(strings.Join(c.Scopes, " ")) {
		if !slices.Contains(needed, s) {
			needed = append(needed, s)
		}
	}
	return strings.Join(needed, " ")
}

// startDevice begins a flow of RFC 8628. page is where the person goes if the vendor does not say.
func (c caller) startDevice(ctx context.Context, endpoint, scope, page string, lifetime time.Duration) (*Flow, error) {
	r, err := c.postForm(ctx, endpoint, url.Values{"scope": {scope}})
	if err != nil {
		return nil, err
	}
	f := &Flow{
		DeviceCode:      r.Get("device_code").Str,
		UserCode:        r.Get("user_code").Str,
		VerificationURL: cmp.Or(r.Get("verification_uri_complete").Str, r.Get("verification_uri").Str, page),
		Interval:        seconds(r.Get("interval"), defaultInterval),
		ExpiresAt:       time.Now().Add(min(seconds(r.Get("expires_in"), lifetime), maxLifetime)),
	}
	// The address must be https, because apps open it without checking it.
	if !r.ok() || f.DeviceCode == "" || f.UserCode == "" || !strings.HasPrefix(f.VerificationURL, "https://") {
		return nil, c.failure(r)
	}
	return f, nil
}

// pollDevice asks once for the tokens of a flow of RFC 8628. They are nil while it is pending.
func (c caller) pollDevice(ctx context.Context, endpoint string, f *Flow) (*reply, error) {
	r, err := c.postForm(ctx, endpoint, url.Values{"grant_type": {"urn:ietf:params:oauth:grant-type:device_code"}, "device_code": {f.DeviceCode}})
	// The status says little: GitHub sends its error codes with 200, and slow_down may come with 429.
	switch code := r.Get("error").Str; {
	case code == "slow_down":
		f.Interval = max(f.Interval+slowDownStep, seconds(r.Get("interval"), 0))
		return nil, nil
	case err != nil:
		return nil, err
	case code == "authorization_pending":
		return nil, nil
	case code == "expired_token":
		return nil, Expired
	case code == "access_denied":
		return nil, declined
	case code == "" && (!r.ok() || r.Get("access_token").Str == ""):
		return nil, c.unusable(r)
	case code != "":
		return nil, c.failure(r)
	}
	return &r, nil
}

// withTokens returns the account with the tokens of a reply. The old refresh token stays if there is no new one.
func (a Account) withTokens(r reply) Account {
	a.Access, a.Refresh = r.Get("access_token").Str, cmp.Or(r.Get("refresh_token").Str, a.Refresh)
	a.RenewAt = time.Now().Add(seconds(r.Get("expires_in"), time.Hour) - time.Minute)
	return a
}

// refresh spends the account's refresh token. form contains the vendor's own fields.
func (c caller) refresh(ctx context.Context, endpoint string, form url.Values, a Account) (Account, error) {
	if a.Refresh == "" {
		return a, signedOut
	}
	form.Set("grant_type", "refresh_token")
	form.Set("refresh_token", a.Refresh)
	r, err := c.postForm(ctx, endpoint, form)
	switch code := cmp.Or(r.Get("error.code").Str, r.Get("error").Str); {
	case err != nil:
		return a, err
	case r.ok() && r.Get("access_token").Str != "":
		return a.withTokens(r), nil
	// A mistake in the operator's settings can be fixed, so it is a temporary error and signs nobody out.
	case r.refused() && !slices.Contains([]string{"", "invalid_client", "unauthorized_client", "invalid_scope", "temporarily_unavailable"}, code):
		return a, signedOut
	}
	return a, c.unusable(r)
}

// revocation returns the form that names the token to revoke. Revoking that token ends the whole sign-in at the vendor.
func (a Account) revocation() (token, hint string) {
	if a.Refresh == "" {
		return a.Access, "access_token"
	}
	return a.Refresh, "refresh_token"
}

// acknowledged returns the error, if any, of a call whose answer has no content that matters.
func (c caller) acknowledged(r reply, err error) error {
	if err == nil && !r.ok() {
		return c.unusable(r)
	}
	return err
}

// claims reads a JWT without checking it: it came straight from its issuer, over TLS.
func claims(token string) gjson.Result {
	_, rest, _ := strings.Cut(token, ".")
	payload, _, _ := strings.Cut(rest, ".")
	text, err := base64.RawURLEncoding.DecodeString(strings.TrimRight(payload, "="))
	if err != nil {
		return gjson.Result{}
	}
	return gjson.ParseBytes(text)
}

func (c caller) nameless() Refusal {
	return Refusal(c.vendor + " did not say which account signed in; try another account")
}
