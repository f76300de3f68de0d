// Package ledger decides whether an action fits under the caps of its grant and its credential.
//
// Under a budget an action first reserves its worst case, and later settles to what it cost. So what is spent plus what is
// reserved never passes a cap. Every method runs inside the transaction that records the action.
package ledger

import (
	"cmp"
	"fmt"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

// Ledger applies caps to the accounts in a book.
type Ledger struct{ book *grant.Book }

// New returns a ledger.
func New(book *grant.Book) *Ledger { return &Ledger{book} }

// Claim is what one action asks of the caps.
type Claim struct {
	RequestID string
	Grant     *grant.Grant
	// Credential is nil if the action uses none.
	Credential *vault.Credential
	Model      string
	// Worst returns the most that the action can cost if so much is left, and advice for when that does not fit. It is nil for a free action.
	Worst func(left money.Amount) (worst money.Amount, advice string)
	// Unbounded makes the action reserve all the money that is left.
	Unbounded bool
	// Caps are daily caps that the grant shares with other grants.
	Caps []grant.Cap
	// RaiseAdvice, if set, replaces the advice on how the owner raises a cap.
	RaiseAdvice string
	// Ahead is the number of the grant's actions that await approval, and that would be counted before this one.
	Ahead int64
}

// Budgeted reports whether any budget applies to a grant's actions with a credential.
func Budgeted(g *grant.Grant, c *vault.Credential) bool {
	return g.Limits.MaxBudgetCents != nil || c != nil && c.Limits.MaxBudgetCents != nil
}

// Check returns the money that a claim must reserve, or the refusal of a cap under which it does not fit. It uses nothing up.
// An error is the database's.
func (l *Ledger) Check(tx *audit.Tx, c Claim) (amount money.Amount, refusal *fault.Error, err error) {
	if refusal, err = l.checkCounts(tx, c); refusal != nil || err != nil {
		return 0, refusal, err
	}
	if c.Worst == nil || !Budgeted(c.Grant, c.Credential) {
		return 0, nil, nil
	}
	balances, err := l.balances(tx, c)
	if err != nil {
		return 0, nil, err
	}
	amount, refusal = fit(c, balances)
	return amount, refusal, nil
}

// checkCounts applies the caps on the number of actions.
func (l *Ledger) checkCounts(tx *audit.Tx, c Claim) (*fault.Error, error) {
	g := c.Grant
	if limit := g.Limits.MaxRequests; limit != nil {
		used, err := l.book.Totals(tx, g.ID, g.Limits.Period)
		if err != nil {
			return nil, err
		}
		if used.UsageCount >= *limit {
			return fault.New(fault.BudgetExceeded, "the grant allows %d requests%s, %d are used, and this call needs 1", *limit, g.Limits.Period.Each(), used.UsageCount).
				Try("%s", cmp.Or(c.RaiseAdvice, "its owner can raise that: keyvalet grant update "+g.ID+" --max-requests N")), nil
		}
		if left := *limit - used.UsageCount; c.Ahead >= left {
			return fault.New(fault.RateLimited, "the grant has %d requests left, and so many await approval already", left).Try("wait for the owner to answer those"), nil
		}
	}
	for _, limit := range c.Caps {
		used, err := l.book.Totals(tx, limit.Account, money.Day)
		if err != nil {
			return nil, err
		}
		if used.UsageCount >= limit.PerDay {
			return limit.Refusal(), nil
		}
	}
	return nil, nil
}

// balance is the state of one budget.
type balance struct {
	budget money.Budget
	grant.Totals
	// whose names the budget's holder at the start of a sentence, and raise is the command that changes the budget.
	whose, raise string
	// left is what is not spent yet. Some of it may be reserved.
	left money.Amount
}

func (b balance) unreserved() money.Amount { return b.left - b.Held }

func (l *Ledger) balances(tx *audit.Tx, c Claim) ([]balance, error) {
	var balances []balance
	add := func(account string, b balance) (err error) {
		limit, capped := b.budget.Cap()
		if !capped {
			return nil
		}
		if b.Totals, err = l.book.Totals(tx, account, b.budget.Period); err != nil {
			return err
		}
		b.left = max(limit-b.Spent, 0)
		balances = append(balances, b)
		return nil
	}
	g, credential := c.Grant, c.Credential
	if err := add(g.ID, balance{budget: g.Limits.Budget, whose: "the grant", raise: "keyvalet grant update " + g.ID}); err != nil {
		return nil, err
	}
	err := add(grant.CredentialAccount(credential.Owner, credential.ID),
		balance{budget: credential.Limits, whose: "the credential " + credential.ID, raise: "keyvalet credential update " + credential.ID})
	return balances, err
}

// fit returns the money to reserve. Whether an action fits at all, and its output cap, never depend on the actions under way:
// those can only make it wait.
func fit(c Claim, balances []balance) (money.Amount, *fault.Error) {
	tightest, busiest := balances[0], balances[0]
	for _, b := range balances {
		if b.left < tightest.left {
			tightest = b
		}
		if b.unreserved() < busiest.unreserved() {
			busiest = b
		}
	}
	worst, advice := c.Worst(tightest.left)
	if c.Unbounded {
		worst = max(worst, 1)
	}
	state := func(b balance) string {
		return fmt.Sprintf("%s has a budget of %s, %s is spent, and this call needs up to %s", b.whose, b.budget, b.Spent, worst)
	}
	free := max(busiest.unreserved(), 0)
	switch {
	case worst > tightest.left:
		return 0, fault.New(fault.BudgetExceeded, "%s", state(tightest)).
			Try("%s%s", advice, cmp.Or(c.RaiseAdvice, "its owner can raise the budget: "+tightest.raise+" --budget USD"))
	case worst > free:
		refusal := fault.New(fault.RateLimited, "%s, while calls under way hold %s", state(busiest), busiest.Held).Try("try again once they have finished")
		refusal.RetryAfter = time.Second
		return 0, refusal
	case c.Unbounded:
		return free, nil
	}
	return worst, nil
}

// Reserve counts an action that Check has just passed, and sets aside the amount that Check returned.
func (l *Ledger) Reserve(tx *audit.Tx, c Claim, amount money.Amount) (*grant.Reservation, error) {
	r := &grant.Reservation{RequestID: c.RequestID, Owner: c.Grant.Owner, GrantID: c.Grant.ID, Model: c.Model, Amount: amount}
	if c.Credential != nil {
		r.Credential = c.Credential.ID
	}
	if err := l.book.Reserve(tx, r); err != nil {
		return nil, err
	}
	l.book.Add(tx, c.Grant.ID, grant.Totals{UsageCount: 1})
	for _, limit := range c.Caps {
		l.book.Add(tx, limit.Account, grant.Totals{UsageCount: 1})
		if limit.Counted == nil {
			continue
		}
		used, err := l.book.Totals(tx, limit.Account, money.Day)
		if err != nil {
			return nil, err
		}
		if err := limit.Counted(tx, used.UsageCount); err != nil {
			return nil, err
		}
	}
	return r, nil
}

// Settle replaces a reservation by what its action cost.
func (l *Ledger) Settle(tx *audit.Tx, r *grant.Reservation, charge money.Charge) error {
	return l.book.Settle(tx, r, charge)
}

// CountRefusals counts refused actions under their grant. They use up nothing.
func (l *Ledger) CountRefusals(tx *audit.Tx, grantID string, n int64) {
	l.book.Add(tx, grantID, grant.Totals{RefusedCount: n})
}
