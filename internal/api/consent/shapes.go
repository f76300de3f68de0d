package consent

import (
	"bytes"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/api/route"
	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/earn/consent"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/price"
)

// briefGrant is what inspection shows.
type briefGrant struct {
	ID         string         `json:"id"`
	AppName    string         `json:"appName"`
	AppURL     string         `json:"appUrl"`
	Scope      grant.AppScope `json:"scope"`
	Status     string         `json:"status"`
	CreatedAt  string         `json:"createdAt" format:"date-time"`
	ExpiresAt  string         `json:"expiresAt"`
	UsageCount int64          `json:"usageCount"`
}

type shownGrant struct {
	briefGrant
	RequestID        string       `json:"requestId"`
	Version          string       `json:"version"`
	Reason           string       `json:"reason"`
	ApprovedAt       string       `json:"approvedAt,omitempty" format:"date-time"`
	RevokedAt        string       `json:"revokedAt,omitempty" format:"date-time"`
	UsageBudgetCents int64        `json:"usageBudgetCents"`
	Spent            money.Amount `json:"spentUsd"`
}

type health struct {
	Status  string `json:"status"`
	Service string `json:"service"`
}

// asked is the answer to an app's request for a grant.
type asked struct {
	Request     shownRequest `json:"grantRequest"`
	Grant       shownGrant   `json:"grant"`
	ApprovalURL string       `json:"approvalUrl"`
}

type shownRequest struct {
	ID        string         `json:"id"`
	CreatedAt string         `json:"createdAt" format:"date-time"`
	AppName   string         `json:"appName"`
	AppURL    string         `json:"appUrl"`
	Scope     grant.AppScope `json:"scope"`
	Reason    string         `json:"reason"`
}

type issuedToken struct {
	Token     string `json:"token"`
	TokenID   string `json:"tokenId"`
	TokenType string `json:"tokenType"`
	GrantID   string `json:"grantId"`
	IssuedAt  string `json:"issuedAt" format:"date-time"`
	ExpiresAt string `json:"expiresAt" format:"date-time"`
}

// inspection has the grant of a valid token, or the reason why a token is not valid.
type inspection struct {
	Valid  bool        `json:"valid"`
	Grant  *briefGrant `json:"grant,omitempty"`
	Reason string      `json:"reason,omitempty"`
}

func stamp(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.UTC().Format(audit.TimeFormat)
}

// show takes the scope's limits from the grant's own, which its owner may have changed since.
func show(v grant.View) shownGrant {
	scope := v.App.Scope
	scope.Models, scope.MaxRequests, scope.MaxBudgetCents, scope.RateLimit = append([]string{}, v.Limits.Models...), v.Limits.MaxRequests, nil, nil
	if limit, ok := v.Limits.Cap(); ok {
		scope.MaxBudgetCents = new(int64(limit / money.Cent))
	}
	if v.Limits.RateLimit != nil {
		scope.RateLimit = new(int64(*v.Limits.RateLimit))
	}
	return shownGrant{
		briefGrant{v.ID, v.App.Name, v.App.URL, scope, v.Status, stamp(v.CreatedAt), stamp(v.ExpiresAt), v.UsageCount},
		v.App.RequestID, "1", v.App.Reason, stamp(v.App.ApprovedAt), stamp(v.RevokedAt), int64(v.Spent.Scale(1, int64(money.Cent))), v.Spent,
	}
}

// readBody returns a request's JSON. No body counts as an empty object.
func readBody(r *http.Request) ([]byte, error) {
	data, err := wire.ReadBody(r, maxBodyBytes, "send only the route's own fields")
	if err != nil || len(bytes.TrimSpace(data)) == 0 {
		return []byte("{}"), err
	}
	return data, wire.CheckJSON(data)
}

// requestShape describes what parseRequest accepts.
func requestShape() any {
	scope := route.Fields{"provider": "", "models": []string{}, "capabilities": []string{}, "maxBudgetCents?": 0, "maxRequests?": 0, "rateLimit?": 0, "*": true}
	return route.Needing(route.Fields{"appName": "", "appUrl": "", "reason": "", "scope": scope, "*": true}, "appName", "appUrl", "reason", "scope")
}

// parseRequest checks an app's request. Unknown fields are dropped, as its clients expect.
func parseRequest(data []byte) (grant.App, error) {
	faults, body := wire.FieldErrors{}, gjson.ParseBytes(data)
	check := func(ok bool, field, problem string) {
		if !ok {
			faults[field] = append(faults[field], problem)
		}
	}
	text := func(field string, limit int) string {
		v := body.Get(field)
		check(v.Str != "" && len(v.Str) <= limit, field, "Must be a string that is neither empty nor overlong")
		return v.Str
	}
	list := func(field string, valid func(string) bool) []string {
		items, v := []string{}, body.Get("scope."+field)
		ok := v.IsArray() && len(v.Array()) <= 64
		for _, item := range v.Array() {
			items, ok = append(items, item.Str), ok && valid(item.Str)
		}
		check(ok, "scope", field+" must be an array of at most 64 valid names")
		return items
	}
	number := func(field string) *int64 {
		v := body.Get("scope." + field)
		if !v.Exists() {
			return nil
		}
		check(v.Type == gjson.Number && v.Num >= 0 && v.Num == float64(v.Int()), "scope", field+" must be a whole number from 0 up")
		return new(v.Int())
	}
	app := grant.App{Name: text("appName", 200), URL: text("appUrl", 2048), Reason: text("reason", 2000), Scope: grant.AppScope{
		Provider: body.Get("scope.provider").Str, Models: list("models", price.ValidModel),
		Capabilities:   list("capabilities", func(name string) bool { return slices.Contains(consent.Capabilities, name) }),
		MaxBudgetCents: number("maxBudgetCents"), MaxRequests: number("maxRequests"), RateLimit: number("rateLimit"),
	}}
	u, err := url.Parse(app.URL)
	check(app.URL == "" || err == nil && u.IsAbs(), "appUrl", "Must be an absolute URL")
	check(slices.Contains(consent.Providers, app.Scope.Provider), "scope", "provider must be one of "+strings.Join(consent.Providers, ", "))
	if len(faults) > 0 {
		return app, faults
	}
	return app, nil
}
