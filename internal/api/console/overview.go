package console

import (
	"cmp"
	"slices"
	"strconv"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/earn/lease"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

var spans = []int{7, 30, 90}

type overview struct {
	Days    int
	Spans   []int
	Pending []grantRow
	// Requests wait for the reader's decision. Unlisted is set if they could not be read.
	Requests              []lease.View
	Unlisted              bool
	Credentials           int
	ByCredential, ByModel []share
	daily
}

// daily is usage over a span of days that ends today.
type daily struct {
	Total, Today grant.Usage
	Spend, Calls chart
}

// share is one row of a ranking.
type share struct {
	Name string
	grant.Usage
}

func (c *Console) overview(r *request) (any, error) {
	o := overview{Days: 30, Spans: spans}
	if days, _ := strconv.Atoi(r.FormValue("days")); slices.Contains(spans, days) {
		o.Days = days
	}
	first := time.Now().UTC().AddDate(0, 0, 1-o.Days)
	rows, usageErr := c.Broker.Grants.Usage(r.Context(), r.actor, grant.UsageQuery{By: []string{"day", "credential", "model"}, Since: first})
	credentials, vaultErr := c.Broker.Vault.List(r.Context(), r.actor)
	live, grantErr := c.Broker.Grants.List(r.Context(), r.actor, false, maxGrants)
	if err := cmp.Or(usageErr, vaultErr, grantErr); err != nil {
		return nil, err
	}
	o.Pending, _ = splitGrants(live)
	if r.actor.RequireOwner() == nil { // Listing requests fails while the directory is down, and that must not hide the rest of the page.
		var err error
		o.Requests, err = c.Access.List(r.Context(), r.actor, "waiting")
		o.Unlisted = err != nil
	}
	o.Credentials = len(credentials)

	o.daily = newDaily(rows, first, o.Days)
	o.ByCredential, o.ByModel = top(sumBy(rows, "credential")), top(sumBy(rows, "model"))
	return o, nil
}

func newDaily(rows []grant.UsageRow, first time.Time, days int) (d daily) {
	byDay := sumBy(rows, "day")
	spend, calls := make([]int64, days), make([]int64, days)
	for i := range days {
		d.Today = byDay[first.AddDate(0, 0, i).Format(time.DateOnly)]
		d.Total.Add(d.Today)
		spend[i], calls[i] = int64(d.Today.Cost), d.Today.Calls
	}
	d.Spend = newChart("Spend per day", first, spend, int64(money.Cent), func(n int64) string { return dollars(money.Amount(n)) })
	d.Calls = newChart("Calls per day", first, calls, 1, number)
	return d
}

func sumBy(rows []grant.UsageRow, dimension string) map[string]grant.Usage {
	sums := map[string]grant.Usage{}
	for _, row := range rows {
		name := *row.Part(dimension)
		sum := sums[name]
		sum.Add(row.Usage)
		sums[name] = sum
	}
	return sums
}

func top(sums map[string]grant.Usage) (shares []share) {
	for name, usage := range sums {
		if name != "" {
			shares = append(shares, share{name, usage})
		}
	}
	slices.SortFunc(shares, func(a, b share) int {
		return cmp.Or(cmp.Compare(b.Cost, a.Cost), cmp.Compare(b.Calls, a.Calls), cmp.Compare(a.Name, b.Name))
	})
	return shares[:min(len(shares), 5)]
}

// chart has one bar for each day, in a box 100 high.
type chart struct {
	Title, Top, Middle, First, Last string
	Bars                            []bar
}

type bar struct {
	Height float64
	Label  string
}

// newChart scales the bars so that the top of the chart and its middle line are both round numbers.
func newChart(title string, first time.Time, values []int64, unit int64, format func(int64) string) chart {
	day := func(i int) string { return first.AddDate(0, 0, i).Format("2 Jan") }
	half := slices.Max(values) / 2
	for half/10 >= unit {
		unit *= 10
	}
	half = (half/unit + 1) * unit
	c := chart{Title: title, Top: format(2 * half), Middle: format(half), First: day(0), Last: day(len(values) - 1)}
	for i, v := range values {
		b := bar{Label: day(i) + ": " + format(v)}
		if v > 0 {
			b.Height = max(1, 50*float64(v)/float64(half))
		}
		c.Bars = append(c.Bars, b)
	}
	return c
}
