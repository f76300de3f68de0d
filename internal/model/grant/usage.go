package grant

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// Usage sums finished calls.
type Usage struct {
	Calls int64 `json:"calls"`
	money.Tokens
	Cost money.Amount `json:"costUsd"`
	// Estimated counts the calls whose cost is an estimate, and Unpriced those whose cost is not known.
	Estimated int64 `json:"estimatedCalls"`
	Unpriced  int64 `json:"unpricedCalls"`
}

// Add adds other's counts.
func (u *Usage) Add(other Usage) {
	u.Tokens.Add(other.Tokens)
	u.Calls, u.Cost, u.Estimated, u.Unpriced = u.Calls+other.Calls, u.Cost.Plus(other.Cost), u.Estimated+other.Estimated, u.Unpriced+other.Unpriced
}

func (u *Usage) addCall(c money.Charge) {
	one := Usage{Calls: 1, Cost: c.Cost}
	if c.Tokens != nil {
		one.Tokens = *c.Tokens
	}
	if c.Estimated {
		one.Estimated = 1
	}
	if c.Unpriced {
		one.Unpriced = 1
	}
	u.Add(one)
}

type usageKey struct{ owner, day, grantID, credential, model string }

func (k usageKey) save(tx *audit.Tx, u Usage) error {
	return tx.Exec(`INSERT INTO usage (owner, day, grant_id, credential, model, calls, estimated, unpriced, input, cached, cache_write, output, reasoning, cost)
		VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14)
		ON CONFLICT (owner, day, grant_id, credential, model) DO UPDATE SET calls = usage.calls + excluded.calls,
		estimated = usage.estimated + excluded.estimated, unpriced = usage.unpriced + excluded.unpriced, input = usage.input + excluded.input,
		cached = usage.cached + excluded.cached, cache_write = usage.cache_write + excluded.cache_write, output = usage.output + excluded.output,
		reasoning = usage.reasoning + excluded.reasoning, cost = usage.cost + CASE WHEN usage.cost < $15 THEN excluded.cost ELSE 0 END`,
		k.owner, k.day, k.grantID, k.credential, k.model, u.Calls, u.Estimated, u.Unpriced, u.Input, u.Cached, u.CacheWrite, u.Output, u.Reasoning,
		int64(u.Cost), int64(money.Max))
}

// Dimensions lists what usage can be grouped by.
var Dimensions = []string{"day", "grant", "credential", "model"}

// Group names one row of a report. The parts by which it is not grouped are empty.
type Group struct {
	Day        string `json:"day,omitempty"`
	Grant      string `json:"grant,omitempty"`
	Credential string `json:"credential,omitempty"`
	Model      string `json:"model,omitempty"`
}

// Part returns the field for one of the Dimensions, or nil.
func (g *Group) Part(dimension string) *string {
	if i := slices.Index(Dimensions, dimension); i >= 0 {
		return [...]*string{&g.Day, &g.Grant, &g.Credential, &g.Model}[i]
	}
	return nil
}

// UsageRow is one row of a report.
type UsageRow struct {
	Group
	Usage
}

// UsageQuery selects calls and groups them. Usage is kept by UTC day, so the query covers whole days:
// from the day of Since to the last day that begins before Until.
type UsageQuery struct {
	By                  []string
	Since, Until        time.Time
	GrantID, Credential string
}

// Usage reports on the calls under the actor's grants.
func (s *Service) Usage(ctx context.Context, actor identity.Actor, q UsageQuery) ([]UsageRow, error) {
	var found UsageRow
	if slices.ContainsFunc(q.By, func(by string) bool { return found.Part(by) == nil }) {
		return nil, fault.Invalid("usage cannot be grouped that way").Try("group it by day, grant, credential or model")
	}
	// Flushing makes the report include the calls that have just finished. If it fails, the older figures are still worth showing.
	_ = s.log.Flush()
	last := "9999"
	if !q.Until.IsZero() {
		last = money.Day.Start(q.Until.Add(-time.Nanosecond))
	}
	rows, index := []UsageRow{}, map[Group]int{}
	err := store.Each(ctx, s.db, `SELECT day, grant_id, credential, model, calls, estimated, unpriced, input, cached, cache_write, output, reasoning, cost
		FROM usage WHERE owner = $1 AND day >= $2 AND day <= $3`, []any{actor.ID, money.Day.Start(q.Since), last},
		[]any{&found.Day, &found.Grant, &found.Credential, &found.Model, &found.Calls, &found.Estimated, &found.Unpriced,
			&found.Input, &found.Cached, &found.CacheWrite, &found.Output, &found.Reasoning, &found.Cost}, func() error {
			if cmp.Or(q.GrantID, found.Grant) != found.Grant || cmp.Or(q.Credential, found.Credential) != found.Credential {
				return nil
			}
			var group Group
			for _, by := range q.By {
				*group.Part(by) = *found.Part(by)
			}
			if _, seen := index[group]; !seen {
				index[group], rows = len(rows), append(rows, UsageRow{Group: group})
			}
			rows[index[group]].Add(found.Usage)
			return nil
		})
	slices.SortStableFunc(rows, func(a, b UsageRow) int {
		return cmp.Or(cmp.Compare(a.Day, b.Day), cmp.Compare(b.Cost, a.Cost), cmp.Compare(b.Calls, a.Calls))
	})
	return rows, err
}
