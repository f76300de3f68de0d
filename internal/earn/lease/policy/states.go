package policy

import "github.com/keyvalet/keyvalet/internal/gate/approval"

// State is where a request stands. It refines an approval.Status with what only a lease has: triage and fulfilment.
type State string

// The nine states, and New for a request that is being made.
const (
	New            State = ""
	Pending        State = "PENDING"
	RequiresTriage State = "REQUIRES_TRIAGE"
	Approved       State = "APPROVED"
	Issued         State = "ISSUED"
	RenewalPending State = "RENEWAL_PENDING"
	Denied         State = "DENIED"
	Expired        State = "EXPIRED"
	Released       State = "RELEASED"
	Unfulfillable  State = "UNFULFILLABLE"
)

// Action is what happens to a request.
type Action string

// The actions of people, and then those of the broker.
const (
	Request Action = "request"
	Approve Action = "approve"
	Deny    Action = "deny"
	Renew   Action = "renew"
	Issue   Action = "issue"
	Release Action = "release"

	Triage Action = "triage"
	Fulfil Action = "fulfil"
	Fail   Action = "fail"
	Expire Action = "expire"
)

// statuses gives each state's status in the state machine that all requests for approval share.
var statuses = map[State]approval.Status{
	New:     approval.Unasked,
	Pending: approval.Pending, RequiresTriage: approval.Pending,
	Approved: approval.Approved, Issued: approval.Approved,
	RenewalPending: approval.Renewing,
	Denied:         approval.Denied,
	Expired:        approval.Expired,
	Released:       approval.Revoked, Unfulfillable: approval.Revoked,
}

// events gives the event of that state machine for each action that changes a request's status.
var events = map[Action]approval.Event{
	Request: approval.Ask, Triage: approval.Ask, Approve: approval.Approve, Deny: approval.Deny, Renew: approval.Renew,
	Release: approval.Revoke, Fail: approval.Revoke, Expire: approval.Expire,
}

// Status returns the state's status. A state that this release does not know counts as ended.
func (s State) Status() approval.Status {
	if status, known := statuses[s]; known {
		return status
	}
	return approval.Revoked
}

// After returns the state to which an action leads, and whether the action is legal.
func (s State) After(action Action) (State, bool) {
	fulfilled := s == Issued || s == RenewalPending
	switch {
	case action == Fulfil && s == Approved:
		return Issued, true
	case action == Issue && fulfilled:
		return s, true
	case action == Renew && !fulfilled, action == Fail && !s.Leased():
		return New, false
	}
	next, err := s.Status().After(events[action])
	if err != nil {
		return New, false
	}
	return stateFor(next, action, fulfilled), true
}

// stateFor names the status to which an action has led.
func stateFor(status approval.Status, action Action, fulfilled bool) State {
	switch {
	case action == Triage:
		return RequiresTriage
	case action == Fail:
		return Unfulfillable
	case status == approval.Approved && fulfilled:
		return Issued
	}
	return plainStates[status]
}

var plainStates = map[approval.Status]State{
	approval.Pending: Pending, approval.Approved: Approved, approval.Renewing: RenewalPending,
	approval.Denied: Denied, approval.Revoked: Released, approval.Expired: Expired,
}

// Open reports whether anything can still happen.
func (s State) Open() bool { return s.Status().Open() }

// Waiting reports whether someone must approve or deny.
func (s State) Waiting() bool { return s.Status().AwaitsAnswer() }

// Leased reports whether the lease is running.
func (s State) Leased() bool { return s.Status().InForce() }
