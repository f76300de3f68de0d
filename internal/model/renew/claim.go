package renew

import (
	"context"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
)

const (
	// claimPatience is how long a node waits for another node's claim before it takes that node for dead. It is longer than a call to a
	// token endpoint can last. It counts from when the waiting begins, so that an outage of the whole database does not use it up.
	claimPatience = 40 * time.Second
	claimPoll     = 100 * time.Millisecond
)

// claim is a row that says that a node may have spent a refresh token, and has not yet saved what it got.
// The lock around a renewal cannot say that: a node that loses its connection to the database loses its locks too.
type claim struct {
	Node int64 `json:"node"`
}

type claims struct {
	db   *store.DB
	rows *seal.Table[claim]
	// needed is false for a database that only one process uses.
	needed   bool
	patience time.Duration
}

func newClaims(db *store.DB, keys *seal.Keys, needed bool) claims {
	return claims{db: db, rows: seal.NewTable[claim](db, keys, "state", nil), needed: needed, patience: claimPatience}
}

func claimID(name string) string { return "claim to " + name }

// take waits until no other node has the claim, and takes it. Afterwards this node's caches show all that the other node saved.
func (c claims) take(ctx context.Context, name string) error {
	if !c.needed {
		return nil
	}
	id := claimID(name)
	for began := time.Now(); ; time.Sleep(claimPoll) {
		other, err := c.rows.Get(ctx, c.db, id)
		if err != nil {
			return err
		}
		if other != nil && other.Node != c.db.Node() && time.Since(began) < c.patience {
			continue
		}
		err = c.db.Write(ctx, store.Synced, func(tx *store.Tx) error {
			if other != nil {
				if err := c.rows.Delete(tx, id); err != nil {
					return err
				}
			}
			// Append fails if another node has taken the claim since it was read.
			return c.rows.Append(tx, id, &claim{Node: c.db.Node()})
		})
		if err != nil {
			return err
		}
		return c.db.CatchUp()
	}
}

// release gives up this node's claim. It leaves alone a claim that another node has taken over.
func (c claims) release(tx *store.Tx, name string) error {
	if !c.needed {
		return nil
	}
	current, err := c.rows.Get(tx.Context(), tx, claimID(name))
	if err != nil || current == nil || current.Node != c.db.Node() {
		return err
	}
	return c.rows.Delete(tx, claimID(name))
}

// releaseAlone is release in a transaction of its own.
func (c claims) releaseAlone(ctx context.Context, name string) error {
	if !c.needed {
		return nil
	}
	return c.db.Write(ctx, store.Written, func(tx *store.Tx) error { return c.release(tx, name) })
}
