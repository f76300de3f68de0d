package gate

import (
	"reflect"
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/base/rate"
	"github.com/keyvalet/keyvalet/internal/gate/ledger"
	"github.com/keyvalet/keyvalet/internal/model/audit"
)

// Budgeted reports whether the grant or the credential has a budget. A protocol must then bound an action's cost before it is sent.
func (t *Ticket) Budgeted() bool { return ledger.Budgeted(t.Principal.Grant, t.Credential) }

// Capped reports whether any limit counts the ticket's actions or their cost.
func (t *Ticket) Capped() bool {
	return t.Budgeted() || t.Principal.Grant.Limits.MaxRequests != nil || len(t.rates()) > 0
}

// checkModels applies the grant's limit on models.
func (t *Ticket) checkModels() error {
	g := t.Principal.Grant
	if len(g.Limits.Models) == 0 && !g.Learn {
		return nil
	}
	models, err := t.content.Models(t)
	if err != nil {
		return err
	}
	if g.Learn {
		t.noteModels(models)
	}
	allowed := fault.Clip(strings.Join(g.Limits.Models, ", "), 300)
	for _, model := range models.Named {
		if !g.Limits.AllowsModel(model) {
			return fault.Policy("the grant does not allow the model %q, only %s", fault.Clip(model, 80), allowed).
				Try("use one of those, or its owner widens the list: keyvalet grant update %s --model MODEL…", g.ID)
		}
	}
	if models.Default && len(g.Limits.Models) > 0 {
		return fault.Policy("the grant allows only the models %s, and the call names none where the provider reads it", allowed).
			Try("name the model in the request; a call whose model cannot be seen, such as a batch, needs a grant without --model")
	}
	return nil
}

func (t *Ticket) noteModels(models Models) {
	for _, model := range models.Named {
		t.noteReached(audit.Models, model)
	}
	if models.Default {
		t.noteUntold(audit.Models)
	}
}

// unbudgetedWorst returns what a budget would have reserved for an action of a grant that is made for learning and has none.
func (t *Ticket) unbudgetedWorst() money.Amount {
	if !t.Principal.Grant.Learn || t.cost.Worst == nil || t.Budgeted() {
		return 0
	}
	worst, _ := t.cost.Worst(money.Max)
	return worst
}

// estimate learns the action's cost. Under a budget it refuses an action whose worst case cannot be known.
func (t *Ticket) estimate() (err error) {
	t.counted = true
	if t.cost, err = t.content.Estimate(t); err != nil {
		return err
	}
	g := t.Principal.Grant
	switch {
	case !t.Budgeted():
		if g.Learn && (t.cost.Unpriced || t.cost.Unbounded != "") {
			t.noteUntold(audit.Cost)
		}
		return nil
	case t.cost.Unpriced:
		return fault.Policy("calls of %s may cost money and have no price, so they cannot be kept within a budget", t.Capability.ID).
			Try("the operator sets one, or 0: keyvalet price set %s --per-call USD", t.Capability.ID)
	case t.cost.Unbounded != "" && !g.Limits.AllowUnbounded:
		return fault.Policy("the call's cost has no upper bound, because of %s, so it cannot be kept within a budget", t.cost.Unbounded).
			Try("leave that out, or the owner accepts that the cap may be passed: keyvalet grant update %s --allow-unbounded", g.ID)
	}
	return nil
}

// confirm checks the grant once more. A caller can take its time over a body, and the grant can end or get other limits meanwhile.
func (t *Ticket) confirm() error {
	principal, credential, err := t.recheck()
	if err != nil {
		return err
	}
	grantChanged := principal.Grant != t.Principal.Grant && !reflect.DeepEqual(principal.Grant.Limits, t.Principal.Grant.Limits)
	credentialChanged := credential != t.Credential && (!reflect.DeepEqual(credential.Limits, t.Credential.Limits) || !credential.Equal(t.Credential.Set))
	if grantChanged || credentialChanged {
		return fault.New(fault.RateLimited, "the limits changed while the call was being read").Try("send it again")
	}
	return nil
}

// rates returns every limit on calls a minute that applies to the action.
func (t *Ticket) rates() []rate.Limit {
	g := t.Principal.Grant
	all := slices.Clone(t.Principal.Rates)
	if limit := g.Limits.RateLimit; limit != nil {
		all = append(all, rate.Limit{Of: "the grant " + g.ID, Raise: "keyvalet grant update " + g.ID + " --rate N", PerMinute: *limit})
	}
	if c := t.Capability; c != nil && c.Policy.RateLimitPerMinute != nil {
		all = append(all, rate.Limit{Of: c.Title(), Raise: "keyvalet capability update " + c.ID + " --rate N", PerMinute: *c.Policy.RateLimitPerMinute})
	}
	return all
}

// claim returns what the action asks of the ledger.
func (t *Ticket) claim() ledger.Claim {
	return ledger.Claim{
		RequestID: t.action.RequestID, Grant: t.Principal.Grant, Credential: t.Credential, Caps: t.Principal.Caps, RaiseAdvice: t.Principal.RaiseAdvice,
		Model: t.cost.Model, Worst: t.cost.Worst, Unbounded: t.cost.Unbounded != "",
	}
}
