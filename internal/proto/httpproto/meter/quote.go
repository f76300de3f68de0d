package meter

import (
	"cmp"
	"fmt"
	"sort"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/model/price"
)

const (
	million = 1_000_000
	// minCap is the smallest output cap that every provider accepts.
	minCap = 16
	// maxAddedCap bounds the output cap that the broker adds, so that a call without a cap does not reserve the whole budget.
	maxAddedCap = 32_768
	// longContext is assumed as a model's context where the price table contradicts itself, with a long-context tier that begins above the context that it gives.
	longContext = 1_050_000
)

// Quote is the most that a request can cost.
type Quote struct {
	*Request
	prices []*price.Price
	// AddedCap is the output cap that Worst last chose, or 0 if none is to be added.
	AddedCap int64
}

// Quote prices a request. It refuses a model that has no price.
func (r *Request) Quote(models price.Models) (*Quote, error) {
	q := &Quote{Request: r}
	for _, model := range r.Models {
		p := models.Find(model)
		if p == nil {
			if !price.ValidModel(model) {
				model = "MODEL"
			}
			return nil, fault.Policy("the model %s has no price, so its calls cannot be kept within a budget", model).
				Try("the operator sets one, for a million tokens: keyvalet price set %s/%s --input USD --output USD", r.Provider, price.Name(model))
		}
		if r.referenced && p.MaxInputTokens == 0 {
			r.unbounded("referenced input, on a model whose context is not known")
		}
		if !r.capped && r.capField == "" {
			r.output = max(r.output, p.MaxOutputTokens)
			if p.MaxOutputTokens == 0 {
				r.unbounded("output that cannot be capped")
			}
		}
		if r.reasonsFreely && !strings.Contains(model, "non-reasoning") {
			longest := cmp.Or(p.MaxOutputTokens, p.MaxInputTokens)
			r.extraOutput = max(r.extraOutput, longest)
			if longest == 0 {
				r.unbounded("reasoning that cannot be capped")
			}
		}
		q.prices = append(q.prices, p)
	}
	return q, nil
}

func (q *Quote) inputTokens(p *price.Price) int64 {
	window := p.MaxInputTokens
	if p.Above != nil && window <= p.Above.InputTokens {
		window = longContext
	}
	switch {
	case window == 0 || q.batched:
		return q.input
	case q.referenced:
		return window
	}
	return min(q.input, window)
}

// atMost returns the cost if every choice fills the output cap.
func (q *Quote) atMost(outputCap int64) (worst money.Amount) {
	attempts, longest := int64(1), int64(0)
	// Every model may be tried, and each attempt is priced at the dearest model's rates.
	if q.everyModel {
		attempts = int64(len(q.prices))
		for _, p := range q.prices {
			longest = max(longest, q.inputTokens(p))
		}
	}
	for _, p := range q.prices {
		input := max(q.inputTokens(p), longest)
		rates := p.RatesFor(input)
		rate := max(rates.Input, or(rates.CacheRead, 0))
		if q.writesCache {
			rate = max(rate, or(rates.CacheWrite, 0))
		}
		if q.writesLongCache {
			rate = max(rate, longCacheRate(rates))
		}
		cost := rate.Scale(input, million).Plus(rates.Output.Scale((outputCap+q.extraOutput)*q.choices, million)).Scale(q.percent, 100)
		worst = max(worst, cost.Scale(attempts, 1))
	}
	return worst
}

// largestCap returns the largest output cap, up to limit, that costs no more than left.
func (q *Quote) largestCap(left money.Amount, limit int64) int64 {
	return int64(sort.Search(int(limit), func(i int) bool { return q.atMost(int64(i)+1) > left }))
}

// Worst returns the most that the call can cost. If the caller named no output cap, it first chooses one that fits what is left.
func (q *Quote) Worst(left money.Amount) (worst money.Amount, advice string) {
	output := q.output
	if !q.capped && q.capField != "" {
		limit := int64(maxAddedCap)
		for _, p := range q.prices {
			limit = min(limit, cmp.Or(p.MaxOutputTokens, limit))
		}
		q.AddedCap = max(q.largestCap(left, limit), min(minCap, limit))
		output = q.AddedCap
	}
	if worst = q.atMost(output); worst <= left {
		return worst, ""
	}
	if fits := q.largestCap(left, output); fits > 0 && q.capped {
		return worst, fmt.Sprintf("an output cap of %d tokens would fit; or ", fits)
	}
	if q.referenced {
		return worst, "input that the request only refers to, and any document or audio, counts as the model's whole context; "
	}
	return worst, ""
}

func or(rate *money.Amount, otherwise money.Amount) money.Amount {
	if rate == nil {
		return otherwise
	}
	return *rate
}

func longCacheRate(r price.Rates) money.Amount { return or(r.CacheWrite1h, r.Input.Scale(2, 1)) }
