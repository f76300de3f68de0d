package console

import (
	"cmp"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/earn/consent"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

type consentPage struct {
	grantRow
	Provider    string
	Credentials []*vault.Credential
	// Asked is the budget that the app asks for, in dollars, if any.
	Asked string
	// Elsewhere is set when a page asked from another origin than the app claims.
	Elsewhere bool
	// Form is the answer that was just refused. The page shows it again, so that the limits in it are not lost.
	Form      url.Values
	Lifetimes []lifetime
}

type lifetime struct{ Seconds, Name string }

var lifetimes = []lifetime{{"900", "15 minutes"}, {"3600", "1 hour"}, {"86400", "1 day"}, {"604800", "7 days"}, {"2592000", "30 days"}}

// Ticked reports whether a model's checkbox is ticked.
func (p consentPage) Ticked(model string) bool {
	return !p.Form.Has("model") || slices.Contains(p.Form["model"], model)
}

func (c *Console) consent(r *request) (any, error) {
	v, err := c.Consent.Open(r.Context(), r.actor, r.PathValue("id"))
	if fault.Is(err, fault.NotFound) {
		return nil, fault.New(fault.NotFound, "there is no such request").Try("it has expired, or someone else opened it first; ask again from the app")
	} else if err != nil {
		return nil, err
	}
	p := consentPage{grantRow: rowOf(v), Provider: consent.CatalogProvider(v.App.Scope), Form: r.PostForm, Lifetimes: lifetimes}
	if cents := v.App.Scope.MaxBudgetCents; cents != nil {
		p.Asked = strconv.FormatFloat(float64(*cents)/100, 'f', 2, 64)
	}
	if v.App.Origin != "" {
		claimed, err := url.Parse(v.App.URL)
		p.Elsewhere = err != nil || !strings.EqualFold(claimed.Scheme+"://"+claimed.Host, v.App.Origin)
	}
	stored, err := c.Broker.Vault.Of(r.Context(), r.actor.ID, p.Provider)
	p.Credentials = slices.DeleteFunc(slices.Clone(stored), func(c *vault.Credential) bool { return c.Disabled })
	return p, err
}

// dollars reads a field for a budget. The result is nil if the field is empty.
func (r *request) dollars(name string) (amount *money.Amount, err error) {
	if text := r.field(name); text != "" {
		amount = new(money.Amount)
		if *amount, err = money.Parse(text, money.Dollar); err != nil {
			return nil, fault.Invalid("the budget must be an amount of dollars").Try("for example 2.50")
		}
	}
	return amount, nil
}

// whole reads a field that contains a whole number. The result is nil if the field is empty.
func (r *request) whole(name, what string) (n *int64, err error) {
	if text := r.field(name); text != "" {
		n = new(int64)
		if *n, err = strconv.ParseInt(text, 10, 64); err != nil {
			return nil, fault.Invalid("the number of %s must be whole", what).Try("for example 100")
		}
	}
	return n, nil
}

func (c *Console) approve(r *request) (notice, error) {
	a := consent.Approval{Credential: r.field("credential"), Models: slices.Concat(r.PostForm["model"], r.list("models"))}
	if len(a.Models) == 0 && !r.PostForm.Has("models") { // An empty list would allow every model that the app asked for.
		return notice{}, fault.Invalid("no model is ticked").Try("tick at least one, or deny the request")
	}
	budget, budgetErr := r.dollars("budget")
	if budget != nil {
		a.MaxBudgetCents = new(int64(*budget / money.Cent))
	}
	var requestsErr, secondsErr error
	a.MaxRequests, requestsErr = r.whole("requests", "requests")
	a.ExpiresInSeconds, secondsErr = r.whole("seconds", "seconds")
	if err := cmp.Or(budgetErr, requestsErr, secondsErr); err != nil {
		return notice{}, err
	}
	_, err := c.Consent.Approve(r.Context(), r.actor, r.PathValue("id"), a)
	return done("Approved. You can go back to the app."), err
}

func (c *Console) deny(r *request) (notice, error) {
	_, err := c.Consent.Deny(r.Context(), r.actor, r.PathValue("id"))
	return done("Denied. The app gets nothing."), err
}
