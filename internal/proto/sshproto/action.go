package sshproto

import (
	"context"
	"errors"
	"strings"

	"github.com/keyvalet/keyvalet/internal/gate"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/rule"
	"github.com/keyvalet/keyvalet/internal/proto/connection"
)

// action is one thing that a client asks of the host.
type action struct {
	verb string
	// command is the command line as the host gets it or, for a forwarded connection, its HOST:PORT.
	command string
	// capabilities lists those that would admit the action, the narrowest first.
	capabilities []string
	writes       bool

	// repo is set for git's own commands, and refs for the part of a push that changes them.
	repo string
	refs []string
	// refsUntold says why a push may change more than its refs.
	refsUntold error
}

func (a *action) statement() *connection.Statement {
	text := strings.Join(append([]string{a.command}, a.refs...), " ")
	return &connection.Statement{
		Verb: a.verb, Masked: mask(text), Shown: func() string { return text }, Writes: a.writes, Variables: a.variable, Reach: a.reach,
	}
}

func (a *action) variable(name string) (any, error) {
	switch name {
	case "method":
		return a.verb, nil
	case "ssh.command":
		return a.command, nil
	case "git.repo":
		// Many hosts ignore the letter case of a repository's name, so a rule must not be escaped by changing it.
		if lower := strings.ToLower(a.repo); lower != a.repo {
			return rule.Readings{a.repo, lower}, nil
		}
		return a.repo, nil
	case "git.refs":
		return append([]string{}, a.refs...), nil
	}
	return nil, nil
}

var errNotGit = errors.New("over SSH, only git's own fetch and push tell that")

func (a *action) reach(kind string) (reached []gate.Reached, _ error) {
	switch {
	case a.repo == "":
		return nil, &gate.Untold{Why: errNotGit}
	case kind != audit.Refs:
		return []gate.Reached{{Name: a.repo}}, nil
	case a.refsUntold != nil:
		return nil, &gate.Untold{Why: a.refsUntold}
	}
	for _, ref := range a.refs {
		reached = append(reached, gate.Reached{Name: ref})
	}
	return reached, nil
}

// admitted is an action that the gate has admitted. It must be ended.
type admitted struct {
	*connection.Session
	stopWatching func() bool
}

// begin asks the gate. If the gate later stops the action, the whole connection ends, because a host need not close a channel when it is asked to.
func (l *link) begin(a *action) (*admitted, error) {
	part, err := l.session.Begin(a.statement(), a.capabilities...)
	if err != nil {
		return nil, err
	}
	ctx := part.Context()
	return &admitted{part, context.AfterFunc(ctx, func() { l.session.Cancel(context.Cause(ctx)) })}, nil
}

// end records how the action ended. exit is its exit status or the signal that ended it, and is empty if the host named neither.
func (a *admitted) end(exit string, cause error) {
	a.stopWatching()
	if exit == "" {
		a.End(cause)
		return
	}
	a.Settle(gate.Result{Exit: exit})
}
