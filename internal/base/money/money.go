// Package money counts US dollars exactly, in billionths.
package money

import (
	"bytes"
	"fmt"
	"math/big"
	"math/bits"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/lazy"
)

// Amount is a number of nano-dollars. In JSON it is a number of dollars.
type Amount int64

// Units of money. Arithmetic stops at Max, so that nothing overflows.
const (
	Cent   Amount = 1e7
	Dollar Amount = 1e9
	Max           = 10_000_000 * Dollar
)

var decimal = lazy.Regexp(`^(\d{1,20}(\.\d{0,40})?|\.\d{1,40})([eE][+-]?\d{1,2})?$`)

// Parse reads a decimal number of units, to the nearest nano-dollar.
func Parse(text string, unit Amount) (Amount, error) {
	if decimal().MatchString(text) {
		r, _ := new(big.Rat).SetString(text) // the pattern has bounded the number's size
		r.Add(r.Mul(r, big.NewRat(int64(unit), 1)), big.NewRat(1, 2))
		if n := new(big.Int).Quo(r.Num(), r.Denom()); n.IsInt64() && Amount(n.Int64()) <= Max {
			return Amount(n.Int64()), nil
		}
	}
	return 0, fault.Invalid("an amount of money must be a number from 0 to 10 million dollars").Try("write it like 5 or 0.25, with a point and no comma")
}

// Number writes the amount in dollars, with no trailing zeros.
func (a Amount) Number() string { return a.in(Dollar, 9) }

func (a Amount) in(unit Amount, digits int) string {
	return strings.TrimSuffix(strings.TrimRight(fmt.Sprintf("%d.%0*d", a/unit, digits, a%unit), "0"), ".")
}

// String writes the amount for people, with at least cents.
func (a Amount) String() string {
	if a%Cent == 0 {
		return fmt.Sprintf("$%d.%02d", a/Dollar, a%Dollar/Cent)
	}
	return "$" + a.Number()
}

// MarshalJSON implements json.Marshaler.
func (a Amount) MarshalJSON() ([]byte, error) { return []byte(a.Number()), nil }

// UnmarshalJSON implements json.Unmarshaler.
func (a *Amount) UnmarshalJSON(text []byte) (err error) {
	if !bytes.Equal(text, []byte("null")) {
		*a, err = Parse(string(text), Dollar)
	}
	return err
}

// Plus returns the sum, or Max if the sum is larger.
func (a Amount) Plus(b Amount) Amount { return min(a+b, Max) }

// Scale returns a × n ÷ per, rounded up, or Max if that is larger.
func (a Amount) Scale(n, per int64) Amount {
	high, low := bits.Mul64(uint64(a), uint64(max(n, 0)))
	if high >= uint64(per) {
		return Max
	}
	quotient, rest := bits.Div64(high, low, uint64(per))
	return min(Amount(min(quotient, uint64(Max))+min(rest, 1)), Max)
}

// Cents is an Amount that JSON carries as a number of cents, which may have a fraction.
type Cents Amount

// MarshalJSON implements json.Marshaler.
func (c Cents) MarshalJSON() ([]byte, error) { return []byte(Amount(c).in(Cent, 7)), nil }

// UnmarshalJSON implements json.Unmarshaler.
func (c *Cents) UnmarshalJSON(text []byte) error {
	a, err := Parse(string(text), Cent)
	*c = Cents(a)
	return err
}

// Period says when caps start afresh. With an empty period they never do.
type Period string

// The periods. They begin at midnight UTC.
const (
	Day   Period = "day"
	Month Period = "month"
)

// Start returns the first day of the period in which now lies, or "" if the period is empty.
func (p Period) Start(now time.Time) string {
	switch p {
	case Day:
		return now.UTC().Format(time.DateOnly)
	case Month:
		return now.UTC().Format("2006-01") + "-01"
	}
	return ""
}

// Each returns " a day", " a month" or "".
func (p Period) Each() string {
	if p == "" {
		return ""
	}
	return " a " + string(p)
}

// Budget is a cap on spend. A nil cap means that there is no limit.
type Budget struct {
	MaxBudgetCents *Cents `json:"maxBudgetCents,omitempty"`
	Period         Period `json:"period,omitempty"`
}

// Cap returns the cap, if there is one.
func (b Budget) Cap() (Amount, bool) {
	if b.MaxBudgetCents == nil {
		return 0, false
	}
	return Amount(*b.MaxBudgetCents), true
}

// Check refuses a period that is not known.
func (b Budget) Check() error {
	if b.Period != "" && b.Period != Day && b.Period != Month {
		return fault.Invalid("the period is not known").Try("use day or month, or leave it out")
	}
	return nil
}

// String writes a budget for people, or "" if there is none.
func (b Budget) String() string {
	if limit, ok := b.Cap(); ok {
		return limit.String() + b.Period.Each()
	}
	return ""
}
