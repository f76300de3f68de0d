package vault

import (
	"cmp"
	"context"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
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

func (r *Renewal) usable(t Token) bool {
	now := time.Now()
	return t.Access != "" && now.Before(t.RenewAt) && (t.Access != r.Rejected || now.Before(t.TrustUntil))
}

// Token returns a live token for the credential. One renewal runs at a time, on any node. It finishes even if its caller
// leaves, and its outcome is saved before anyone uses it, since a provider may accept a refresh token only once.
func (v *Vault) Token(ctx context.Context, c *Credential, r Renewal) (Token, error) {
	t, err := v.currentToken(ctx, c, r.Initial)
	if err != nil || r.usable(t) {
		return t, err
	}
	ctx = context.WithoutCancel(ctx)
	outcome, err, _ := v.renewals.Do(c.Revision(), func() (any, error) {
		err := v.db.Exclusive(ctx, "renew "+c.Revision(), func() (err error) {
			t, err = v.renew(ctx, c, r)
			return err
		})
		return t, err
	})
	if err != nil {
		return Token{}, fault.From(err)
	}
	return outcome.(Token), nil
}

// renewed is saved only over the token that it replaces: another node may have gone further meanwhile.
type renewed struct {
	Token
	replaces string
}

func (v *Vault) renew(ctx context.Context, c *Credential, r Renewal) (Token, error) {
	if unsaved, ok := v.unsaved.Load(c.Revision()); ok {
		if err := v.saveToken(ctx, c, unsaved.(renewed)); err != nil {
			return Token{}, err
		}
	}
	t, err := v.currentToken(ctx, c, r.Initial)
	if err != nil || r.usable(t) {
		return t, err
	}
	before := t.Access
	if t, err = r.Fetch(ctx, t); err != nil {
		return t, err
	}
	if r.Rejected != "" {
		t.TrustUntil = time.Now().Add(time.Minute)
	}
	next := renewed{t, before}
	v.unsaved.Store(c.Revision(), next)
	return t, v.saveToken(ctx, c, next)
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

func (v *Vault) saveToken(ctx context.Context, c *Credential, t renewed) error {
	return v.log.Change(ctx, identity.System, "credential.refresh", func(tx *audit.Tx, e *audit.Entry) error {
		now, err := v.loadOne(tx.Context(), tx, c.Owner, c.ID)
		if err != nil {
			return err
		}
		tx.AfterCommit(func() { v.unsaved.Delete(c.Revision()) })
		if e.Credential = c.ID; now.Revision() != c.Revision() || cmp.Or(now.stored.Token.Access, t.replaces) != t.replaces {
			return nil
		}
		now.stored.Token = t.Token
		return v.save(tx, now)
	})
}
