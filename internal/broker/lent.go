package broker

import (
	"context"

	"github.com/keyvalet/keyvalet/internal/broker/inject"
	"github.com/keyvalet/keyvalet/internal/catalog"
	"github.com/keyvalet/keyvalet/internal/grant"
	"github.com/keyvalet/keyvalet/internal/rate"
	"github.com/keyvalet/keyvalet/internal/vault"
)

// Lent is a credential that the vault cannot open, with the limits that come with it. It serves one call, and nothing of it is kept.
type Lent struct {
	Credential *vault.Credential
	// Strategy and Capabilities are set for a provider that the catalogue does not have.
	Strategy     inject.Strategy
	Capabilities []*catalog.Capability
	Rates        []rate.Limit
	Caps         []grant.Cap
}

func (l *Lent) named(ctx context.Context, from *catalog.Catalog, id string) ([]*catalog.Capability, error) {
	for _, c := range l.Capabilities {
		if c.ID == id {
			return []*catalog.Capability{c}, nil
		}
	}
	return from.Named(ctx, id)
}
