package grant

import (
	"context"

	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/audit"
)

// Totals is what a grant or a credential has used.
type Totals struct {
	UsageCount   int64        `json:"usageCount"`
	RefusedCount int64        `json:"refusedCount"`
	Spent        money.Amount `json:"spentUsd"`
	Held         money.Amount `json:"heldUsd"`
}

func (t *Totals) add(d Totals) {
	*t = Totals{t.UsageCount + d.UsageCount, t.RefusedCount + d.RefusedCount, t.Spent.Plus(d.Spent), t.Held + d.Held}
}

// accountDay names an account's row for one day, or all its rows from that day on.
type accountDay struct{ account, day string }

// credentialAccount cannot be a grant's id.
func credentialAccount(owner, id string) string { return "credential " + owner + " " + id }

func readTotals(ctx context.Context, q store.Querier, since accountDay) (Totals, error) {
	var t, row Totals
	err := store.Each(ctx, q, `SELECT requests, refused, spent, held FROM spend WHERE account = $1 AND day >= $2`, []any{since.account, since.day},
		[]any{&row.UsageCount, &row.RefusedCount, &row.Spent, &row.Held}, func() error { t.add(row); return nil })
	return t, err
}

// Ledger keeps the accounts, in the transaction that records each call. The database is its only memory, so a failed
// transaction leaves nothing behind. It writes each row once however many calls share it. Transactions take turns, so it needs no lock.
type Ledger struct {
	tx      *audit.Tx
	stored  map[accountDay]Totals
	pending map[accountDay]Totals
	usage   map[usageKey]Usage
}

// NewLedger returns a ledger.
func NewLedger() *Ledger {
	return &Ledger{stored: map[accountDay]Totals{}, pending: map[accountDay]Totals{}, usage: map[usageKey]Usage{}}
}

func (l *Ledger) enter(tx *audit.Tx) {
	if l.tx != tx {
		l.tx = tx
		clear(l.stored)
		clear(l.pending)
		clear(l.usage)
		tx.BeforeCommit(l.flush)
	}
}

// totals returns an account's totals for its current period, with all that this transaction has added.
func (l *Ledger) totals(account string, period money.Period) (_ Totals, err error) {
	since := accountDay{account, period.Start(l.tx.Now)}
	t, ok := l.stored[since]
	if !ok {
		if t, err = readTotals(l.tx.Context(), l.tx, since); err != nil {
			return t, err
		}
		l.stored[since] = t
	}
	for at, delta := range l.pending {
		if at.account == account && at.day >= since.day {
			t.add(delta)
		}
	}
	return t, nil
}

func (l *Ledger) add(account, day string, delta Totals) {
	t := l.pending[accountDay{account, day}]
	t.add(delta)
	l.pending[accountDay{account, day}] = t
}

// Refuse counts a refused call. It uses up nothing.
func (l *Ledger) Refuse(tx *audit.Tx, g *Grant) {
	l.enter(tx)
	l.add(g.ID, tx.Day(), Totals{RefusedCount: 1})
}

// The CASE keeps an upstream's absurd usage from overflowing a row, which would fail every transaction from then on.
const upsertSpend = `INSERT INTO spend (account, day, requests, refused, spent, held) VALUES ($1, $2, $3, $4, $5, $6)
	ON CONFLICT (account, day) DO UPDATE SET requests = spend.requests + excluded.requests, refused = spend.refused + excluded.refused,
	spent = spend.spent + CASE WHEN spend.spent < $7 THEN excluded.spent ELSE 0 END, held = spend.held + excluded.held`

func (l *Ledger) flush() error {
	for at, t := range l.pending {
		if err := l.tx.Exec(upsertSpend, at.account, at.day, t.UsageCount, t.RefusedCount, int64(t.Spent), int64(t.Held), int64(money.Max)); err != nil {
			return err
		}
	}
	for key, u := range l.usage {
		if err := key.save(l.tx, u); err != nil {
			return err
		}
	}
	return nil
}
