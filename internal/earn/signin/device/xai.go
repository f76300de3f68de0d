package device

import (
	"context"
	"net/url"
	"sync/atomic"
	"time"
)

// xAI follows RFC 8628, at endpoints that it publishes.
type xAI struct {
	caller
	known atomic.Pointer[endpoints]
}

type endpoints struct{ device, token, revocation string }

// discover reads xAI's published endpoints. It accepts only those in xAI's own domain, since tokens are sent to them.
func (v *xAI) discover(ctx context.Context) (*endpoints, error) {
	if e := v.known.Load(); e != nil {
		return e, nil
	}
	r, err := v.get(ctx, "https://auth.x.ai/.well-known/openid-configuration", "")
	if err != nil {
		return nil, err
	}
	own := func(name string) string {
		if address := r.Get(name).Str; hostUnder("x.ai", address) != "" {
			return address
		}
		return ""
	}
	e := &endpoints{own("device_authorization_endpoint"), own("token_endpoint"), own("revocation_endpoint")}
	if !r.ok() || e.device == "" || e.token == "" {
		return nil, v.unusable(r)
	}
	v.known.Store(e)
	return e, nil
}

func (v *xAI) Start(ctx context.Context) (*Flow, error) {
	e, err := v.discover(ctx)
	if err != nil {
		return nil, err
	}
	return v.startDevice(ctx, e.device, v.scope("openid", "profile", "email", "offline_access", "api:access"), "", 10*time.Minute)
}

func (v *xAI) Poll(ctx context.Context, f *Flow) (*Account, error) {
	e, err := v.discover(ctx)
	if err != nil {
		return nil, err
	}
	tokens, err := v.pollDevice(ctx, e.token, f)
	if tokens == nil {
		return nil, err
	}
	a := Account{Host: "api.x.ai"}.withTokens(*tokens)
	if a.ID = claims(a.Access).Get("sub").Str; a.ID == "" {
		return nil, v.nameless()
	}
	return &a, nil
}

func (v *xAI) Refresh(ctx context.Context, a Account) (Account, error) {
	e, err := v.discover(ctx)
	if err != nil {
		return a, err
	}
	return v.refresh(ctx, e.token, url.Values{}, a)
}

func (v *xAI) Revoke(ctx context.Context, a Account) error {
	e, err := v.discover(ctx)
	if err != nil || e.revocation == "" {
		return err
	}
	token, hint := a.revocation()
	return v.acknowledged(v.postForm(ctx, e.revocation, url.Values{"token": {token}, "token_type_hint": {hint}}))
}
