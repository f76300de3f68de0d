package httpproto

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
	grant.Totals
	// These two are null if there is no such cap.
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
	// Ask is set if the owner is asked about each call, and Until if it was allowed for a time.
	Ask   bool      `json:"ask,omitempty"`
	Until time.Time `json:"until,omitzero"`
}

// Me describes a caller's own grant.
func (b *Broker) Me(ctx context.Context, pass grant.Pass) (Me, error) {
	g, err := b.Grants.Peek(ctx, pass.Grant.ID)
	if err != nil {
		return Me{}, err
	}
	me := Me{GrantID: g.ID, Kind: g.Kind, ExpiresAt: g.ExpiresAt, Capabilities: []Permitted{}, Limits: g.Limits, Totals: g.Totals}
	if g.Kind == grant.KindRun {
		me.ExpiresAt = g.NotAfter
	}
	if limit, ok := g.Limits.Cap(); ok {
		me.Remaining = new(max(limit-g.Spent-g.Held, 0))
	}
	if limit := g.Limits.MaxRequests; limit != nil {
		me.RemainingRequests = new(max(*limit-g.UsageCount, 0))
	}
	for _, p := range g.Permits {
		c, err := b.Catalog.For(g.Owner).Get(ctx, p.Capability)
		if fault.Is(err, fault.CapabilityNotFound) || !p.Live() || p.Ask && !g.Holds(p.Capability, p.Credential) {
			continue
		} else if err != nil {
			return Me{}, err
		}
		me.Capabilities = append(me.Capabilities, Permitted{c.ID, p.Provider, p.Credential, c.Description, c.Allow, c.Deny, p.Ask, p.Until})
	}
	return me, nil
}
