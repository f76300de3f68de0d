package connection

import (
	"errors"
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/egress"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/gate"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/rule"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

// shownBytes is how much of a statement is shown to the person who is asked to approve it.
const shownBytes = 8 << 10

// Statement is one thing that a client asks of a server: an SQL statement, a Redis command, or a command or channel over SSH.
type Statement struct {
	// Verb is its first word, in capitals. Masked is its text for the audit log, which must have none of its values.
	Verb, Masked string
	// Shown returns its whole text, for the person who is asked to approve it.
	Shown func() string
	// Writes is false only if it is known to change nothing.
	Writes bool
	// Variables returns the value of one of the protocol's own variables for a rule, or nil. It may be nil itself.
	Variables func(name string) (any, error)
	// Reach answers for --repo and --push, as gate.Content does. It is nil for a statement that reaches no repository.
	Reach func(kind string) ([]gate.Reached, error)
	// Problem is the protocol's own reason to refuse it. The refusal is recorded like any other.
	Problem error
}

// content answers the gate's questions about a statement.
type content struct {
	*Statement
	caller *Caller
}

func (c content) Prepare(*gate.Ticket) error { return c.Problem }

func (c content) Reach(_ *gate.Ticket, kind string, _ bool) ([]gate.Reached, error) {
	if c.Statement.Reach == nil {
		return nil, nil
	}
	return c.Statement.Reach(kind)
}

func (c content) Variable(name string, _ *rule.Rule) (any, error) {
	switch {
	case name == "protocol":
		return c.caller.Credential.Protocol(), nil
	case name == "writes":
		return c.Writes, nil
	case c.Variables != nil:
		return c.Variables(name)
	}
	return nil, nil
}

func (content) Models(*gate.Ticket) (gate.Models, error) { return gate.Models{}, nil }
func (content) Estimate(*gate.Ticket) (gate.Cost, error) { return gate.Cost{}, nil }

func (c content) Show(t *gate.Ticket) (*grant.HeldCall, error) {
	text := c.Masked
	if c.Shown != nil {
		text = c.Shown()
	}
	start := strings.ToValidUTF8(text[:min(len(text), shownBytes)], "\uFFFD")
	return &grant.HeldCall{Method: c.Verb, Host: t.Host, Headers: []string{}, Body: grant.Redact(start), Bytes: int64(len(text)), Cut: len(text) > shownBytes}, nil
}

// request is a statement that must still find its capability.
type request struct {
	content
	// capabilities lists those that would admit it, the best first.
	capabilities []string
}

func (*request) Parse(*gate.Ticket) error                { return nil }
func (*request) Resembles(*catalog.Capability, int) bool { return false }

func (r *request) Fit(c *catalog.Capability, _ *vault.Credential) int {
	if place := slices.Index(r.capabilities, c.ID); place >= 0 && c.Protocol != "" {
		return len(r.capabilities) - place
	}
	return 0
}

func (*request) Advise(provider string, _ []*catalog.Capability) string {
	return "see what can be granted with: keyvalet provider show " + provider
}

// Prepare sets the host, which is the credential's own, so that a caller has no say in it.
func (r *request) Prepare(t *gate.Ticket) error {
	c := t.Credential
	if c.Protocol() != t.Capability.Protocol || len(c.Hosts) != 1 {
		return fault.Policy("the credential %q is no longer one for %s", c.ID, t.Capability.Protocol).Try("connect again")
	}
	t.Host = c.Hosts[0]
	if err := r.caller.broker.Egress.CheckServer(egress.Origin{Scheme: c.Protocol(), Host: t.Host}, c.Owner == identity.OperatorID); err != nil {
		return err
	}
	if err := c.CheckReader(t.Capability.ID); err != nil {
		return err
	}
	return r.Problem
}

// CanExplain reports whether an error is one of the broker's own, which is worded for a client. A connection that closed is not.
func CanExplain(err error) bool {
	_, isOwn := errors.AsType[*fault.Error](err)
	return isOwn
}

// Explain words an error for a protocol whose errors are one line of text.
func Explain(err error) string {
	f := fault.From(err)
	text := "keyvalet: " + f.Message + "; " + f.Hint
	if refusal, ok := errors.AsType[*Refusal](err); ok {
		text += " (keyvalet why " + refusal.RequestID + ")"
	}
	return fault.Printable(text)
}
