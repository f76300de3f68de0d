package httpproto

import (
	"cmp"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/price"
	"github.com/keyvalet/keyvalet/internal/model/vault"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/meter"
)

// tariff says how a capability's calls are paid for: by tokens, by the call, not at all, or in a way that is not known.
type tariff struct {
	// format is the token format, if any.
	format  string
	perCall *money.Amount
	free    bool
	// models is set if calls choose a model, and modelIn says where if there is no format.
	models  bool
	modelIn string
}

// tariff lets a custom capability that says nothing of its cost take that of the built-in one which it narrows.
func (f *flight) tariff() (tariff, error) {
	c, like := f.capability, f.capability
	if c.Meter == "" && !c.IsBuiltIn() && catalog.BuiltIn(c.Provider) != nil {
		all, err := f.catalog.Of(f.ctx, c.Provider)
		if err != nil {
			return tariff{}, err
		}
		all = slices.DeleteFunc(slices.Clone(all), func(other *catalog.Capability) bool { return !other.IsBuiltIn() || other.Host() != c.Host() })
		like = cmp.Or(catalog.Best(all, f.call.Method, f.path), c)
	}
	t := tariff{perCall: cmp.Or(c.Policy.PricePerCall, like.Policy.PricePerCall), free: like.Meter == catalog.Free, models: like.ChoosesModel(), modelIn: like.ModelIn}
	if meter.Counts(like.Meter) {
		// Reading a stored answer repeats its usage, and is not billed again.
		if t.free = f.call.Method != http.MethodPost && !f.call.Socket || !meter.Billed(like.Meter, f.path.Raw); !t.free {
			t.format = like.Meter
		}
	}
	return t, nil
}

// bill is the money side of one call, or of one message that is a call of its own.
type bill struct {
	tariff
	claim  grant.Claim
	prices price.Models
	// quote is set for tokens under a budget.
	quote        *meter.Quote
	requestBytes int64
	hold         *grant.Hold
	began        time.Time

	// mu guards meter, which a socket's two directions share.
	mu    sync.Mutex
	meter *meter.Meter
}

// checkCost applies the grant's model limit and prepares the call's bill.
func (f *flight) checkCost() (err error) {
	if f.costs, err = f.tariff(); err != nil {
		return err
	}
	g, t := f.pass.Grant, f.costs
	if f.call.Socket && t.format == socketFormat { // each message is billed, and not the upgrade
		t.format, t.free = "", true
	}
	call := meter.Call{Format: t.format, Provider: f.credential.Provider, Path: f.path.Raw, Query: f.query, Body: f.whole}
	call.FieldMask = f.call.Header["X-Goog-Fieldmask"] != nil
	if f.limitsModels(g) || t.format != "" && grant.Budgeted(g, f.credential) {
		if call.ContentType, call.Body, err = f.inspectableBody(); err != nil {
			return err
		}
	}
	if f.limitsModels(g) {
		// A call that runs a model and names none gets the provider's default. A socket may name it later.
		runs := t.format != "" || t.models && !t.free && (f.call.Method == http.MethodPost || f.call.Socket && t.modelIn == "?model")
		if err := f.checkModels(g, call, runs); err != nil {
			return err
		}
	}
	if f.bill, err = f.newBill(g, f.credential, t, call); err == nil && f.bill.requestBytes == 0 {
		f.bill.requestBytes = max(f.call.Length, 0)
	}
	return err
}

// newBill prices a call. Under a budget it refuses one whose worst case cannot be known.
func (f *flight) newBill(g *grant.Grant, c *vault.Credential, t tariff, call meter.Call) (_ *bill, err error) {
	b := &bill{tariff: t, claim: grant.Claim{RequestID: f.call.RequestID, Grant: g, Credential: c}, requestBytes: int64(len(call.Body))}
	if f.call.Lent != nil {
		b.claim.Caps = f.call.Lent.Caps
	}
	if t.format != "" {
		if b.prices, err = f.broker.Prices.Of(f.ctx, call.Provider); err != nil {
			return nil, err
		}
		if model := meter.FirstModel(call); price.ValidModel(model) {
			b.claim.Model = grant.Redact(model)
		}
	}
	if grant.Budgeted(g, c) {
		if err := b.bound(call, f.capability.ID); err != nil {
			return nil, err
		}
	}
	if t.format != "" {
		b.meter = meter.New(t.format, b.quote)
	}
	return b, nil
}

func (b *bill) fee() money.Amount {
	if b.perCall == nil {
		return 0
	}
	return *b.perCall
}

// bound gives the claim its worst case.
func (b *bill) bound(call meter.Call, capability string) error {
	if b.format == "" {
		if b.perCall == nil && !b.free {
			return fault.Policy("calls of %s may cost money and have no price, so a budget cannot hold them", capability).
				Try("the operator sets one, or 0: keyvalet price set %s --per-call USD", capability)
		}
		if b.fee() > 0 {
			b.claim.Worst = func(money.Amount) (money.Amount, string) { return b.fee(), "" }
		}
		return nil
	}
	request, err := meter.Inspect(call)
	if err != nil {
		return err
	}
	if b.quote, err = request.Quote(b.prices); err != nil {
		return err
	}
	if b.claim.Unbounded = request.Unbounded != ""; b.claim.Unbounded && !b.claim.Grant.Limits.AllowUnbounded {
		return fault.Policy("the call's cost has no upper bound, because of %s, so a budget cannot hold it", request.Unbounded).
			Try("leave that out, or the owner accepts that the cap may be passed: keyvalet grant update %s --allow-unbounded", b.claim.Grant.ID)
	}
	b.claim.Worst = func(left money.Amount) (money.Amount, string) {
		worst, advice := b.quote.Worst(left - b.fee())
		return worst.Plus(b.fee()), advice
	}
	return nil
}

// Write passes the answer to the meter.
func (b *bill) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.meter.Write(p)
}

// watch meters an answer that is not an error.
func (b *bill) watch(status int, h http.Header, body io.Reader) io.Reader {
	if b == nil || b.meter == nil || status/100 != 2 {
		return body
	}
	events := strings.HasPrefix(strings.ToLower(h.Get("Content-Type")), "text/event-stream")
	if events {
		b.meter.ExpectEvents()
	}
	if body = io.TeeReader(body, b); events && b.quote != nil && b.quote.HidesUsage {
		h.Del("Content-Length")
		return meter.HideUsageEvent(body)
	}
	return body
}

// charge returns what the call cost. It is worked unless the upstream refused it or never got it.
func (b *bill) charge(worked, complete bool) money.Charge {
	if !worked {
		return money.Charge{}
	}
	charge := money.Charge{Unpriced: !b.free && b.perCall == nil}
	if b.meter != nil {
		b.mu.Lock()
		defer b.mu.Unlock()
		charge = b.meter.Charge(b.prices, meter.Outcome{
			Model: b.claim.Model, RequestBytes: b.requestBytes, Quote: b.quote, Held: b.hold.Amount - b.fee(), Complete: complete, Took: time.Since(b.began),
		})
	}
	charge.Cost = charge.Cost.Plus(b.fee())
	return charge
}

// pay settles a bill, in the transaction that writes its entry.
func (f *flight) pay(b *bill, charge money.Charge, e audit.Entry) {
	e.Charge = &charge
	f.recordResult(e, b)
}
