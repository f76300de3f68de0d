package device

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/tidwall/gjson"
)

const noCopilot Refusal = "this GitHub account cannot use Copilot here; check its subscription, or sign in with another"

// copilot signs in to GitHub by RFC 8628, and trades the lasting GitHub token for short Copilot tokens.
type copilot struct{ caller }

func (v copilot) Start(ctx context.Context) (*Flow, error) {
	return v.startDevice(ctx, "https://github.com/login/device/code", v.scope("read:user"), "https://github.com/login/device", maxLifetime)
}

func (v copilot) Poll(ctx context.Context, f *Flow) (*Account, error) {
	if f.Earned == "" {
		tokens, err := v.pollDevice(ctx, "https://github.com/login/oauth/access_token", f)
		if tokens == nil {
			return nil, err
		}
		f.Earned = tokens.Get("access_token").Str
	}
	r, err := v.get(ctx, "https://api.github.com/user", f.Earned)
	if err != nil {
		return nil, err
	}
	id := cmp.Or(r.Get("id").String(), r.Get("login").Str)
	if !r.ok() || id == "" {
		return nil, v.failure(r)
	}
	a, err := v.Refresh(ctx, Account{ID: id, Refresh: f.Earned})
	if err != nil {
		return nil, err
	}
	return &a, nil
}

func (v copilot) Refresh(ctx context.Context, a Account) (Account, error) {
	r, err := v.get(ctx, "https://api.github.com/copilot_internal/v2/token", a.Refresh)
	token := r.Get("token").Str
	switch {
	case err != nil:
		return a, err
	case r.refused() && r.status == http.StatusUnauthorized:
		return a, signedOut
	case r.refused():
		return a, noCopilot
	case !r.ok() || token == "":
		return a, v.unusable(r)
	}
	expires := time.Now().Add(30 * time.Minute)
	if at := r.Get("expires_at").Int(); at > 0 {
		expires = time.Unix(at, 0)
	}
	a.Access, a.RenewAt = token, expires.Add(-5*time.Minute)
	// The token goes to this host, so one outside Copilot's domain is ignored.
	a.Host = cmp.Or(hostUnder("githubcopilot.com", cmp.Or(r.Get("endpoints.api").Str, endpointIn(token))), "api.individual.githubcopilot.com")
	return a, nil
}

// endpointIn returns the API's address if the token's own fields name one.
func endpointIn(token string) string {
	for field := range strings.SplitSeq(token, ";") {
		if escaped, found := strings.CutPrefix(field, "endpoints="); found {
			text, _ := url.QueryUnescape(escaped)
			return gjson.Get(text, "api").Str
		}
	}
	return ""
}

// Revoke does nothing: without a client secret, GitHub only takes a token as a report of a leak, and alarms its owner.
func (copilot) Revoke(context.Context, Account) error { return nil }
