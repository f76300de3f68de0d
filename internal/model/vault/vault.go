package vault

import (
	"context"
	"crypto/rand"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/epoch"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/renew"
)

// Vault stores credentials, each under its owner.
type Vault struct {
	db  *store.DB
	log *audit.Log
	// check refuses a secret that does not fit its strategy.
	check       func(catalog.Auth, string) error
	credentials *seal.Table[credentialRow]
	secrets     *seal.Table[sealedSecret]
	epochs      *epoch.Register
	byProvider  *store.Shared[[]*Credential]
	renewer     *renew.Renewer
}

// New returns the vault in db. check refuses a secret that does not fit its strategy.
func New(db *store.DB, keys *seal.Keys, log *audit.Log, check func(auth catalog.Auth, secret string) error) *Vault {
	return &Vault{
		db: db, log: log, check: check, renewer: renew.New(db, keys, log),
		credentials: seal.OpenTable(db, keys, credentialLayout),
		secrets:     seal.OpenTable(db, keys, secretLayout),
		epochs:      epoch.New(db, keys),
		byProvider:  store.NewShared[[]*Credential](db, credentialLayout.DerivedTopic, 4096),
	}
}

// credentialRow is a row of the table of credentials. Only its stored part is sealed; the credential is built from that part and the row's columns.
type credentialRow struct {
	stored
	credential *Credential
}

var credentialLayout = seal.Layout[credentialRow]{
	Name: "credentials", Label: "credential", DerivedTopic: "credentials by provider", Key: []string{"owner", "id"}, Bound: []string{"provider"},
	Identity: func(r *credentialRow) []string {
		return []string{r.credential.Owner, r.credential.ID, r.credential.Provider}
	},
	Opened: func(r *credentialRow, identity []string) {
		r.credential = newCredential(identity[0], identity[1], identity[2], &r.stored)
	},
	Missing: func(key []string) error { return notFound(key[1]) },
}

func (v *Vault) load(ctx context.Context, where string, args ...any) ([]*Credential, error) {
	rows, err := v.credentials.Where(ctx, v.db, where+` ORDER BY id`, args...)
	all := make([]*Credential, len(rows))
	for i, r := range rows {
		all[i] = r.credential
	}
	return all, err
}

func epochName(owner, id string) string { return "credential " + owner + " " + id }

func notFound(id string) *fault.Error {
	if !catalog.ValidName(id) {
		id = "NAME"
	}
	return fault.New(fault.CredentialNotFound, "there is no credential %q", id).Try("store one with: keyvalet credential create %s", id)
}

func (v *Vault) loadOne(ctx context.Context, q store.Querier, owner, id string) (*Credential, error) {
	r, err := v.credentials.Get(ctx, q, owner, id)
	if err != nil {
		return nil, err
	}
	return r.credential, nil
}

// Get returns one of an owner's credentials.
func (v *Vault) Get(ctx context.Context, owner, id string) (*Credential, error) {
	r, err := v.credentials.Cached(ctx, owner, id)
	if err != nil {
		return nil, err
	}
	return r.credential, nil
}

// Of returns an owner's credentials for one provider.
func (v *Vault) Of(ctx context.Context, owner, provider string) ([]*Credential, error) {
	return v.byProvider.Get(owner+" "+provider, func() ([]*Credential, error) {
		return v.load(ctx, `WHERE owner = $1 AND provider = $2`, owner, provider)
	})
}

// List returns the actor's credentials.
func (v *Vault) List(ctx context.Context, actor identity.Actor) ([]*Credential, error) {
	return v.load(ctx, `WHERE owner = $1`, actor.ID)
}

// Create stores a credential for the actor.
func (v *Vault) Create(ctx context.Context, actor identity.Actor, in Input) (*Credential, error) {
	if err := actor.RequireOwner(); err != nil {
		return nil, err
	}
	c, err := Draft(in)
	if err != nil {
		return nil, err
	}
	in.Provider = c.Provider
	err = v.log.Change(ctx, actor, "credential.create", func(tx *audit.Tx, e *audit.Entry) error {
		taken, err := v.credentials.Has(tx.Context(), tx, actor.ID, in.ID)
		if err != nil {
			return err
		}
		if taken {
			return fault.New(fault.Conflict, "the credential %q already exists", in.ID).
				Try("replace its secret with `keyvalet credential update %s --secret-stdin`, or add an account under another id with --provider %s", in.ID, in.Provider)
		}
		fresh := stored{CreatedAt: tx.Now.Truncate(time.Millisecond)}
		if fresh.Epoch, err = v.epochs.Created(tx.Tx, epochName(actor.ID, in.ID)); err != nil {
			return err
		}
		c, err = v.revise(tx, e, actor.ID, in, fresh)
		return err
	})
	return c, err
}

// Update changes what the input sets. Changing where or how a secret is sent needs that secret, so whoever lacks it cannot redirect it.
func (v *Vault) Update(ctx context.Context, actor identity.Actor, id string, in Input) (*Credential, error) {
	var c *Credential
	err := v.log.Change(ctx, actor, "credential.update", func(tx *audit.Tx, e *audit.Entry) error {
		old, err := v.loadOne(ctx, tx, actor.ID, id)
		switch {
		case err != nil:
			return err
		case in.ID != "" && in.ID != id, in.Provider != "" && in.Provider != old.Provider:
			return fault.Invalid("a credential's id and provider cannot change").Try("create another credential")
		case in.IfRevision != "" && in.IfRevision != old.Revision():
			return fault.New(fault.Conflict, "the credential %q was changed meanwhile", id).Try("begin again")
		case in.Secret == nil && (in.Auth != nil || in.Hosts != nil):
			return fault.Invalid("changing a credential's hosts or auth needs its secret again").Try("give the secret in the same change, with --secret-stdin")
		}
		if in.Disabled != nil && *in.Disabled {
			tx.Stops()
		}
		in.ID, in.Provider = id, old.Provider
		c, err = v.revise(tx, e, actor.ID, in, *old.stored)
		return err
	})
	return c, err
}

// revise applies the input to s, checks the outcome and saves it.
func (v *Vault) revise(tx *audit.Tx, e *audit.Entry, owner string, in Input, s stored) (*Credential, error) {
	if err := in.apply(&s); err != nil {
		return nil, err
	}
	s.UpdatedAt = tx.Now.Truncate(time.Millisecond)
	c := newCredential(owner, in.ID, in.Provider, &s)
	if err := c.complete(); err != nil {
		return nil, err
	}
	if in.Secret != nil || s.Secret == "" {
		secret, err := SecretText(in.Secret)
		if err != nil {
			return nil, err
		}
		if c.IsDatabase() {
			err = s.setDatabase(c, in, secret)
		} else {
			s.Reader = nil
			s.Alternative, err = v.fit(c, secret)
		}
		if err != nil {
			return nil, err
		}
		s.Secret, s.Revision, s.Token = secret, rand.Text(), Token{}
	}
	if in.Reader != nil {
		if err := s.setReader(c, *in.Reader); err != nil {
			return nil, err
		}
	}
	c = newCredential(owner, in.ID, in.Provider, &s)
	e.Credential = c.ID
	e.Detail = map[string]any{"provider": c.Provider, "auth": c.Auth.Type, "hosts": c.Hosts, "scope": c.Scope, "limits": c.Limits, "rules": len(c.DenyIf) + len(c.AskIf), "disabled": c.Disabled, "secretGiven": in.Secret != nil}
	if c.Reader != "" {
		e.Detail["reader"] = c.Reader
	}
	return c, v.save(tx, c)
}

// fit checks a secret against the credential's own auth, or else against each of its provider's, and names the alternative that took it.
func (v *Vault) fit(c *Credential, secret string) (alternative string, err error) {
	if c.HasOwnAuth() {
		return "", v.check(c.Auth, secret)
	}
	template := catalog.BuiltIn(c.Provider).Credential
	if err = v.check(template.Auth, secret); err == nil {
		return "", nil
	}
	for _, auth := range template.Alternatives {
		other := v.check(auth, secret)
		if other == nil {
			return auth.Type, nil
		}
		if strings.HasPrefix(secret, "{") {
			f := fault.From(err)
			err = f.Try("%s. For %s: %v; %s", f.Hint, auth.Type, other, fault.From(other).Hint)
		}
	}
	return "", err
}

func (v *Vault) save(tx *audit.Tx, c *Credential) error {
	return v.credentials.Save(tx.Tx, &credentialRow{*c.stored, c})
}

// Delete removes a credential. It does not unseal it, so a damaged one can be removed too.
func (v *Vault) Delete(ctx context.Context, actor identity.Actor, id string) error {
	if !catalog.ValidName(id) {
		return notFound(id)
	}
	return v.log.Change(ctx, actor, "credential.delete", func(tx *audit.Tx, e *audit.Entry) error {
		if found, err := v.credentials.Has(tx.Context(), tx, actor.ID, id); err != nil {
			return err
		} else if !found {
			return notFound(id).Try("see those that exist with: keyvalet credential list")
		}
		e.Credential = id
		tx.Stops()
		if err := v.epochs.Deleted(tx.Tx, epochName(actor.ID, id)); err != nil {
			return err
		}
		return v.credentials.Delete(tx.Tx, actor.ID, id)
	})
}
