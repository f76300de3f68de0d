package httpproto

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/base/rate"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

// entry returns what all of a call's lines share.
func (f *flight) entry(event string) audit.Entry {
	g := f.pass.Grant
	e := audit.Entry{Event: event, Actor: g.Owner, RequestID: f.call.RequestID, GrantID: g.ID}
	if f.credential != nil {
		e.Credential = f.credential.ID
	}
	return e
}

// recordable makes a caller's text fit for the log.
func recordable(text string, limit int) string { return fault.Clip(grant.Redact(text), limit) }

func (f *flight) callEntry() audit.Entry {
	e := f.entry(audit.EventCall)
	path, _, _ := strings.Cut(f.call.Target, "?")
	e.Door, e.Host, e.Context, e.Files = f.call.Door, cmp.Or(f.host, recordable(f.call.Host, 260)), f.pass.Grant.Context, f.files
	e.Method, e.Path = recordable(f.call.Method, 20), recordable(path, catalog.MaxPathBytes)
	e.Capability, e.Credential = recordable(f.call.Capability, 130), cmp.Or(e.Credential, recordable(f.call.Credential, 64))
	if f.capability != nil {
		e.Capability = f.capability.ID
	}
	return e
}

// record reserves the bill's share of every limit, unless the call is refused already, and stores the decision
// in the same transaction. It waits for that, and returns the refusal, if any.
func (f *flight) record(e audit.Entry, b *bill, refusal error) error {
	ledger := f.broker.Grants.Ledger
	err := f.broker.Log.Commit(func(tx *audit.Tx) (err error) {
		if e.Decision = audit.Allowed; refusal == nil && b != nil {
			if refusal, err = f.reserve(tx, b); err != nil {
				return err
			}
		}
		if refusal != nil {
			told := *fault.From(refusal)
			told.Message, told.Hint = grant.Redact(told.Message), grant.Redact(told.Hint)
			e.Decision, refusal = audit.Refused, &told
			e.Fail(refusal)
			ledger.Refuse(tx, f.pass.Grant)
		} else if b != nil {
			e.Held = b.hold.Amount
		}
		return tx.Append(e)
	})
	if err == nil {
		f.broker.Telemetry.Decided(f.call.Door, refusal)
		return refusal
	}
	if b != nil && b.hold != nil && b.hold.Amount > 0 { // a commit whose answer was lost may have landed
		f.broker.Log.Later(func(tx *audit.Tx) error { return ledger.Settle(tx, b.hold, money.Charge{}) })
	}
	unrecorded := fault.From(err)
	unrecorded.Message = "the call could not be recorded, so it was not sent"
	f.broker.Telemetry.Decided(f.call.Door, unrecorded)
	return unrecorded
}

// reserve takes a share of every limit, or of none. A cap that is used up is named before a rate, since waiting would not help.
func (f *flight) reserve(tx *audit.Tx, b *bill) (refusal, err error) {
	rates, now := f.rates(b.claim.Grant), time.Now()
	hold, refused, err := f.broker.Grants.Ledger.Reserve(tx, b.claim, f.broker.windows.Check(now, rates...))
	if refused != nil {
		return refused, nil
	}
	if err == nil {
		b.hold, b.began = hold, now
		f.broker.windows.Count(now, rates...)
	}
	return nil, err
}

func (f *flight) rates(g *grant.Grant) (all []rate.Limit) {
	if f.call.Lent != nil {
		all = slices.Clone(f.call.Lent.Rates)
	}
	if limit := g.Limits.RateLimit; limit != nil {
		all = append(all, rate.Limit{Of: "the grant " + g.ID, Raise: "keyvalet grant update " + g.ID + " --rate N", PerMinute: *limit})
	}
	if limit := f.capability.Policy.RateLimitPerMinute; limit != nil {
		all = append(all, rate.Limit{Of: f.capability.Title(), Raise: "keyvalet capability update " + f.capability.ID + " --rate N", PerMinute: *limit})
	}
	return all
}

// resultEntry describes how something that began at the given time ended.
func (f *flight) resultEntry(event string, began time.Time, err error) audit.Entry {
	e := f.entry(event)
	if e.DurationMs = new(float64(time.Since(began).Microseconds()) / 1000); err != nil {
		e.Fail(err)
	}
	return e
}

// recordResult stores a result, and settles its bill if it has one. It does not wait for that.
func (f *flight) recordResult(e audit.Entry, b *bill) {
	f.broker.Telemetry.Ended(f.ctx, f.call.Door, &e)
	queue := f.broker.Log.Linger
	if b != nil && b.hold.Amount > 0 && f.broker.Log.Shared() { // the next call may come to another node, and need the money
		queue = f.broker.Log.Later
	}
	queue(func(tx *audit.Tx) error {
		if b != nil {
			if err := f.broker.Grants.Ledger.Settle(tx, b.hold, *e.Charge); err != nil {
				return err
			}
		}
		return tx.Append(e)
	})
}

// Unrecorded returns how many results wait to be written.
func (b *Broker) Unrecorded() int { return b.Log.Backlog() }

// UnderWay returns how many calls, sockets and tunnels are open.
func (b *Broker) UnderWay() int { return len(b.flights.list()) }

// settle ends a call that was recorded as allowed. err says why it did not run to its end.
func (f *flight) settle(err error) {
	f.settled.Do(func() {
		e := f.resultEntry(audit.EventResult, f.started, err)
		e.Status = f.status
		// With no answer, a request that was written may be running all the same.
		worked := f.status == 0 && f.written.Load() || f.status > 0 && f.status < 300 || f.status/100 == 3 && f.bill.meter == nil
		f.pay(f.bill, f.bill.charge(worked, err == nil), e)
		f.release()
	})
}
