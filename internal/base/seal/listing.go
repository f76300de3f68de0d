package seal

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
)

// maxReread is how many changed rows are read again one by one. After more changes the whole table is read again.
const maxReread = 500

// listing keeps all of a table's values in memory across writes, since opening thousands of rows again takes too long.
type listing[T any] struct {
	// reading lets one caller at a time bring known up to date.
	reading sync.Mutex
	known   map[string]*T

	// mu guards the fields below. It is never locked during a query, so a write never waits for a listing.
	mu      sync.Mutex
	changed []string
	valid   bool
}

// forget notes that the row with a cache key has changed. An empty key stands for all rows.
func (l *listing[T]) forget(key string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.changed = append(l.changed, key)
	if !l.valid || key == "" || len(l.changed) > maxReread {
		l.changed, l.valid = nil, false
	}
}

// All returns every value, in no order. The values are shared with other callers, so they must not be changed.
func (t *Table[T]) All(ctx context.Context) ([]*T, error) {
	if err := t.db.Fresh(); err != nil {
		return nil, err
	}
	t.all.reading.Lock()
	defer t.all.reading.Unlock()
	if err := t.updateListing(ctx); err != nil {
		t.all.forget("")
		return nil, err
	}
	return slices.Collect(maps.Values(t.all.known)), nil
}

func (t *Table[T]) updateListing(ctx context.Context) error {
	l := &t.all
	l.mu.Lock()
	changed, valid := l.changed, l.valid
	l.changed, l.valid = nil, true
	l.mu.Unlock()
	keep := func(r row) (err error) {
		l.known[t.cacheKey(r.identity)], err = t.open(r)
		return err
	}
	if !valid {
		l.known = map[string]*T{}
		return t.scan(ctx, t.db, ``, nil, keep)
	}
	for _, key := range changed {
		delete(l.known, key)
		if err := t.scan(ctx, t.db, t.byKey, arguments(strings.SplitN(key, keySeparator, len(t.layout.Key))), keep); err != nil {
			return err
		}
	}
	return nil
}
