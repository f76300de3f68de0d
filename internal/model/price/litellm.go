package price

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/lazy"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
)

var (
	// ourNames maps LiteLLM's name for a provider to keyvalet's, where they differ.
	ourNames      = map[string]string{"together_ai": "together", "fireworks_ai": "fireworks", "cohere_chat": "cohere", "vertex_ai-language-models": "gcp"}
	longInputRate = lazy.Regexp(`^input_cost_per_token(_above_(\d{1,6})k_tokens)$`)
)

// entry is one model in LiteLLM's table.
type entry struct {
	fields map[string]json.RawMessage
	// bad names a rate that is not a number.
	bad string
}

func (e *entry) text(name string) (s string) {
	_ = json.Unmarshal(e.fields[name], &s) // anything else counts as absent
	return s
}

func (e *entry) tokens(name string) int64 {
	n, _ := strconv.ParseFloat(string(e.fields[name]), 64) // anything but a number counts as absent
	return int64(min(max(n, 0), 1<<30))
}

// rate turns dollars for one token into dollars for a million.
func (e *entry) rate(name string) *money.Amount {
	text := string(e.fields[name])
	if text == "" || text == "null" {
		return nil
	}
	amount, err := money.Parse(text, 1_000_000*money.Dollar)
	if err != nil {
		e.bad = name
	}
	return &amount
}

// rates reads the rates of one tier. A rate that the tier leaves out is taken from base.
func (e *entry) rates(suffix string, base Rates) Rates {
	return Rates{
		Input:        *cmp.Or(e.rate("input_cost_per_token"+suffix), &base.Input),
		Output:       *cmp.Or(e.rate("output_cost_per_token"+suffix), &base.Output),
		CacheRead:    e.rate("cache_read_input_token_cost" + suffix),
		CacheWrite:   e.rate("cache_creation_input_token_cost" + suffix),
		CacheWrite1h: e.rate("cache_creation_input_token_cost_above_1hr" + suffix),
	}
}

// price returns the entry's price, or nil unless the entry is a model of a built-in provider and has a price for its tokens. In
// LiteLLM's table a price of zero means that it is not known.
func (e *entry) price(key string) *Price {
	theirs, mode := e.text("litellm_provider"), e.text("mode")
	p := &Price{
		Provider: cmp.Or(ourNames[theirs], theirs), Model: strings.TrimPrefix(key, theirs+"/"), Rates: e.rates("", Rates{}),
		MaxInputTokens: e.tokens("max_input_tokens"), MaxOutputTokens: e.tokens("max_output_tokens"),
	}
	for _, name := range slices.Sorted(maps.Keys(e.fields)) {
		if m := longInputRate().FindStringSubmatch(name); m != nil {
			thousands, _ := strconv.ParseInt(m[2], 10, 64) // the pattern allows only digits
			p.Above = &Tier{thousands * 1000, e.rates(m[1], p.Rates)}
		}
	}
	writes := slices.Contains([]string{"", "chat", "responses", "completion"}, mode)
	if catalog.BuiltIn(p.Provider) == nil || !ValidModel(p.Model) || e.bad == "" && (p.Input == 0 || mode != "embedding" && (!writes || p.Output == 0)) {
		return nil
	}
	return p
}

// FromLiteLLM reads model_prices_and_context_window.json, and counts the entries that it leaves out.
func FromLiteLLM(text string) (prices []*Price, skipped int, _ error) {
	var table map[string]json.RawMessage
	err := json.Unmarshal([]byte(text), &table)
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return nil, 0, fmt.Errorf("line %d is not valid JSON, so it is not a JSON object of models", 1+strings.Count(text[:min(int(syntax.Offset), len(text))], "\n"))
	} else if err != nil {
		return nil, 0, errors.New("it is not a JSON object of models, as LiteLLM's table is")
	}
	seen := map[[2]string]*Price{}
	for _, key := range slices.Sorted(maps.Keys(table)) {
		var e entry
		_ = json.Unmarshal(table[key], &e.fields) // an entry that is not an object has no provider, and is skipped
		p := e.price(key)
		if p == nil {
			skipped++
			continue
		}
		if e.bad != "" {
			return nil, 0, fmt.Errorf("%s of %s is not a number of dollars from 0 to 10", e.bad, fault.Clip(key, 80))
		}
		// A model may be listed twice, with and without its provider's prefix. The higher price is kept, so that a budget stays safe.
		if twin := seen[[2]string{p.Provider, p.Model}]; twin == nil {
			seen[[2]string{p.Provider, p.Model}], prices = p, append(prices, p)
		} else if p.Input+p.Output > twin.Input+twin.Output {
			*twin = *p
		}
	}
	if prices == nil {
		return nil, 0, errors.New("no entry has a built-in litellm_provider and an input_cost_per_token")
	}
	return prices, skipped, nil
}
