package device

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"
)

const openAIAuth = "https://auth.openai.com"

// chatGPT has a flow of its own: the device code earns an authorization code, and that earns the tokens.
type chatGPT struct{ caller }

func (v chatGPT) Start(ctx context.Context) (*Flow, error) {
	r, err := v.postJSON(ctx, openAIAuth+"/api/accounts/deviceauth/usercode", map[string]string{"client_id": v.ID})
	if err != nil {
		return nil, err
	}
	f := &Flow{
		DeviceCode:      r.Get("device_auth_id").Str,
		UserCode:        cmp.Or(r.Get("user_code").Str, r.Get("usercode").Str),
		VerificationURL: openAIAuth + "/codex/device",
		Interval:        seconds(r.Get("interval"), defaultInterval),
		ExpiresAt:       time.Now().Add(maxLifetime),
	}
	if !r.ok() || f.DeviceCode == "" || f.UserCode == "" {
		return nil, v.failure(r)
	}
	return f, nil
}

func (v chatGPT) Poll(ctx context.Context, f *Flow) (*Account, error) {
	if f.Earned == "" {
		r, err := v.postJSON(ctx, openAIAuth+"/api/accounts/deviceauth/token", map[string]string{"device_auth_id": f.DeviceCode, "user_code": f.UserCode})
		if err != nil || r.status == http.StatusForbidden || r.status == http.StatusNotFound {
			return nil, err
		}
		code := r.Get("authorization_code").Str
		if !r.ok() || code == "" {
			return nil, v.failure(r)
		}
		f.Earned, f.Verifier = code, r.Get("code_verifier").Str
	}
	r, err := v.postForm(ctx, openAIAuth+"/oauth/token", url.Values{
		"grant_type": {"authorization_code"}, "code": {f.Earned}, "code_verifier": {f.Verifier}, "redirect_uri": {openAIAuth + "/deviceauth/callback"},
	})
	if err != nil {
		return nil, err
	}
	a := Account{Host: "chatgpt.com"}.withTokens(r)
	if !r.ok() || a.Access == "" {
		return nil, v.failure(r)
	}
	if a.ID = chatGPTPerson(a.Access); a.ID == "" {
		return nil, v.nameless()
	}
	return &a, nil
}

// chatGPTPerson is ACCOUNT on a plan for one person, and ACCOUNT/USER in a workspace, whose members may share the account id.
func chatGPTPerson(token string) string {
	auth := claims(token).Map()["https://api.openai.com/auth"]
	account, user := auth.Get("chatgpt_account_id").Str, auth.Get("chatgpt_user_id").Str
	if account == "" || user == "" || slices.Contains([]string{"", "free", "go", "plus", "prolite", "pro"}, auth.Get("chatgpt_plan_type").Str) {
		return account
	}
	return account + "/" + user
}

func (v chatGPT) Refresh(ctx context.Context, a Account) (Account, error) {
	return v.refresh(ctx, openAIAuth+"/oauth/token", url.Values{"scope": {v.scope("openid", "profile", "email")}}, a)
}

func (v chatGPT) Revoke(ctx context.Context, a Account) error {
	token, hint := a.revocation()
	return v.acknowledged(v.postJSON(ctx, openAIAuth+"/oauth/revoke", map[string]string{"client_id": v.ID, "token": token, "token_type_hint": hint}))
}

func (v chatGPT) Authorize(h http.Header, a Account) {
	h.Set("OpenAI-Beta", "responses=experimental")
	v.caller.Authorize(h, a)
	account, _, _ := strings.Cut(a.ID, "/")
	h.Set("Chatgpt-Account-Id", account)
}
