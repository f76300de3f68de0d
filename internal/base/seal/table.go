package seal

import (
	"context"
	"strings"
	"unicode/utf8"

	"github.com/keyvalet/keyvalet/internal/base/store"
)

// Table keeps values sealed under their ids. Its other columns only find rows; what counts is in the value.
type Table[T any] struct {
	db           *store.DB
	keys         *Keys
	name, upsert string
	index        func(*T) []any
	cache        *store.Shared[*T]
	all          listing[T]
}

// NewTable returns the table with the columns id, sealed and those named, whose values index gives.
func NewTable[T any](db *store.DB, keys *Keys, name string, index func(*T) []any, columns ...string) *Table[T] {
	columns = append([]string{"sealed"}, columns...)
	var sets []string
	for _, c := range columns {
		sets = append(sets, c+" = excluded."+c)
	}
	upsert := `INSERT INTO ` + name + ` (id, ` + strings.Join(columns, ", ") + `) VALUES ` + store.Placeholders(1, len(columns)+1) +
		` ON CONFLICT (id) DO UPDATE SET ` + strings.Join(sets, ", ")
	t := &Table[T]{db: db, keys: keys, name: name, upsert: upsert, index: index, cache: store.NewShared[*T](db, name, 16384)}
	db.Watch(name, t.all.forget)
	return t
}

func (t *Table[T]) each(ctx context.Context, q store.Querier, rest string, args []any, fn func(id string, v *T)) error {
	var id string
	var sealed []byte
	return store.Each(ctx, q, `SELECT id, sealed FROM `+t.name+` `+rest, args, []any{&id, &sealed}, func() error {
		v := new(T)
		err := t.keys.Open(sealed, v, t.name, id)
		if err == nil {
			fn(id, v)
		}
		return err
	})
}

// Where returns the values that the rest of a query selects.
func (t *Table[T]) Where(ctx context.Context, q store.Querier, rest string, args ...any) ([]*T, error) {
	all := []*T{}
	err := t.each(ctx, q, rest, args, func(_ string, v *T) { all = append(all, v) })
	return all, err
}

// Get returns a value of the caller's own, or nil if there is none.
func (t *Table[T]) Get(ctx context.Context, q store.Querier, id string) (*T, error) {
	if len(id) > 200 || !utf8.ValidString(id) || strings.Contains(id, "\x00") { // PostgreSQL would fail on it
		return nil, nil
	}
	found, err := t.Where(ctx, q, `WHERE id = $1`, id)
	if err != nil || len(found) == 0 {
		return nil, err
	}
	return found[0], nil
}

// Cached is Get for a value that is shared, and so must not be changed.
func (t *Table[T]) Cached(ctx context.Context, id string) (*T, error) {
	return t.cache.Get(id, func() (*T, error) { return t.Get(ctx, t.db, id) })
}

// Append adds a value that must be new.
func (t *Table[T]) Append(tx *store.Tx, id string, v *T) error {
	insert, _, _ := strings.Cut(t.upsert, " ON CONFLICT")
	return t.write(tx, insert, id, v)
}

// Put adds or replaces a value.
func (t *Table[T]) Put(tx *store.Tx, id string, v *T) error { return t.write(tx, t.upsert, id, v) }

func (t *Table[T]) write(tx *store.Tx, statement, id string, v *T) error {
	sealed, err := t.keys.Seal(v, t.name, id)
	if err != nil {
		return err
	}
	args := []any{id, sealed}
	if t.index != nil {
		args = append(args, t.index(v)...)
	}
	tx.Changed(t.name, id)
	return tx.Exec(statement, args...)
}

// Delete removes a value, if it is there.
func (t *Table[T]) Delete(tx *store.Tx, id string) error {
	tx.Changed(t.name, id)
	return tx.Exec(`DELETE FROM `+t.name+` WHERE id = $1`, id)
}
