package grant

import (
	"context"
	"slices"

	"github.com/keyvalet/keyvalet/internal/model/audit"
)

// This file describes the requests of programs as they are stored and sent. Package approval takes and answers them.

// Ask marks a grant as a caller's request for more. Such a grant has no token: once it is approved, its permits are added to the grant GrantID.
type Ask struct {
	GrantID string `json:"grantId"`
	// Reason is the caller's own claim.
	Reason string `json:"reason,omitempty"`
	// Call is set if an action awaits the answer.
	Call *HeldCall `json:"call,omitempty"`
	// Once is set when that call alone was allowed.
	Once bool `json:"once,omitempty"`
}

// HeldCall is what an owner sees of an action that awaits their approval.
type HeldCall struct {
	Method  string   `json:"method"`
	Host    string   `json:"host"`
	Path    string   `json:"path"`
	Headers []string `json:"headers"`
	// Body is the whole body, or only its start if Cut is set.
	Body   string `json:"body"`
	Cut    bool   `json:"cut"`
	Bytes  int64  `json:"bytes"`
	Socket bool   `json:"socket,omitempty"`
	// Rule is the rule that asks, if one does.
	Rule string `json:"rule,omitempty"`
}

// AskInput names what a caller lacks.
type AskInput struct {
	Capabilities []string `json:"capabilities"`
	Reason       string   `json:"reason"`
}

// Allowance is an owner's approval. With neither field set, a waiting action is allowed once, and any other request for an hour.
type Allowance struct {
	ExpiresInSeconds *int64 `json:"expiresInSeconds,omitempty"`
	Once             bool   `json:"once,omitempty"`
}

// PermitsBeside expands scopes into the permits that would widen a caller's grant.
// Where the grant already names a credential for a provider, the new permits name the same one.
func (s *Service) PermitsBeside(ctx context.Context, caller *Grant, scopes []string) ([]Permit, error) {
	wider := &Grant{Owner: caller.Owner, Context: caller.Context}
	for _, scope := range scopes {
		capabilities, pin, err := s.resolveScope(ctx, caller.Owner, scope)
		if err != nil {
			return nil, err
		}
		r := Request{Capabilities: []string{scope}, Run: caller.Kind == KindRun}
		sameProvider := slices.IndexFunc(caller.Permits, func(p Permit) bool { return p.Provider == capabilities[0].Provider })
		if sameProvider >= 0 && pin == "" {
			r.Credential = caller.Permits[sameProvider].Credential
		}
		if err := s.expand(ctx, wider, r); err != nil {
			return nil, err
		}
	}
	return wider.Permits, nil
}

// takeBack removes from a caller's grant what a revoked request gave it.
func (s *Service) takeBack(tx *audit.Tx, g *Grant) error {
	parent, err := s.load(tx.Context(), tx, g.Ask.GrantID)
	if err != nil {
		return err
	}
	delete(parent.Waiting, g.ID)
	parent.Permits = slices.DeleteFunc(parent.Permits, func(p Permit) bool { return p.From == g.ID })
	return s.Save(tx, parent)
}
