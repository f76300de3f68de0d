package catalog

import (
	"bytes"
	"context"
	"encoding/json"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// Create adds a custom capability.
func (c *Catalog) Create(ctx context.Context, actor identity.Actor, capability *Capability) error {
	c = c.For(actor.ID)
	return c.change(ctx, actor, "capability.create", func(tx *audit.Tx, e *audit.Entry) error {
		if err := capability.normalize(); err != nil {
			return err
		}
		taken, err := c.table.Has(tx.Context(), tx, c.key(capability.ID))
		if err != nil {
			return err
		}
		if taken || builtInNamed(capability.ID) != nil {
			return fault.New(fault.Conflict, "the capability %q already exists", capability.ID).
				Try("choose another id, or change a custom one with: keyvalet capability update %s", capability.ID)
		}
		if capability.epoch, err = c.epochs.Created(tx.Tx, c.epochName(capability.ID)); err != nil {
			return err
		}
		return c.save(tx, e, capability)
	})
}

// Update changes a capability by edit, for live grants too, and returns it. Of a built-in one only the policy can change.
func (c *Catalog) Update(ctx context.Context, actor identity.Actor, name string, edit func(*Capability) error) (*Capability, error) {
	c = c.For(actor.ID)
	var updated Capability
	return &updated, c.change(ctx, actor, "capability.update", func(tx *audit.Tx, e *audit.Entry) error {
		old, err := c.Get(ctx, name) // no other change can run now, so the cache is current
		if err != nil {
			return err
		}
		if err := json.Unmarshal(encode(old), &updated); err != nil {
			return err
		}
		if err := edit(&updated); err != nil {
			return err
		}
		if old.builtIn {
			rest := updated
			rest.Policy = old.Policy
			if !bytes.Equal(encode(&rest), encode(old)) {
				return errBuiltIn(old.ID)
			}
			if err := updated.Policy.normalize(); err != nil {
				return err
			}
			return c.save(tx, e, &Capability{ID: old.ID, Provider: old.Provider, Policy: updated.Policy})
		}
		if updated.ID != old.ID || updated.Provider != old.Provider {
			return fault.Invalid("a capability's id and provider cannot change").Try("create another capability")
		}
		if err := updated.normalize(); err != nil {
			return err
		}
		updated.epoch = old.epoch
		return c.save(tx, e, &updated)
	})
}

func (c *Catalog) epochName(id string) string { return "capability " + c.key(id) }

func encode(c *Capability) []byte {
	text, _ := json.Marshal(c) // it is plain data
	return text
}

func errBuiltIn(id string) error {
	return fault.Policy("%q is built in, so only its limits can be changed", id).Try("make a capability of your own with: keyvalet capability create")
}

// Delete removes a custom capability.
func (c *Catalog) Delete(ctx context.Context, actor identity.Actor, id string) error {
	c = c.For(actor.ID)
	return c.change(ctx, actor, "capability.delete", func(tx *audit.Tx, e *audit.Entry) error {
		// A capability whose row is damaged cannot be read, but it can still be removed.
		if old, err := c.Get(ctx, id); err == nil && old.builtIn {
			return errBuiltIn(id)
		} else if err == nil && old.person != c.person {
			return actor.RequireOperator()
		} else if err != nil && fault.From(err).Cause == nil {
			return err
		}
		e.Capability = id
		tx.Stops()
		if err := c.epochs.Deleted(tx.Tx, c.epochName(id)); err != nil {
			return err
		}
		return c.table.Delete(tx.Tx, c.key(id))
	})
}

func (c *Catalog) change(ctx context.Context, actor identity.Actor, event string, fn func(*audit.Tx, *audit.Entry) error) error {
	if err := actor.RequireOwner(); err != nil {
		return err
	}
	return c.log.Change(ctx, actor, event, fn)
}

func (c *Catalog) save(tx *audit.Tx, e *audit.Entry, capability *Capability) error {
	// A person may have a provider of their own with a server's name, such as an HTTP API in front of Redis.
	builtIn := capability.builtIn || BuiltIn(capability.Provider) != nil && Server(capability.Provider) == nil
	if c.person != "" && (builtIn || capability.Policy.PricePerCall != nil) {
		return fault.Policy("only the operator adds to or limits a built-in provider, or sets a price").Try("ask the operator, or use a provider name of your own")
	}
	e.Capability = capability.ID
	e.Detail = map[string]any{"provider": capability.Provider, "allow": capability.Allow, "deny": capability.Deny, "policy": capability.Policy.forAudit()}
	row := capabilityRow{*capability, capability.epoch}
	row.person = c.person
	return c.table.Save(tx.Tx, &row)
}
