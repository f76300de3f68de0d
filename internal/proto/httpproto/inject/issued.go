package inject

import (
	"context"
	"net/http"
	"slices"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/vault"
	"github.com/keyvalet/keyvalet/internal/outside/oauth"
)

// issuing lists the strategies that trade their secret for a short-lived token.
var issuing = []string{"oauth2", "google-service-account", "github-app"}

// issuer is the part in which those strategies differ: how each one gets its token.
type issuer struct {
	initial vault.Token
	fetch   func(ctx context.Context, client *http.Client, old vault.Token) (oauth.Token, error)
	// secrets are scrubbed from answers, along with the tokens.
	secrets []string
	// byLogin is set if the cure for a refused refresh is to log in again.
	byLogin bool
}

// issued sends an issuer's current token.
type issued struct {
	issuer
	env   Env
	needs Needs
	// carry returns the plain strategy that sends one token.
	carry func(token string) (Strategy, error)
	// narrow keeps the token if it is narrowed to some repositories. The vault keeps only the credential's whole token.
	narrow vault.MemoryToken
}

func newIssued(s spec, from issuer) (Strategy, error) {
	carrier := spec{Auth: catalog.Auth{HeaderName: s.HeaderName, ValueTemplate: s.ValueTemplate}}
	build := newHeader
	if s.Variant != nil && !slices.Contains(issuing, s.Variant.Type) {
		carrier.Auth = *s.Variant
		if carrier.Type == "basic" {
			build = newBasic
		}
	}
	i := &issued{issuer: from, env: s.Env, carry: func(token string) (Strategy, error) {
		return build(spec{Auth: carrier.Auth, secret: secret(token)})
	}}
	sample, err := i.carry("token")
	if err != nil {
		return nil, err
	}
	i.needs = Needs{Headers: sample.Needs().Headers, Params: []string{"access_token"}, Renew: i.renew}
	return i, nil
}

func (i *issued) Needs() Needs { return i.needs }

func (i *issued) token(ctx context.Context, rejected string) (vault.Token, error) {
	c := i.env.Credential
	renewal := vault.Renewal{Initial: i.initial, Rejected: rejected, Fetch: func(ctx context.Context, old vault.Token) (vault.Token, error) {
		t, err := i.fetch(ctx, i.env.Egress.HTTP(c.Owner == identity.OperatorID), old)
		switch {
		case err != nil && i.byLogin:
			err = oauth.Explain(err, c.ID, "log in again with: keyvalet credential login "+c.ID)
		case err != nil && i.env.Repos != nil:
			err = oauth.Explain(err, c.ID, "check the secret, and that the app is installed on every repository that the grant names")
		case err != nil:
			err = oauth.Explain(err, c.ID, "store a working secret with: keyvalet credential update "+c.ID+" --secret-stdin")
		}
		return vault.Token{Access: t.Access, Refresh: t.Refresh, RenewAt: t.RenewAt}, err
	}}
	if i.env.Repos != nil {
		return i.narrow.Token(ctx, renewal)
	}
	return i.env.Vault.Token(ctx, c, renewal)
}

func (i *issued) Inject(r *http.Request) ([]string, error) {
	t, err := i.token(r.Context(), "")
	if err != nil {
		return nil, err
	}
	carrier, err := i.carry(t.Access)
	if err != nil {
		return nil, fault.New(fault.AuthFailed, "the provider's access token cannot stand in a header").Try("check the credential's token endpoint")
	}
	sent, err := carrier.Inject(r)
	return slices.Concat([]string{t.Access, t.Refresh}, sent, i.secrets), err
}

func (i *issued) renew(ctx context.Context, rejected []string) (bool, error) {
	t, err := i.token(ctx, rejected[0])
	return t.Access != rejected[0], err
}
