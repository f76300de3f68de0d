// Package epoch tells a thing from an earlier one that had the same name.
//
// Grants name credentials and capabilities, and a name can be deleted and used again. A grant must not reach the new thing.
// So every deletion begins a new epoch. A grant's permit carries the epoch in which it was made, and a thing with a reused
// name carries the epoch that began when the name was last deleted. A permit reaches only things whose epoch is not later than its own.
//
// A counter serves where the time of deletion would not, because clocks differ between nodes and can be set back.
package epoch

import (
	"context"

	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
)

// Epoch is the number of deletions that there have been. A thing whose name was never used before has the epoch zero.
type Epoch int64

// currentID is the row with the current epoch. Each name that is deleted and not yet used again has a row of its own.
const currentID = "epoch"

func deletedID(name string) string { return "deleted " + name }

// Register keeps the current epoch and the deleted names.
type Register struct {
	db   *store.DB
	rows *seal.Table[Epoch]
}

// New returns the register in db.
func New(db *store.DB, keys *seal.Keys) *Register {
	return &Register{db, seal.NewTable[Epoch](db, keys, "state", nil)}
}

func (r *Register) read(ctx context.Context, q store.Querier, id string) (Epoch, error) {
	epoch, err := r.rows.Get(ctx, q, id)
	if err != nil || epoch == nil {
		return 0, err
	}
	return *epoch, nil
}

// Current returns the epoch for a new permit. It must be read before the permit's names are looked up, so that a deletion
// in between makes the permit too old and never too new. It is not cached, since another node may just have begun a new epoch.
func (r *Register) Current(ctx context.Context) (Epoch, error) { return r.read(ctx, r.db, currentID) }

// Deleted begins a new epoch, in the transaction that deletes the thing with this name.
func (r *Register) Deleted(tx *store.Tx, name string) error {
	current, err := r.read(tx.Context(), tx, currentID)
	if err != nil {
		return err
	}
	current++
	if err := r.rows.Put(tx, currentID, &current); err != nil {
		return err
	}
	return r.rows.Put(tx, deletedID(name), &current)
}

// Created returns the epoch for a thing that this transaction creates. The thing must store it.
func (r *Register) Created(tx *store.Tx, name string) (Epoch, error) {
	epoch, err := r.read(tx.Context(), tx, deletedID(name))
	if err != nil || epoch == 0 {
		return 0, err
	}
	return epoch, r.rows.Delete(tx, deletedID(name))
}
