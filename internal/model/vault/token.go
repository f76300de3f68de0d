package vault

import (
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/renew"
)

// Token is what a token endpoint gave for a credential's secret. It is sealed with the credential, and dropped when the secret is replaced.
type Token struct {
	Access string `json:"access"`
	// Refresh replaces the refresh token in the secret.
	Refresh string    `json:"refresh,omitempty"`
	RenewAt time.Time `json:"renewAt"`
	// TrustUntil keeps a caller who provokes 401s from causing one refresh after another.
	TrustUntil time.Time `json:"trustUntil,omitzero"`
}

// Renewal describes how to get one credential's token.
type Renewal struct {
	// Initial is the token that came with the secret, if any.
	Initial Token
	// Rejected is an access token that the upstream refused.
	Rejected string
	Fetch    func(ctx context.Context, old Token) (Token, error)
}

func (t Token) status() renew.Status {
	return renew.Status{Access: t.Access, RenewAt: t.RenewAt, TrustUntil: t.TrustUntil}
}

// Token returns a live token for the credential, which it renews first if that is due.
func (v *Vault) Token(ctx context.Context, c *Credential, r Renewal) (Token, error) {
	t, err := v.currentToken(ctx, c, r.Initial)
	if err != nil || t.status().Usable(r.Rejected) {
		return t, err
	}
	return renew.Do(ctx, v.renewer, renew.Job[Token]{
		Name: "renew " + c.Revision(), Event: "credential.refresh", Rejected: r.Rejected,
		Load: func(ctx context.Context) (Token, renew.Status, error) {
			stored, err := v.currentToken(ctx, c, r.Initial)
			return stored, stored.status(), err
		},
		Fetch: func(ctx context.Context, old Token, trustUntil time.Time) (Token, renew.Save, error) {
			next, err := r.Fetch(ctx, old)
			if err != nil {
				return Token{}, nil, err
			}
			next.TrustUntil = trustUntil
			return next, v.saveToken(c, old, next), nil
		},
	})
}

func (v *Vault) currentToken(ctx context.Context, c *Credential, initial Token) (Token, error) {
	now, err := v.Get(ctx, c.Owner, c.ID)
	switch {
	case err != nil:
		return Token{}, fault.From(err)
	case now.Revision() != c.Revision():
		return Token{}, fault.New(fault.AuthFailed, "the credential %q was replaced during the call", c.ID).Try("try again")
	case now.stored.Token.Access == "":
		return initial, nil
	}
	return now.stored.Token, nil
}

func (v *Vault) saveToken(c *Credential, old, next Token) renew.Save {
	return func(tx *audit.Tx, e *audit.Entry) error {
		e.Credential = c.ID
		now, err := v.loadOne(tx.Context(), tx, c.Owner, c.ID)
		if fault.Is(err, fault.CredentialNotFound) {
			return nil
		}
		if err != nil {
			return err
		}
		// The secret may have been replaced meanwhile, or another node may have stored a later token.
		if now.Revision() != c.Revision() || cmp.Or(now.stored.Token.Access, old.Access) != old.Access {
			return nil
		}
		now.stored.Token = next
		return v.save(tx, now)
	}
}

// MemoryToken keeps a token that is not stored, because it serves only some of a credential's grants and a new one can be had at any time.
type MemoryToken struct {
	mu    sync.Mutex
	token Token
}

// Token returns a live token. One renewal runs at a time, and the calls that wait for it use its outcome.
func (m *MemoryToken) Token(ctx context.Context, r Renewal) (Token, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.token.status().Usable(r.Rejected) {
		return m.token, nil
	}
	next, err := r.Fetch(ctx, m.token)
	if err != nil {
		return Token{}, err
	}
	if r.Rejected != "" {
		next.TrustUntil = time.Now().Add(renew.TrustPeriod)
	}
	m.token = next
	return next, nil
}
