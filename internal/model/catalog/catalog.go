package catalog

import (
	"context"
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// Catalog serves built-in and custom capabilities alike, as the operator or one person sees them.
type Catalog struct {
	db         *store.DB
	keys       *seal.Keys
	log        *audit.Log
	byProvider *store.Shared[[]*Capability]
	byName     *store.Shared[[]*Capability]
	// person is empty for the operator.
	person string
}

const topic = "capabilities"

// New returns the operator's catalog in db.
func New(db *store.DB, keys *seal.Keys, log *audit.Log) *Catalog {
	return &Catalog{db, keys, log, store.NewShared[[]*Capability](db, topic, 4096), store.NewShared[[]*Capability](db, topic, 4096), ""}
}

// For returns an owner's catalog. A person has the built-in providers as the operator set them up, and their own custom ones.
func (c *Catalog) For(owner string) *Catalog {
	if owner == identity.OperatorID {
		owner = ""
	}
	if owner == c.person {
		return c
	}
	own := *c
	own.person = owner
	return &own
}

// key is how an id or a provider is stored. A person's has their own id before it, so that names are theirs alone.
func (c *Catalog) key(name string) string { return strings.TrimPrefix(c.person+" "+name, " ") }

// stored returns custom capabilities, and built-in ones for which a policy is stored. The row of such a one holds nothing else.
func (c *Catalog) stored(ctx context.Context, q store.Querier, where string, args ...any) ([]*Capability, error) {
	var all []*Capability
	var id, provider string
	var sealed []byte
	err := store.Each(ctx, q, `SELECT id, provider, sealed FROM capabilities `+where+` ORDER BY id`, args, []any{&id, &provider, &sealed}, func() error {
		person, _, personal := strings.Cut(id, " ")
		if personal && person != c.person || !personal && c.person != "" && BuiltIn(provider) == nil {
			return nil
		}
		row := Capability{}
		if err := c.keys.Open(sealed, &row, "capability", id, provider); err != nil {
			return err
		}
		if row.Allow.Hosts != nil {
			if personal {
				row.person = person
			}
			all = append(all, &row)
		} else if base := builtInNamed(id); len(base) == 1 {
			limited := *base[0]
			limited.Policy = row.Policy
			all = append(all, &limited)
		}
		return nil
	})
	return all, err
}

// withBuiltIn adds the built-in capabilities that are not among the stored ones. A later release may add an id
// that the operator took first, and theirs keeps its meaning.
func withBuiltIn(stored []*Capability, providers ...*Provider) []*Capability {
	all := slices.Clone(stored)
	for _, p := range providers {
		for i := 0; p != nil && i < len(p.Capabilities); i++ {
			if b := p.Capabilities[i]; !slices.ContainsFunc(stored, func(own *Capability) bool { return own.ID == b.ID }) {
				all = append(all, b)
			}
		}
	}
	return all
}

// builtInNamed returns the built-in capabilities that an id or an alias stands for.
func builtInNamed(name string) []*Capability {
	provider, _, _ := strings.Cut(name, "/")
	return named(withBuiltIn(nil, BuiltIn(provider)), name)
}

func named(all []*Capability, name string) (found []*Capability) {
	for _, c := range all {
		if c.ID == name || slices.Contains(c.Aliases, name) {
			found = append(found, c)
		}
	}
	return found
}

// Of returns all capabilities of a provider.
func (c *Catalog) Of(ctx context.Context, provider string) ([]*Capability, error) {
	return c.byProvider.Get(c.person+" "+provider, func() ([]*Capability, error) {
		all, err := c.stored(ctx, c.db, `WHERE provider IN ($1, $2)`, provider, c.key(provider))
		return withBuiltIn(all, BuiltIn(provider)), err
	})
}

// Named returns the capabilities that an id or an alias stands for, all of one provider.
func (c *Catalog) Named(ctx context.Context, name string) ([]*Capability, error) {
	return c.byName.Get(c.person+" "+name, func() (found []*Capability, err error) {
		if validID(name) {
			if found, err = c.stored(ctx, c.db, `WHERE id IN ($1, $2)`, name, c.key(name)); err != nil {
				return nil, err
			}
			if len(found) > 1 { // the operator took the id later; the person's keeps its meaning
				found = slices.DeleteFunc(found, func(one *Capability) bool { return one.person == "" })
			}
		}
		if base := builtInNamed(name); len(found) == 0 && base != nil {
			all, err := c.Of(ctx, base[0].Provider)
			if err != nil {
				return nil, err
			}
			found = named(all, name)
		}
		if len(found) == 0 {
			return nil, c.unknown(ctx, name)
		}
		return found, nil
	})
}

// Get returns the one capability that a name stands for.
func (c *Catalog) Get(ctx context.Context, name string) (*Capability, error) {
	found, err := c.Named(ctx, name)
	if err != nil {
		return nil, err
	}
	if len(found) > 1 {
		var ids []string
		for _, one := range found {
			ids = append(ids, one.ID)
		}
		return nil, fault.New(fault.Conflict, "%s stands for several capabilities", name).Try("name one of %s", strings.Join(ids, ", "))
	}
	return found[0], nil
}

func (c *Catalog) unknown(ctx context.Context, name string) error {
	all, err := c.List(ctx)
	if err != nil {
		return err
	}
	var known []string
	for _, one := range all {
		known = append(append(known, one.ID), one.Aliases...)
	}
	return fault.New(fault.CapabilityNotFound, "there is no capability %q", fault.Clip(name, 130)).
		Try("%ssee them all with: keyvalet capability list", fault.Suggest(name, known))
}

// List returns the custom capabilities and then the built-in ones.
func (c *Catalog) List(ctx context.Context) ([]*Capability, error) {
	all, err := c.stored(ctx, c.db, ``)
	return withBuiltIn(all, Providers()...), err
}
