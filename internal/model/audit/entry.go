// Package audit keeps the append-only log of calls and changes, and is the way by which both are committed.
//
// Each row holds a line of JSON and the HMAC-SHA-256 of the previous row's hash followed by that line.
package audit

import (
	"encoding/json"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
)

// Events and decisions that other packages look for.
const (
	EventCall   = "call"
	EventResult = "result"
	// These two stand for EventCall and EventResult when a WebSocket message is a call of its own.
	EventMessage       = "message"
	EventMessageResult = "message.result"

	// EventLookUp is a request with which the broker asks an upstream what an id in a call stands for.
	EventLookUp = "lookup"

	// Refs is the kind under which Entry.Reached lists the git refs that a call changes.
	Refs = "ref"
	// Models is the kind under which Entry.Reached lists the models that a call names, if its grant was made for learning.
	Models = "model"
	// Operation and Cost stand in Entry.Untold for a call whose operation could not be read, or whose cost has no bound.
	Operation = "operation"
	Cost      = "cost"
	// ByID follows a kind in Entry.Untold if the call gave an id that was not looked up.
	ByID = " by id"

	Allowed = "allowed"
	Refused = "refused"
)

// TimeFormat is how entries write their time, always in UTC, so that text order is time order.
const TimeFormat = "2006-01-02T15:04:05.000Z"

// Entry is one line of the log, which adds its seq and time. It never contains a secret, a token or a query value.
type Entry struct {
	Event      string            `json:"event"`
	Actor      string            `json:"actor"`
	RequestID  string            `json:"requestId,omitempty"`
	Decision   string            `json:"decision,omitempty"`
	Door       string            `json:"door,omitempty"`
	GrantID    string            `json:"grantId,omitempty"`
	Capability string            `json:"capability,omitempty"`
	Credential string            `json:"credential,omitempty"`
	Host       string            `json:"host,omitempty"`
	Method     string            `json:"method,omitempty"`
	Path       string            `json:"path,omitempty"`
	Files      []string          `json:"files,omitempty"`
	Context    map[string]string `json:"context,omitzero"`

	// Protocol is set for a database or SSH. Statement is what was asked of it, with its values masked, and Connection is
	// the request id of the connection on which it was asked.
	Protocol   string `json:"protocol,omitempty"`
	Statement  string `json:"statement,omitempty"`
	Connection string `json:"connection,omitempty"`

	// Operation is what a call does, where its method and path do not tell.
	Operation string `json:"operation,omitempty"`
	// Reached has the names of the resources and refs that a call reaches, by kind. Untold lists the kinds for which some names are not known.
	Reached map[string][]string `json:"reached,omitempty"`
	Untold  []string            `json:"untold,omitempty"`
	// Rule is the rule that refused a call, or that made it await approval.
	Rule string `json:"rule,omitempty"`

	// Held is the money that was reserved for the call.
	Held money.Amount `json:"heldUsd,omitempty"`
	// Worst is what a budget would have reserved. It is set only for a grant that was made for learning and has no budget.
	Worst money.Amount `json:"worstUsd,omitempty"`

	Status     int      `json:"status,omitempty"`
	DurationMs *float64 `json:"durationMs,omitempty"`
	// Exit is the exit status of a command on an SSH host, such as 0, or the signal that ended it, such as SIGTERM.
	Exit string `json:"exit,omitempty"`
	*money.Charge

	Error  fault.Code `json:"error,omitempty"`
	Reason string     `json:"reason,omitempty"`
	Hint   string     `json:"hint,omitempty"`

	// Detail describes a change.
	Detail map[string]any `json:"detail,omitempty"`
}

// Line is an entry as it is read back.
type Line struct {
	Seq  int64  `json:"seq"`
	Time string `json:"time"`
	Entry
}

// Fail notes why a call was refused or cut short.
func (e *Entry) Fail(err error) {
	f := fault.From(err)
	e.Error, e.Reason, e.Hint = f.Code, f.Message, f.Hint
}

func decode(text []byte) (Line, error) {
	var l Line
	err := json.Unmarshal(text, &l)
	return l, err
}
