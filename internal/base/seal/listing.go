package seal

import (
	"context"
	"maps"
	"slices"
	"sync"
)

// maxReread is how many changed values are read one by one, rather than with all the others.
const maxReread = 500

// listing keeps all of a table's values across writes, since unsealing thousands again takes too long.
type listing[T any] struct {
	reading sync.Mutex
	known   map[string]*T

	// mu guards the rest, and is never held while reading.
	mu      sync.Mutex
	changed []string
	valid   bool
}

func (l *listing[T]) forget(id string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.changed = append(l.changed, id); !l.valid || id == "" || len(l.changed) > maxReread {
		l.changed, l.valid = nil, false
	}
}

// All returns every value, in no order. They are shared, and so must not be changed.
func (t *Table[T]) All(ctx context.Context) (_ []*T, err error) {
	if err := t.db.Fresh(); err != nil {
		return nil, err
	}
	l := &t.all
	l.reading.Lock()
	defer l.reading.Unlock()
	l.mu.Lock()
	changed, valid := l.changed, l.valid
	l.changed, l.valid = nil, true
	l.mu.Unlock()
	keep := func(id string, v *T) { l.known[id] = v }
	if !valid {
		l.known = map[string]*T{}
		err = t.each(ctx, t.db, ``, nil, keep)
	}
	for _, id := range changed {
		if delete(l.known, id); err == nil {
			err = t.each(ctx, t.db, `WHERE id = $1`, []any{id}, keep)
		}
	}
	if err != nil {
		l.forget("")
		return nil, err
	}
	return slices.Collect(maps.Values(l.known)), nil
}
