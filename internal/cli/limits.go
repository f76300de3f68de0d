package cli

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

func parseDollars(text string) (money.Amount, error) {
	amount, err := money.Parse(strings.TrimPrefix(text, "$"), money.Dollar)
	if err != nil {
		return 0, errors.New("it takes dollars, like 5 or 0.25")
	}
	return amount, nil
}

// dollars is a flag that takes an amount, or "none".
type dollars struct{ target **money.Amount }

func (dollars) Type() string   { return "USD" }
func (dollars) String() string { return "" }

func (d dollars) Set(text string) error {
	*d.target = nil
	if text == "none" {
		return nil
	}
	amount, err := parseDollars(text)
	*d.target = &amount
	return err
}

// budget is a flag that takes USD, USD/day, USD/month or "none".
type budget struct{ *money.Budget }

func (budget) Type() string   { return "USD[/day|/month]" }
func (budget) String() string { return "" }

func (b budget) Set(text string) error {
	var amount *money.Amount
	number, period, periodic := strings.Cut(text, "/")
	b.Period = money.Period(period)
	if (dollars{&amount}).Set(number) != nil || b.Check() != nil || periodic && (period == "" || amount == nil) {
		return errors.New("it takes dollars, like 5, 0.25, 10/day or 100/month")
	}
	b.MaxBudgetCents = (*money.Cents)(amount)
	return nil
}

// limitFlags are shared by minting and `grant update`.
func limitFlags(cmd *cobra.Command, l *grant.Limits) {
	flags := cmd.Flags()
	flags.Var(budget{&l.Budget}, "budget", "the most that it may spend, in all or in each UTC day or month")
	flags.Var(optional(&l.MaxRequests), "max-requests", "the most calls that it may make, in the budget's period if there is one")
	flags.Var(optional(&l.RateLimit), "rate", "the most calls in any one minute")
	flags.StringSliceVar(&l.Models, "model", nil, "the only `MODEL`s that it may use; a final * matches any ending")
	flags.BoolVar(&l.AllowUnbounded, "allow-unbounded", false, "admit calls whose cost has no bound, such as with web search; they can pass the budget")
}

func describeLimits(l grant.Limits) string {
	var parts []string
	if l.MaxRequests != nil {
		parts = append(parts, count(*l.MaxRequests, "request", "requests")+l.Period.Each())
	}
	if l.RateLimit != nil {
		parts = append(parts, fmt.Sprint(*l.RateLimit, " a minute"))
	}
	if l.Models != nil {
		parts = append(parts, "only "+joined(l.Models))
	}
	if l.AllowUnbounded {
		parts = append(parts, "unbounded calls allowed")
	}
	return strings.Join(parts, "; ")
}

// spent says what a grant has spent in its period, and of how much.
func spent(g grant.View) string {
	return cmp.Or(when(g.Limits.MaxBudgetCents != nil, g.Spent.String()+" of "+g.Limits.String()), g.Spent.String())
}
