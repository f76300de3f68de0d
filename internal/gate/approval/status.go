package approval

import (
	"fmt"
	"time"

	"github.com/keyvalet/keyvalet/internal/model/grant"
)

// Status is where a request stands. Each kind of request stores and shows it in its own words.
type Status string

// The statuses. Those that a grant can have are spelled as the grant spells them.
const (
	// Unasked is the status of a request that is still being made.
	Unasked  Status = ""
	Pending  Status = grant.Pending
	Approved Status = grant.Approved
	// Renewing is an approved request whose requester has asked for more time.
	Renewing Status = "renewing"
	Denied   Status = grant.Denied
	Revoked  Status = grant.Revoked
	Expired  Status = grant.Expired
)

// Event is something that happens to a request.
type Event string

// The events.
const (
	Ask     Event = "ask"
	Approve Event = "approve"
	Deny    Event = "deny"
	Renew   Event = "renew"
	// Withdraw takes back a request that has no answer yet. Unlike Revoke, it never ends an approval that came first.
	Withdraw Event = "withdraw"
	Revoke   Event = "revoke"
	Expire   Event = "expire"
)

// transitions lists every legal change of status. A status that is not listed is final.
var transitions = map[Status]map[Event]Status{
	// A policy may answer a request as it is made.
	Unasked:  {Ask: Pending, Approve: Approved, Deny: Denied},
	Pending:  {Approve: Approved, Deny: Denied, Withdraw: Revoked, Revoke: Revoked, Expire: Expired},
	Approved: {Renew: Renewing, Revoke: Revoked, Expire: Expired},
	// Denying a renewal leaves the first approval in force.
	Renewing: {Approve: Approved, Deny: Approved, Revoke: Revoked, Expire: Expired},
}

// After returns the status to which an event leads, or a *StatusError if the event cannot happen in this status.
func (s Status) After(event Event) (Status, error) {
	next, legal := transitions[s][event]
	if !legal {
		return s, &StatusError{Status: s}
	}
	return next, nil
}

// Open reports whether anything can still happen to the request.
func (s Status) Open() bool { return transitions[s] != nil }

// AwaitsAnswer reports whether a person must approve or deny the request.
func (s Status) AwaitsAnswer() bool { return s == Pending || s == Renewing }

// InForce reports whether the requester has what they asked for.
func (s Status) InForce() bool { return s == Approved || s == Renewing }

// StatusError refuses an event that a request's status does not allow. Each kind of request words it for its own clients.
type StatusError struct{ Status Status }

func (e *StatusError) Error() string { return fmt.Sprintf("the request is %s", e.Status) }

// Standing is a request's stored status, with the time at which that status runs out.
type Standing struct {
	Status   Status
	Deadline time.Time
}

// Overdue reports whether the request has expired although it is not yet stored as expired.
func (s Standing) Overdue(now time.Time) bool { return s.Status.Open() && !now.Before(s.Deadline) }

// At returns the status at a given time, so that nothing depends on how soon the sweep runs.
func (s Standing) At(now time.Time) Status {
	if s.Overdue(now) {
		return Expired
	}
	return s.Status
}
