package grant

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

// Claim is what one call asks of its grant's and its credential's caps.
type Claim struct {
	RequestID  string
	Grant      *Grant
	Credential *vault.Credential
	Model      string
	// Worst returns the most that the call can cost if so much is left, and advice for when that does not fit. It is nil for a free call.
	Worst func(left money.Amount) (worst money.Amount, advice string)
	// Unbounded holds all that is left.
	Unbounded bool
	Caps      []Cap
}

// Cap limits the calls that several grants make together in a UTC day.
type Cap struct {
	Account string
	PerDay  int64
	Refusal func() *fault.Error
	// Counted, if set, learns of each call that is admitted, and which of the day it is.
	Counted func(tx *audit.Tx, calls int64) error
}

// CallsToday returns what a Cap has counted.
func (s *Service) CallsToday(ctx context.Context, account string) (int64, error) {
	t, err := readTotals(ctx, s.db, accountDay{account, money.Day.Start(time.Now())})
	return t.UsageCount, err
}

// count adds a call to each cap.
func (l *Ledger) count(caps []Cap) error {
	for _, limit := range caps {
		if l.add(limit.Account, l.tx.Day(), Totals{UsageCount: 1}); limit.Counted != nil {
			used, err := l.totals(limit.Account, money.Day)
			if err = cmp.Or(err, limit.Counted(l.tx, used.UsageCount)); err != nil {
				return err
			}
		}
	}
	return nil
}

// Hold is an admitted call, with the money that is set aside for it, if any. Its cost counts for the day on which it began.
type Hold struct {
	Amount money.Amount
	// id is empty if nothing is held.
	id, requestID string
	usageKey
}

// Budgeted reports whether any budget applies to a grant's calls with a credential.
func Budgeted(g *Grant, c *vault.Credential) bool {
	return g.Limits.MaxBudgetCents != nil || c.Limits.MaxBudgetCents != nil
}

// balance is one budget's state.
type balance struct {
	money.Budget
	Totals
	// whose begins a sentence, and raise is the command that changes the budget.
	whose, raise string
	left         money.Amount
}

func (l *Ledger) balances(c Claim) (all []balance, err error) {
	for account, b := range map[string]balance{
		c.Grant.ID: {Budget: c.Grant.Limits.Budget, whose: "the grant", raise: "keyvalet grant update " + c.Grant.ID},
		credentialAccount(c.Credential.Owner, c.Credential.ID): {Budget: c.Credential.Limits, whose: "the credential " + c.Credential.ID, raise: "keyvalet credential update " + c.Credential.ID},
	} {
		if limit, ok := b.Cap(); ok {
			if b.Totals, err = l.totals(account, b.Period); err != nil {
				return nil, err
			}
			b.left = max(limit-b.Spent, 0)
			all = append(all, b)
		}
	}
	return all, nil
}

// Reserve admits a call and holds its worst case, or refuses it and takes nothing. tooFast, if not nil, is the
// refusal to give if no cap is used up. An error is the database's.
func (l *Ledger) Reserve(tx *audit.Tx, c Claim, tooFast *fault.Error) (_ *Hold, refusal *fault.Error, err error) {
	l.enter(tx)
	g := c.Grant
	if limit := g.Limits.MaxRequests; limit != nil {
		used, err := l.totals(g.ID, g.Limits.Period)
		if err != nil {
			return nil, nil, err
		}
		if used.UsageCount >= *limit {
			return nil, fault.New(fault.BudgetExceeded, "the grant allows %d requests%s, %d are used, and this call needs 1", *limit, g.Limits.Period.Each(), used.UsageCount).
				Try("its owner can raise that: keyvalet grant update %s --max-requests N", g.ID), nil
		}
	}
	for _, limit := range c.Caps {
		if used, err := l.totals(limit.Account, money.Day); err != nil {
			return nil, nil, err
		} else if used.UsageCount >= limit.PerDay {
			return nil, limit.Refusal(), nil
		}
	}
	h := &Hold{requestID: c.RequestID, usageKey: usageKey{g.Owner, tx.Day(), g.ID, c.Credential.ID, c.Model}}
	if c.Worst != nil && Budgeted(g, c.Credential) {
		budgets, err := l.balances(c)
		if err != nil {
			return nil, nil, err
		}
		if h.Amount, refusal = fit(c, budgets); refusal != nil {
			return nil, refusal, nil
		}
	}
	if tooFast != nil {
		return nil, tooFast, nil
	}
	if h.Amount > 0 {
		h.id = rand.Text()
		err = tx.Exec(`INSERT INTO holds (id, request_id, owner, day, grant_id, credential, model, amount, node) VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9)`,
			h.id, h.requestID, h.owner, h.day, h.grantID, h.credential, h.model, int64(h.Amount), tx.Node())
		if err != nil {
			return nil, nil, err
		}
		l.book(h, Totals{Held: h.Amount})
	}
	l.add(g.ID, h.day, Totals{UsageCount: 1})
	return h, nil, l.count(c.Caps)
}

// fit returns what to hold. Whether a call fits at all, and its output cap, never depend on the calls in flight.
func fit(c Claim, budgets []balance) (money.Amount, *fault.Error) {
	tightest, busiest := budgets[0], budgets[0]
	for _, b := range budgets {
		if b.left < tightest.left {
			tightest = b
		}
		if b.left-b.Held < busiest.left-busiest.Held {
			busiest = b
		}
	}
	worst, advice := c.Worst(tightest.left)
	if c.Unbounded {
		worst = max(worst, 1)
	}
	state := func(b balance) string {
		return fmt.Sprintf("%s has a budget of %s, %s is spent, and this call needs up to %s", b.whose, b.Budget, b.Spent, worst)
	}
	free := max(busiest.left-busiest.Held, 0)
	switch {
	case worst > tightest.left:
		return 0, fault.New(fault.BudgetExceeded, "%s", state(tightest)).Try("%sits owner can raise the budget: %s --budget USD", advice, tightest.raise)
	case worst > free:
		refusal := fault.New(fault.RateLimited, "%s, while calls under way hold %s", state(busiest), busiest.Held).Try("try again once they have finished")
		refusal.RetryAfter = time.Second
		return 0, refusal
	case c.Unbounded:
		return free, nil
	}
	return worst, nil
}

func (l *Ledger) book(h *Hold, delta Totals) {
	if delta != (Totals{}) {
		l.add(h.grantID, h.day, delta)
		l.add(credentialAccount(h.owner, h.credential), h.day, delta)
	}
}

// Settle replaces a hold by what the call cost. A hold that is not in the database, because it was settled or never committed, is left alone.
func (l *Ledger) Settle(tx *audit.Tx, h *Hold, charge money.Charge) error {
	l.enter(tx)
	if h.id != "" {
		if open, err := store.One[int](tx.Context(), tx, `DELETE FROM holds WHERE id = $1 RETURNING 1`, h.id); err != nil || open == 0 {
			return err
		}
	}
	l.book(h, Totals{Spent: charge.Cost, Held: -h.Amount})
	key := h.usageKey
	key.model = charge.Model
	u := l.usage[key]
	u.addCall(charge)
	l.usage[key] = u
	return nil
}
