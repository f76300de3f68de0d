package gate

import (
	"cmp"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

// How much of a caller's text a line of the audit log keeps. A refused action uses up no limit, so its line keeps less.
const (
	maxTargetBytes        = 2 << 10
	maxRefusedTargetBytes = 512
	maxReasonBytes        = 1 << 10
	maxFileNameBytes      = 512
	maxRefusedFiles       = 2
)

// recordable makes a caller's text fit for the log.
func recordable(text string, limit int) string { return fault.Clip(grant.Redact(text), limit) }

// entry returns what all of an action's lines have in common.
func (t *Ticket) entry(event, eventOfMessage string) audit.Entry {
	g := t.Principal.Grant
	e := audit.Entry{Event: event, Actor: g.Owner, RequestID: t.action.RequestID, GrantID: g.ID}
	if t.outer != nil {
		e.Event = eventOfMessage
	}
	if t.Credential != nil {
		e.Credential = t.Credential.ID
	}
	return e
}

// decisionEntry returns the line that says what was asked for, and whether it was allowed.
func (t *Ticket) decisionEntry() audit.Entry {
	action := t.action
	e := t.entry(audit.EventCall, audit.EventMessage)
	e.Decision, e.Context = audit.Allowed, t.Principal.Grant.Context
	if t.Capability != nil {
		e.Capability = t.Capability.ID
	} else {
		e.Capability = recordable(action.Capability, 130)
	}
	e.Reached, e.Untold, e.Rule = t.reached, t.untold, recordable(t.rule, maxReasonBytes)
	e.Worst = t.unbudgetedWorst()
	if t.outer != nil {
		return e
	}
	e.Operation = recordable(action.Operation, 200)
	if action.OperationUntold {
		e.Untold = append(e.Untold, audit.Operation)
	}
	e.Protocol, e.Statement, e.Connection = action.Protocol, recordable(action.Statement, maxTargetBytes), action.Connection
	e.Door, e.Host = action.Door, cmp.Or(t.Host, recordable(action.Host, 260))
	e.Method, e.Path = recordable(action.Verb, 20), recordable(action.Target, maxTargetBytes)
	e.Credential = cmp.Or(e.Credential, recordable(action.Credential, 64))
	for _, file := range action.Files {
		e.Files = append(e.Files, recordable(file, maxFileNameBytes))
	}
	return e
}

// markRefused turns a decision's line into a refusal's.
func markRefused(e *audit.Entry, refusal error) {
	e.Decision = audit.Refused
	e.Fail(refusal)
	e.Reason, e.Hint = fault.Clip(e.Reason, maxReasonBytes), fault.Clip(e.Hint, maxReasonBytes)
	e.Statement = fault.Clip(e.Statement, maxRefusedTargetBytes)
	e.Path, e.Files = fault.Clip(e.Path, maxRefusedTargetBytes), e.Files[:min(len(e.Files), maxRefusedFiles)]
}

// withoutTokens returns a refusal that can be shown and recorded. Its text may quote the caller, who may have put a token anywhere.
func withoutTokens(refusal error) *fault.Error {
	safe := *fault.From(refusal)
	safe.Message, safe.Hint = grant.Redact(safe.Message), grant.Redact(safe.Hint)
	return &safe
}

// record stores the decision, waits until it is written, and returns the refusal if there is one.
// An action that no step has refused takes its share of every limit in the same transaction, and may be refused there.
func (t *Ticket) record(refusal error) error {
	gate, g := t.gate, t.Principal.Grant
	if refusal != nil {
		refusal = withoutTokens(refusal)
		if !gate.refusals.mayWrite(g, refusal) {
			gate.Telemetry.Decided(t.action.Door, refusal)
			return refusal
		}
	}
	e := t.decisionEntry()
	err := gate.Log.Commit(func(tx *audit.Tx) (err error) {
		if refusal == nil && t.counted {
			if refusal, err = t.reserve(tx); err != nil {
				return err
			}
			if refusal != nil && !gate.refusals.mayWrite(g, refusal) {
				return nil
			}
		}
		if refusal != nil {
			markRefused(&e, refusal)
			gate.ledger.CountRefusals(tx, g.ID, 1)
		}
		e.Held = t.Reserved()
		return tx.Append(e)
	})
	if err != nil {
		refusal = t.abandon(err)
	}
	gate.Telemetry.Decided(t.action.Door, refusal)
	return refusal
}

// abandon gives up an action that could not be recorded, and returns the error for its caller.
func (t *Ticket) abandon(cause error) error {
	// The commit may have landed although its answer was lost. The money that it reserved must not stay reserved.
	if t.Reserved() > 0 {
		t.gate.Log.Later(func(tx *audit.Tx) error { return t.gate.ledger.Settle(tx, t.reservation, money.Charge{}) })
	}
	unrecorded := *fault.From(cause)
	unrecorded.Message = "the call could not be recorded, so it was not sent"
	return &unrecorded
}

// reserve takes the action's share of every limit, or of none. A cap that is used up is named before a rate, since waiting would not help.
func (t *Ticket) reserve(tx *audit.Tx) (refusal, err error) {
	claim, rates, now := t.claim(), t.rates(), time.Now()
	amount, refused, err := t.gate.ledger.Check(tx, claim)
	if err != nil {
		return nil, err
	}
	if refused == nil {
		refused = t.gate.windows.Check(now, rates...)
	}
	if refused != nil {
		return withoutTokens(refused), nil
	}
	if t.reservation, err = t.gate.ledger.Reserve(tx, claim, amount); err != nil {
		return nil, err
	}
	t.gate.windows.Count(now, rates...)
	return nil, nil
}

// Settle ends an action that was admitted: it records the result, and replaces the reserved money by what the action cost.
// It does not wait for that to be written. Only the first call counts.
func (t *Ticket) Settle(result Result) {
	t.settled.Do(func() {
		defer t.release()
		e := t.entry(audit.EventResult, audit.EventMessageResult)
		e.Status, e.DurationMs = result.Status, new(float64(time.Since(t.started).Microseconds())/1000)
		e.Protocol, e.Exit = t.action.Protocol, result.Exit
		if result.Err != nil {
			e.Fail(result.Err)
		}
		if t.counted {
			e.Charge = &result.Charge
		}
		gate, reservation := t.gate, t.reservation
		gate.Telemetry.Ended(t.ctx, t.action.Door, &e)
		write := func(tx *audit.Tx) error {
			if reservation != nil {
				if err := gate.ledger.Settle(tx, reservation, result.Charge); err != nil {
					return err
				}
			}
			return tx.Append(e)
		}
		if t.Reserved() > 0 && gate.Log.Shared() {
			// The caller's next action may come to another node and need the money, so this must not wait for a transaction to join.
			gate.Log.Later(write)
		} else {
			gate.Log.Linger(write)
		}
	})
}
