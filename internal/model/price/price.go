// Package price knows what models cost: from a built-in table, and from what the operator sets or imports.
package price

import (
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/lazy"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
)

// Rates are dollars for a million tokens. A missing cache rate is the input rate.
type Rates struct {
	Input        money.Amount  `json:"input"`
	Output       money.Amount  `json:"output"`
	CacheRead    *money.Amount `json:"cacheRead,omitempty"`
	CacheWrite   *money.Amount `json:"cacheWrite,omitempty"`
	CacheWrite1h *money.Amount `json:"cacheWrite1h,omitempty"`
}

// Price is what one model costs for text, at its provider's standard tier.
type Price struct {
	Provider string `json:"provider"`
	Model    string `json:"model"`
	Rates
	Above           *Tier   `json:"above,omitempty"`
	Next            *Change `json:"next,omitempty"`
	MaxInputTokens  int64   `json:"maxInputTokens,omitempty"`
	MaxOutputTokens int64   `json:"maxOutputTokens,omitempty"`
	// Source says where the price comes from: a source of the built-in table, Set or Imported.
	Source string `json:"source,omitempty"`
}

// Sources of the operator's prices.
const (
	Set      = "set"
	Imported = "imported"
)

// Tier has the rates that apply to a whole request once its input is larger than InputTokens.
type Tier struct {
	InputTokens int64 `json:"inputTokens"`
	Rates
}

// Change has the rates that a provider has announced from a UTC day on.
type Change struct {
	From string `json:"from"`
	Rates
}

// RatesFor returns the rates for a request with so much input, cached tokens included.
func (p *Price) RatesFor(inputTokens int64) Rates {
	switch {
	case p.Above != nil && inputTokens > p.Above.InputTokens:
		return p.Above.Rates
	case p.Next != nil && time.Now().UTC().Format(time.DateOnly) >= p.Next.From:
		return p.Next.Rates
	}
	return p.Rates
}

// ValidModel reports whether a model's name can be stored, and can be written in a command without quotes.
func ValidModel(name string) bool { return modelName().MatchString(name) }

var modelName = lazy.Regexp(`^[A-Za-z0-9@~][\w.:@/+~-]{0,199}$`)

// version matches what providers add to a family's name: a date, a revision or "latest".
var version = lazy.Regexp(`[-@](\d{4}-\d\d-\d\d|\d{8}|[01]\d[0-3]\d|00\d|(preview-)?\d\d-(\d\d|\d{4})|latest)$`)

// Family returns a model's name without its version.
func Family(model string) string { return version().ReplaceAllString(model, "") }

// Name returns a model's name as tables have it. Gemini's callers may put "models/" before it.
func Name(model string) string { return strings.TrimPrefix(model, "models/") }

func (p *Price) check() error {
	const maxTokens = 1 << 30
	switch {
	case !catalog.ValidName(p.Provider) || !ValidModel(p.Model):
		return fault.Invalid("a price needs a provider and a model").Try("name them like openai/gpt-4o")
	case min(p.MaxInputTokens, p.MaxOutputTokens) < 0 || max(p.MaxInputTokens, p.MaxOutputTokens) > maxTokens:
		return fault.Invalid("the token limits of %s/%s are out of range", p.Provider, p.Model).Try("give whole numbers up to %d", maxTokens)
	}
	return nil
}
