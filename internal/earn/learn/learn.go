// Package learn works out, from the record of what a grant did, the narrowest grant that admits the same calls.
//
// The record was shaped by the grant's caller, who may not be honest. So nothing in it can become a wildcard, and
// wherever the record does not tell enough, the learned grant keeps the limit that the old one had.
package learn

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/price"
)

// Service learns from grants.
type Service struct {
	Grants  *grant.Service
	Catalog *catalog.Catalog
	Prices  *price.Table
	Log     *audit.Log
}

// Learned is the narrowest grant for what another one did.
type Learned struct {
	// Request mints that grant.
	Request grant.Request `json:"request"`
	// Calls is the number of allowed calls from which it was learned.
	Calls int64 `json:"calls"`
	// Credentials lists the credentials that were used and are not their provider's default.
	Credentials []string `json:"credentials"`
	// Notes says, in sentences, where the grant could not be made narrower and why.
	Notes []string `json:"notes"`
}

func (l *Learned) note(format string, args ...any) {
	l.Notes = append(l.Notes, fmt.Sprintf(format, args...))
}

// lesson gathers what one grant's record shows. Its memory does not grow with the number of calls.
type lesson struct {
	*Service
	ctx   context.Context
	grant grant.View
	calls int64
	// capabilities has each capability that is needed, and whether its calls awaited approval.
	capabilities map[string]bool
	// providers has the provider of each credential that was used.
	providers map[string]string
	names     map[string]*names
	spending  spending
}

// From learns from one of the actor's grants, live or ended.
func (s *Service) From(ctx context.Context, actor identity.Actor, grantID string) (*Learned, error) {
	g, err := s.Grants.Get(ctx, actor, grantID)
	if err != nil {
		return nil, err
	}
	l := &lesson{Service: s, ctx: ctx, grant: g, capabilities: map[string]bool{}, providers: map[string]string{}, names: map[string]*names{}}
	if err := s.Log.OfGrant(ctx, g.ID, g.CreatedAt, l.read); err != nil {
		return nil, err
	}
	if len(l.capabilities) == 0 {
		return nil, fault.New(fault.Conflict, "no allowed call of that grant is on record, so there is nothing to learn from").
			Try("let the program do its whole job first, like: keyvalet run --learn -c openai -- COMMAND")
	}
	return l.conclude(), nil
}

func (l *lesson) read(line audit.Line) error {
	switch line.Event {
	case audit.EventCall, audit.EventMessage:
		if line.Decision == audit.Allowed {
			return l.readCall(line)
		}
	case audit.EventResult, audit.EventMessageResult:
		return l.readResult(line)
	}
	return nil
}

func (l *lesson) readCall(call audit.Line) error {
	l.calls++
	if call.Protocol == "" {
		l.spending.begin(call)
	} else if call.Connection == "" {
		return nil // A connection needs no capability besides those of its statements.
	}
	used, err := l.Catalog.For(l.grant.Owner).Get(l.ctx, call.Capability)
	if fault.Is(err, fault.CapabilityNotFound) {
		return nil // The capability was deleted, so no grant can admit this call again.
	}
	if err != nil {
		return err
	}
	l.providers[call.Credential] = used.Provider
	l.readNames(call, used)
	if call.Event == audit.EventMessage {
		return nil // A message has the capability of its connection.
	}
	narrowest, err := l.narrowest(call, used)
	if err != nil {
		return err
	}
	asked := slices.ContainsFunc(l.grant.Permits, func(p grant.Permit) bool {
		return p.Ask && (p.Capability == used.ID || p.Capability == narrowest.ID)
	})
	l.capabilities[narrowest.ID] = l.capabilities[narrowest.ID] || asked
	return nil
}

func (l *lesson) conclude() *Learned {
	old := l.grant
	learned := &Learned{Calls: l.calls, Credentials: []string{}, Notes: []string{}}
	r := &learned.Request
	r.Capabilities = []string{}
	for _, id := range slices.Sorted(maps.Keys(l.capabilities)) {
		if l.capabilities[id] {
			r.Ask = append(r.Ask, id)
		} else {
			r.Capabilities = append(r.Capabilities, id)
		}
	}
	r.Limits, r.Set, r.Context, r.LockNetwork, r.AllowHosts = old.Limits, old.Set, old.Context, old.LockNetwork, old.AllowHosts
	l.concludeCredentials(learned)
	l.concludeResources(learned)
	l.concludeBranches(learned)
	l.concludeModels(learned)
	l.spending.conclude(learned)
	if missing := old.Lifetime.UsageCount - l.calls; missing > 0 {
		learned.note("%d of the grant's calls are no longer in the audit log, so this may be too narrow.", missing)
	}
	if refused := old.Lifetime.RefusedCount; refused > 0 {
		learned.note("What the grant was refused (%d in all) stays refused. See: keyvalet audit tail --grant %s", refused, old.ID)
	}
	return learned
}

func (l *lesson) concludeCredentials(learned *Learned) {
	for _, credential := range slices.Sorted(maps.Keys(l.providers)) {
		if credential != l.providers[credential] {
			learned.Credentials = append(learned.Credentials, credential)
		}
	}
	// A mint request pins all its scopes to its credential, so it can name one only if no other was used.
	if len(l.providers) == 1 && len(learned.Credentials) == 1 {
		learned.Request.Credential = learned.Credentials[0]
	} else if len(learned.Credentials) > 0 {
		learned.note("It used the credentials %v. A run can pin one of them, with --credential.", learned.Credentials)
	}
}
