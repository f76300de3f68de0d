package gate

import (
	"context"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

// Me tells a caller what its token may do.
type Me struct {
	GrantID      string       `json:"grantId"`
	Kind         string       `json:"kind"`
	ExpiresAt    time.Time    `json:"expiresAt,omitzero"`
	Capabilities []Permitted  `json:"capabilities"`
	Limits       grant.Limits `json:"limits"`
	grant.Narrowing
	grant.Totals
	// Remaining and RemainingRequests are null if the grant has no such cap.
	Remaining         *money.Amount `json:"remainingUsd"`
	RemainingRequests *int64        `json:"remainingRequests"`
}

// Permitted is one capability of a token.
type Permitted struct {
	ID          string `json:"id"`
	Provider    string `json:"provider"`
	Credential  string `json:"credential,omitempty"`
	Description string `json:"description,omitempty"`
	catalog.Allow
	Deny catalog.Deny `json:"deny,omitzero"`
	// Ask is set if each call awaits the owner's approval. Until is set if the capability was allowed only for a time.
	Ask   bool      `json:"ask,omitempty"`
	Until time.Time `json:"until,omitzero"`
}

// Me describes a caller's own grant.
func (g *Gate) Me(ctx context.Context, pass grant.Pass) (Me, error) {
	view, err := g.Grants.Peek(ctx, pass.Grant.ID)
	if err != nil {
		return Me{}, err
	}
	me := Me{GrantID: view.ID, Kind: view.Kind, ExpiresAt: view.ExpiresAt, Capabilities: []Permitted{}, Limits: view.Limits, Narrowing: view.Narrowing, Totals: view.Totals}
	if view.Kind == grant.KindRun {
		me.ExpiresAt = view.NotAfter
	}
	if limit, ok := view.Limits.Cap(); ok {
		me.Remaining = new(max(limit-view.Spent-view.Held, 0))
	}
	if limit := view.Limits.MaxRequests; limit != nil {
		me.RemainingRequests = new(max(*limit-view.UsageCount, 0))
	}
	for _, p := range view.Permits {
		c, err := g.Catalog.For(view.Owner).Get(ctx, p.Capability)
		if fault.Is(err, fault.CapabilityNotFound) || !p.Live() || p.Rule != "" || p.Ask && !view.NeedsApproval(p.Capability, p.Credential) {
			continue
		} else if err != nil {
			return Me{}, err
		}
		if p.Epoch < c.Epoch() {
			continue
		}
		me.Capabilities = append(me.Capabilities, Permitted{c.ID, p.Provider, p.Credential, c.Description, c.Allow, c.Deny, p.Ask, p.Until})
	}
	return me, nil
}
