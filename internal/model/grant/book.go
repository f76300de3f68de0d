package grant

import (
	"context"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/audit"
)

// Totals is what one account has used. An account is a grant, a credential, or a Cap.
type Totals struct {
	UsageCount   int64        `json:"usageCount"`
	RefusedCount int64        `json:"refusedCount"`
	Spent        money.Amount `json:"spentUsd"`
	// Held is the money that is reserved for actions under way.
	Held money.Amount `json:"heldUsd"`
}

func (t *Totals) add(d Totals) {
	*t = Totals{t.UsageCount + d.UsageCount, t.RefusedCount + d.RefusedCount, t.Spent.Plus(d.Spent), t.Held + d.Held}
}

// Cap limits the calls that several grants make together in a UTC day.
type Cap struct {
	Account string
	PerDay  int64
	Refusal func() *fault.Error
	// Counted, if set, is called for each admitted call with the number of calls that the day has had.
	Counted func(tx *audit.Tx, calls int64) error
}

// CallsToday returns what a Cap has counted.
func (s *Service) CallsToday(ctx context.Context, account string) (int64, error) {
	t, err := readTotals(ctx, s.db, accountDay{account, money.Day.Start(time.Now())})
	return t.UsageCount, err
}

// CredentialAccount names a credential's account. The spaces keep the name apart from every grant's id.
func CredentialAccount(owner, id string) string { return "credential " + owner + " " + id }

// accountDay names an account's row for one day or, when totals are read, all its rows from that day on.
type accountDay struct{ account, day string }

func readTotals(ctx context.Context, q store.Querier, since accountDay) (Totals, error) {
	var sum, row Totals
	err := store.Each(ctx, q, `SELECT requests, refused, spent, held FROM spend WHERE account = $1 AND day >= $2`, []any{since.account, since.day},
		[]any{&row.UsageCount, &row.RefusedCount, &row.Spent, &row.Held}, func() error {
			sum.add(row)
			return nil
		})
	return sum, err
}

// Book keeps the accounts, inside the transactions that record actions. Many actions share a transaction, so the book
// gathers their changes and writes each row once, just before the commit.
//
// It remembers nothing from one transaction to the next, so a transaction that fails leaves nothing to undo.
// Transactions take turns, so it needs no lock.
type Book struct {
	tx *audit.Tx
	// stored has the totals that the transaction has read, and pending and usage have what it will add.
	stored  map[accountDay]Totals
	pending map[accountDay]Totals
	usage   map[usageKey]Usage
}

// NewBook returns a book.
func NewBook() *Book {
	return &Book{stored: map[accountDay]Totals{}, pending: map[accountDay]Totals{}, usage: map[usageKey]Usage{}}
}

// enter starts afresh when the book is first used in a transaction.
func (b *Book) enter(tx *audit.Tx) {
	if b.tx != tx {
		b.tx = tx
		clear(b.stored)
		clear(b.pending)
		clear(b.usage)
		tx.BeforeCommit(b.flush)
	}
}

// Totals returns an account's totals for its current period, with all that the transaction has added so far.
func (b *Book) Totals(tx *audit.Tx, account string, period money.Period) (_ Totals, err error) {
	b.enter(tx)
	since := accountDay{account, period.Start(tx.Now)}
	totals, known := b.stored[since]
	if !known {
		if totals, err = readTotals(tx.Context(), tx, since); err != nil {
			return Totals{}, err
		}
		b.stored[since] = totals
	}
	for at, change := range b.pending {
		if at.account == account && at.day >= since.day {
			totals.add(change)
		}
	}
	return totals, nil
}

// Add adds to an account's totals for today.
func (b *Book) Add(tx *audit.Tx, account string, change Totals) {
	b.enter(tx)
	b.addOn(tx.Day(), account, change)
}

func (b *Book) addOn(day, account string, change Totals) {
	totals := b.pending[accountDay{account, day}]
	totals.add(change)
	b.pending[accountDay{account, day}] = totals
}

// The CASE keeps an absurd usage report of an upstream from overflowing a row, which would fail every transaction from then on.
const upsertSpend = `INSERT INTO spend (account, day, requests, refused, spent, held) VALUES ($1, $2, $3, $4, $5, $6)
	ON CONFLICT (account, day) DO UPDATE SET requests = spend.requests + excluded.requests, refused = spend.refused + excluded.refused,
	spent = spend.spent + CASE WHEN spend.spent < $7 THEN excluded.spent ELSE 0 END, held = spend.held + excluded.held`

func (b *Book) flush() error {
	for at, t := range b.pending {
		if err := b.tx.Exec(upsertSpend, at.account, at.day, t.UsageCount, t.RefusedCount, int64(t.Spent), int64(t.Held), int64(money.Max)); err != nil {
			return err
		}
	}
	for key, usage := range b.usage {
		if err := key.save(b.tx, usage); err != nil {
			return err
		}
	}
	return nil
}
