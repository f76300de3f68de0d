package httpproto

import (
	"context"

	"github.com/keyvalet/keyvalet/internal/base/rate"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/vault"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/inject"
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
