// Package identity says who is acting.
package identity

import "github.com/keyvalet/keyvalet/internal/base/fault"

// OperatorID owns what the operator token creates.
const OperatorID = "operator"

// Role says what a person may do beside using their own credentials.
type Role string

// The roles.
const (
	Requester Role = "REQUESTER"
	Approver  Role = "APPROVER"
	Admin     Role = "ADMIN"
	// A Builder manages apps, and has no credentials or grants.
	Builder Role = "BUILDER"
)

// Roles lists all roles.
var Roles = []Role{Requester, Approver, Admin, Builder}

// Actor is someone who manages credentials and grants: the operator, or a person. A caller with a proxy token is never an actor.
type Actor struct {
	ID    string
	Role  Role
	Email string
	// Local is set when the request came from the broker's own machine, and Console when it came with a console log-in.
	Local, Console bool
}

// System is the broker acting by itself.
var System = Actor{ID: "keyvalet"}

// IsOperator reports whether a is the operator.
func (a Actor) IsOperator() bool { return a.ID == OperatorID }

// IsAdmin reports whether a may manage people.
func (a Actor) IsAdmin() bool { return a.IsOperator() || a.Role == Admin }

// RequireOperator refuses anyone but the operator.
func (a Actor) RequireOperator() error {
	if a.IsOperator() {
		return nil
	}
	return fault.Policy("only the operator may do this").Try("use the operator token, from operator.token in the broker's data folder")
}

// RequireAdmin refuses anyone but an admin or the operator.
func (a Actor) RequireAdmin() error {
	if a.IsAdmin() {
		return nil
	}
	return fault.Policy("only an admin may do this").Try("ask one")
}

// RequireOwner refuses a role that owns no credentials.
func (a Actor) RequireOwner() error {
	if a.Role == Builder {
		return fault.Policy("a builder has no credentials or grants").Try("ask an admin for another role")
	}
	return nil
}
