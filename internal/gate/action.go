package gate

import (
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/rule"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

// Action is one thing that a caller wants done with a secret, in the terms that all protocols share.
type Action struct {
	RequestID string
	// Door names the way by which the action came in, for the record.
	Door string
	// Capability, Credential and Host are what the caller named. The gate works out the ones that are empty.
	Capability, Credential, Host string
	// Verb and Target describe the action in the record and in refusals, such as GET and /v1/models. They must hold no query values.
	Verb, Target string
	// Operation is what the action does, if its Verb and Target do not tell, such as a GraphQL mutation. The protocol sets it once it knows.
	Operation string
	// OperationUntold is set if the operation could not be read. Operation then says why.
	OperationUntold bool
	// Protocol is empty for HTTP. Statement and Connection are as in audit.Entry.
	Protocol, Statement, Connection string
	// OnlyOpens is set for a connection that does nothing by itself. Rules and approvals then apply to each action on it, and not to the connection.
	OnlyOpens bool
	// MayIdle is set for an action that has not stalled just because no byte moves.
	MayIdle bool
	// Files lists the local files that the protocol has read for the action.
	Files []string
	// Request is the part of the action that only its protocol can read.
	Request Request
}

// Request is an action as its protocol parsed it. The gate asks it questions, and makes every decision from the answers.
type Request interface {
	// Parse reads as much of the action as is needed to find its capability. It refuses what could be read in two ways.
	Parse(*Ticket) error
	// Fit says how closely a capability covers the action: 0 for not at all, and more for a closer fit.
	// The credential is nil while none is chosen. Fit is also called from another goroutine while the action is under way.
	Fit(*catalog.Capability, *vault.Credential) int
	// Resembles reports whether a capability that does not cover the action would, in some other spelling, fit it at least so closely.
	Resembles(c *catalog.Capability, fit int) bool
	// Advise returns the next step for a caller whose action no capability of the provider covers.
	Advise(provider string, granted []*catalog.Capability) string
	Content
}

// Content is what the gate needs to know of an action whose capability and credential are settled.
// An action inside a connection, such as a message on a socket, has only this part.
type Content interface {
	// Prepare makes the action ready to be sent with the ticket's credential, and refuses one that cannot be sent safely.
	Prepare(*Ticket) error
	// Reach returns the resources of a kind that the action reaches or, for the kind audit.Refs, the refs that it changes.
	// If that cannot be told, the error is an *Untold. Unless thorough is set, the answer must be cheap and leave the action as it is.
	Reach(t *Ticket, kind string, thorough bool) ([]Reached, error)
	// Subject gives rules the variables of the protocol.
	rule.Subject
	// Models returns the models that the action names. It is called only under a grant that limits them.
	Models(*Ticket) (Models, error)
	// Estimate returns what the action may cost.
	Estimate(*Ticket) (Cost, error)
	// Show describes the action for the person who is asked to approve it, from the same bytes that will be sent.
	Show(*Ticket) (*grant.HeldCall, error)
}

// Models says which models an action would run.
type Models struct {
	Named []string
	// Default is set if the action runs a model and names none where the provider looks, so that the provider would choose.
	Default bool
}

// Cost is what a protocol knows of an action's cost before it is sent. Its zero value is that of a free action.
type Cost struct {
	// Model is the name under which the action's usage is reported.
	Model string
	// Worst returns the most that the action can cost if so much of the budget is left, and advice for when that does not fit.
	// It is needed only under a budget.
	Worst func(left money.Amount) (worst money.Amount, advice string)
	// Unpriced is set if the action may cost money and no price is known.
	Unpriced bool
	// Unbounded names what gives the cost no upper bound, if anything does.
	Unbounded string
	// KnownAtEnd is set if only the whole answer tells the cost. The action then goes on when its caller
	// leaves, so that leaving early is no way to spend for free.
	KnownAtEnd bool
}

// Result says how an action ended.
type Result struct {
	// Status is the upstream's own status, if it gave one.
	Status int
	// Exit is the exit status of a command on an SSH host, or the signal that ended it.
	Exit   string
	Charge money.Charge
	// Err says why the action did not run to its end.
	Err error
}
