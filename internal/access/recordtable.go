package access

import (
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/keyvalet/keyvalet/internal/seal"
	"github.com/keyvalet/keyvalet/internal/store"
)

// maxReread is how many changed records are read one by one, rather than with all the others.
const maxReread = 500

// recordTable keeps its listing across writes, since unsealing thousands of records again takes too long. No record is ever removed.
type recordTable struct {
	sealed *seal.Table[Record]
	db     *store.DB

	mu      sync.Mutex
	known   map[string]*Record
	changed []string
}

// Get returns a record of the caller's own, or nil.
func (t *recordTable) Get(ctx context.Context, q store.Querier, id string) (*Record, error) {
	return t.sealed.Get(ctx, q, id)
}

// Put adds or replaces a record.
func (t *recordTable) Put(tx *store.Tx, id string, r *Record) error {
	tx.AfterCommit(func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		if t.changed = append(t.changed, id); len(t.changed) > maxReread {
			t.known, t.changed = nil, nil
		}
	})
	return t.sealed.Put(tx, id, r)
}

// All returns every record, in no order. They are shared, and so must not be changed.
func (t *recordTable) All(ctx context.Context) ([]*Record, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.known == nil {
		all, err := t.sealed.Where(ctx, t.db, ``)
		if err != nil {
			return nil, err
		}
		t.known, t.changed = make(map[string]*Record, len(all)), nil
		for _, r := range all {
			t.known[r.ID] = r
		}
	}
	for ; len(t.changed) > 0; t.changed = t.changed[1:] {
		r, err := need(ctx, t.db, t, "record", t.changed[0])
		if err != nil {
			return nil, err
		}
		t.known[r.ID] = r
	}
	return slices.Collect(maps.Values(t.known)), nil
}
