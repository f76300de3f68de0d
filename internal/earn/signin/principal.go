package signin

import (
	"context"
	"slices"

	"github.com/keyvalet/keyvalet/internal/gate"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/vault"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/inject"
)

// Principal returns the sign-in as the gate takes it, with the secret that its JWT opened and the limits of its app.
// If suspended is not nil, the sign-in may make no call just now, and the principal serves only to record that refusal.
func (s *Service) Principal(ctx context.Context, session *Session) (_ gate.Principal, suspended error) {
	owner := session.Pass.Grant.Owner
	source := &ownSecret{catalog: s.Broker.Catalog.For(owner)}
	var hosts []string
	if account := session.secret.Account; account != nil {
		vendor, err := s.vendor(session.Provider)
		hosts, source.strategy, suspended = []string{account.Host}, &tokens{s, session, vendor}, err
	}
	source.credential = vault.Lend(owner, session.Upstream, session.secret.Key, hosts)
	if err := s.allowCall(ctx); err != nil {
		suspended = err
	}
	return gate.Principal{
		Pass: session.Pass, Source: source, Rates: s.rates(session), Caps: s.caps(session),
		RaiseAdvice: "the user can raise it at " + s.LinkURL + "/me",
	}, suspended
}

// ownSecret is the gate.Source of a sign-in. Its one credential is not in the vault, and lives only as long as the request.
type ownSecret struct {
	credential *vault.Credential
	catalog    *catalog.Catalog
	// strategy is set for a subscription, whose provider the catalogue does not have.
	strategy inject.Strategy
}

func (o *ownSecret) Credential(context.Context, string) (*vault.Credential, error) {
	return o.credential, nil
}

func (o *ownSecret) Choose(context.Context, string, string) (*vault.Credential, error) {
	return o.credential, nil
}

func (o *ownSecret) Named(ctx context.Context, name string) ([]*catalog.Capability, error) {
	if i := slices.IndexFunc(subscribed, func(c *catalog.Capability) bool { return c.ID == name }); i >= 0 {
		return subscribed[i : i+1], nil
	}
	return o.catalog.Named(ctx, name)
}

func (o *ownSecret) Of(ctx context.Context, provider string) ([]*catalog.Capability, error) {
	return o.catalog.Of(ctx, provider)
}

// Strategy implements httpproto.OwnSecret.
func (o *ownSecret) Strategy() inject.Strategy { return o.strategy }
