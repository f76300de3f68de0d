package httpproto

import (
	"io"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/gate"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/price"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/meter"
)

// bill works out the cost of one call, or of one message that is an action of its own: the worst case first, and later what was used.
type bill struct {
	tariff
	ticket *gate.Ticket
	model  string
	prices price.Models
	// quote is set if the action is billed by tokens and is under a budget.
	quote        *meter.Quote
	requestBytes int64
	// sent is when the action was admitted.
	sent time.Time

	// mu guards meter, which the two directions of a socket share.
	mu    sync.Mutex
	meter *meter.Meter
}

// Estimate implements gate.Content.
func (f *flight) Estimate(t *gate.Ticket) (cost gate.Cost, err error) {
	tariff := f.ownTariff()
	if tariff.format != "" && (t.Budgeted() || t.Principal.Grant.Learn) {
		if err := f.readForInspection(); err != nil {
			return gate.Cost{}, err
		}
	}
	f.bill = &bill{tariff: tariff, ticket: t, requestBytes: max(f.length, 0)}
	return f.bill.estimate(f.broker.Prices, f.meterCall(tariff))
}

// estimate prepares the bill's meter, and returns what is known of the cost beforehand.
func (b *bill) estimate(table *price.Table, call meter.Call) (cost gate.Cost, err error) {
	if b.format == "" {
		cost.Unpriced = b.perCall == nil && !b.free
		if b.fee() > 0 {
			cost.Worst = func(money.Amount) (money.Amount, string) { return b.fee(), "" }
		}
		return cost, nil
	}
	if b.prices, err = table.Of(b.ticket.Context(), call.Provider); err != nil {
		return cost, err
	}
	if model := meter.FirstModel(call); price.ValidModel(model) {
		b.model = grant.Redact(model)
	}
	cost.Model = b.model
	if b.ticket.Budgeted() {
		if err := b.quoteTokens(call, &cost); err != nil {
			return cost, err
		}
	} else if b.ticket.Principal.Grant.Learn {
		// The quote is only for the record. Keeping it would change the call, by adding an output cap to it.
		cost.Unpriced = b.quoteTokens(call, &cost) != nil
		cost.KnownAtEnd, b.quote = false, nil
	}
	b.meter = meter.New(b.format, b.quote)
	return cost, nil
}

// quoteTokens bounds the cost of an action that is billed by tokens.
func (b *bill) quoteTokens(call meter.Call, cost *gate.Cost) error {
	request, err := meter.Inspect(call)
	if err != nil {
		return err
	}
	if b.quote, err = request.Quote(b.prices); err != nil {
		return err
	}
	quote := b.quote
	cost.Unbounded, cost.KnownAtEnd = request.Unbounded, b.knownAtEnd()
	cost.Worst = func(left money.Amount) (money.Amount, string) {
		worst, advice := quote.Worst(left - b.fee())
		return worst.Plus(b.fee()), advice
	}
	return nil
}

// knownAtEnd reports whether the answer must be read to its end, even if the caller leaves, to learn what a budget is charged.
func (b *bill) knownAtEnd() bool { return b.quote != nil && !b.quote.Stream }

// Write passes a piece of the answer to the meter.
func (b *bill) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.meter.Write(p)
}

// watch returns the answer's body so that reading it feeds the meter. An answer with an error status is not metered.
func (b *bill) watch(status int, h http.Header, body io.Reader) io.Reader {
	if b.meter == nil || status/100 != 2 {
		return body
	}
	body = io.TeeReader(body, b)
	if !strings.HasPrefix(strings.ToLower(h.Get("Content-Type")), "text/event-stream") {
		return body
	}
	b.meter.ExpectEvents()
	if b.quote != nil && b.quote.HidesUsage {
		h.Del("Content-Length")
		return meter.HideUsageEvent(body)
	}
	return body
}

// charge returns what the action cost. worked is false if the upstream refused the action or never got it,
// and complete is false if the answer was cut short.
func (b *bill) charge(worked, complete bool) money.Charge {
	if !worked {
		return money.Charge{}
	}
	charge := money.Charge{Unpriced: !b.free && b.perCall == nil}
	if b.meter != nil {
		b.mu.Lock()
		defer b.mu.Unlock()
		charge = b.meter.Charge(b.prices, meter.Outcome{
			Model: b.model, RequestBytes: b.requestBytes, Quote: b.quote, Reserved: b.ticket.Reserved() - b.fee(), Complete: complete, Took: time.Since(b.sent),
		})
	}
	charge.Cost = charge.Cost.Plus(b.fee())
	return charge
}
