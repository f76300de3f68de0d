package catalog

import (
	"context"
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/epoch"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// Catalog serves built-in and custom capabilities alike, as the operator or one person sees them.
type Catalog struct {
	db         *store.DB
	table      *seal.Table[capabilityRow]
	epochs     *epoch.Register
	log        *audit.Log
	byProvider *store.Shared[[]*Capability]
	byName     *store.Shared[[]*Capability]
	// person is empty for the operator.
	person string
}

// capabilityRow is a stored capability, with the part that is not in its JSON.
type capabilityRow struct {
	Capability
	StoredEpoch epoch.Epoch `json:"epoch,omitempty"`
}

// A row's columns are the capability's id and provider, each as storedName writes it.
var capabilityLayout = seal.Layout[capabilityRow]{
	Name: "capabilities", Label: "capability", DerivedTopic: "capabilities", Bound: []string{"provider"},
	Identity: func(c *capabilityRow) []string {
		return []string{storedName(c.person, c.ID), storedName(c.person, c.Provider)}
	},
	Opened: func(c *capabilityRow, identity []string) { c.person, c.epoch = personOf(identity[0]), c.StoredEpoch },
}

// storedName puts a person's id before an id or a provider of theirs, so that each person has names of their own.
func storedName(person, name string) string { return strings.TrimPrefix(person+" "+name, " ") }

// personOf returns the person in a stored name, or "" if the name is the operator's.
func personOf(stored string) string {
	if person, _, personal := strings.Cut(stored, " "); personal {
		return person
	}
	return ""
}

// New returns the operator's catalog in db.
func New(db *store.DB, keys *seal.Keys, log *audit.Log) *Catalog {
	return &Catalog{
		db: db, log: log, table: seal.OpenTable(db, keys, capabilityLayout), epochs: epoch.New(db, keys),
		byProvider: store.NewShared[[]*Capability](db, capabilityLayout.DerivedTopic, 4096),
		byName:     store.NewShared[[]*Capability](db, capabilityLayout.DerivedTopic, 4096),
	}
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

// key returns the stored form of an id or a provider in this catalog.
func (c *Catalog) key(name string) string { return storedName(c.person, name) }

// sees reports whether a row belongs in this catalog: it is the owner's own, or the operator added it to a built-in provider.
func (c *Catalog) sees(identity []string) bool {
	person, provider := personOf(identity[0]), identity[1]
	return person == c.person || person == "" && BuiltIn(provider) != nil
}

// stored returns the custom capabilities that a WHERE clause selects, and the built-in ones for which a policy is stored.
func (c *Catalog) stored(ctx context.Context, q store.Querier, where string, args ...any) ([]*Capability, error) {
	rows, err := c.table.Filter(ctx, q, c.sees, where+` ORDER BY id`, args...)
	var all []*Capability
	for _, row := range rows {
		if row.Allow.Hosts != nil {
			all = append(all, &row.Capability)
		} else if base := builtInNamed(row.ID); len(base) == 1 { // the row of a built-in capability has only its policy
			limited := *base[0]
			limited.Policy = row.Policy
			all = append(all, &limited)
		}
	}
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
			// The operator has added a capability with an id that the person already used. The person's keeps its meaning.
			if len(found) > 1 {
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
	return withBuiltIn(all, append(Providers(), Servers()...)...), err
}
