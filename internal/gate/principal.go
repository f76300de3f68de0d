package gate

import (
	"context"

	"github.com/keyvalet/keyvalet/internal/base/rate"
	"github.com/keyvalet/keyvalet/internal/gate/share"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

// Principal is a caller who has shown a token. Every kind of token becomes one, and the gate treats all of them alike.
type Principal struct {
	grant.Pass
	// Source is nil if the grant's credentials are its owner's, in the vault.
	Source Source
	// Rates and Caps are limits that the grant shares with other grants, such as those of the app whose user is calling.
	Rates []rate.Limit
	Caps  []grant.Cap
	// RaiseAdvice, if set, tells the caller how its grant's limits are raised. It replaces the command that an owner would run.
	RaiseAdvice string
}

// Source supplies the credentials and capabilities of a principal.
type Source interface {
	// Credential returns the credential with the given id, as it is now.
	Credential(ctx context.Context, id string) (*vault.Credential, error)
	// Choose returns the credential to use at a provider. The id is empty if neither the caller nor the grant names one.
	Choose(ctx context.Context, provider, id string) (*vault.Credential, error)
	// Named returns the capabilities that an id or an alias stands for, and Of returns all the capabilities of a provider.
	Named(ctx context.Context, name string) ([]*catalog.Capability, error)
	Of(ctx context.Context, provider string) ([]*catalog.Capability, error)
}

// ownersVault is the usual source: what the grant's owner has stored.
type ownersVault struct {
	*catalog.Catalog
	vault *vault.Vault
	grant *grant.Grant
}

func (s ownersVault) Credential(ctx context.Context, id string) (*vault.Credential, error) {
	return s.vault.Get(ctx, s.grant.Owner, id)
}

func (s ownersVault) Choose(ctx context.Context, provider, id string) (*vault.Credential, error) {
	return s.vault.Choose(ctx, s.grant.Owner, provider, id, s.grant.Scope())
}

func (g *Gate) sourceOf(p Principal) Source {
	if p.Source != nil {
		return p.Source
	}
	return ownersVault{g.Catalog.For(p.Grant.Owner), g.Vault, p.Grant}
}

func (p Principal) taker() share.Taker {
	// Anyone can sign in to an app as often as they like, so an app's sign-ins are also limited together. The app owns them.
	if p.Grant.Kind == grant.KindSignIn {
		return share.Taker{Grant: p.Grant.ID, Token: p.TokenID, Group: p.Grant.Owner}
	}
	return share.Taker{Grant: p.Grant.ID, Token: p.TokenID}
}
