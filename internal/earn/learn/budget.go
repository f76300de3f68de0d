package learn

import (
	"cmp"
	"slices"

	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/model/audit"
)

const (
	// marginPercent is what the learned budget allows of the recorded spend, since no two runs cost quite the same.
	marginPercent = 150
	// A budget reserves a call's input by its bytes, and a token has several. These bound that from the tokens on record.
	bytesPerToken = 6
	extraTokens   = 2000
)

// spending follows what the calls cost. A call under a budget reserves its worst case until it ends,
// so a budget that fits must have room for that, for as many calls as were under way together.
type spending struct {
	spent, worst money.Amount
	// underWay counts the calls that have no result yet, and peak is the most that there were.
	underWay, peak int64
	// gap says why no budget would admit all the calls. It is empty if one would.
	gap string
}

func (s *spending) begin(call audit.Line) {
	s.underWay++
	s.peak = max(s.peak, s.underWay)
	s.worst = max(s.worst, call.Worst, call.Held)
	if slices.Contains(call.Untold, audit.Cost) {
		s.gap = "the cost of a call of " + call.Capability + " has no price or no upper bound"
	}
}

func (l *lesson) readResult(result audit.Line) error {
	s := &l.spending
	if result.Protocol == "" {
		s.underWay = max(s.underWay-1, 0)
	}
	if result.Charge == nil {
		return nil
	}
	l.readModel(result)
	s.spent = s.spent.Plus(result.Cost)
	if result.Unpriced {
		s.gap = cmp.Or(s.gap, "some calls with the credential "+result.Credential+" have no price; `keyvalet price set` gives them one")
	}
	_, wasBudgeted := l.grant.Limits.Cap()
	if l.grant.Learn || wasBudgeted || result.Tokens == nil {
		return nil // The call's own line has its worst case, if it has one.
	}
	prices, err := l.Prices.Of(l.ctx, l.providers[result.Credential])
	if err != nil {
		return err
	}
	if p := prices.Find(result.Model); p != nil {
		input := result.Input*bytesPerToken + extraTokens
		rates := p.RatesFor(input)
		s.worst = max(s.worst, rates.Input.Scale(input, 1e6).Plus(rates.Output.Scale(max(p.MaxOutputTokens, result.Output), 1e6)))
	}
	return nil
}

func (s *spending) conclude(learned *Learned) {
	if s.gap != "" {
		learned.note("No new budget, because %s.", s.gap)
		return
	}
	fits := s.spent.Scale(marginPercent, 100).Plus(s.worst.Scale(s.peak, 1))
	fits = (fits + money.Cent - 1) / money.Cent * money.Cent
	limits := &learned.Request.Limits
	if old, capped := limits.Cap(); capped && old <= fits {
		return
	}
	limits.MaxBudgetCents = new(money.Cents(fits))
	if fits > 0 {
		learned.note("The calls cost %s. The budget is half as much again, with room for what calls reserve while they are under way.", s.spent)
	}
}
