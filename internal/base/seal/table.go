package seal

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/keyvalet/keyvalet/internal/base/store"
)

const (
	cacheSize = 16384
	// maxCachedKey keeps callers from filling the cache's memory with long made-up keys.
	maxCachedKey = 200
	// keySeparator joins the parts of a key for the cache. In a table that is cached, only a key's last part may contain it.
	keySeparator = " "
)

// Layout describes a table that keeps one sealed value in each row, in a column named "sealed".
//
// A row's identity is the values of its Key columns followed by those of its Bound columns. The seal covers the label and
// the identity, so a value no longer opens once it is copied to another row or one of those columns is edited.
type Layout[T any] struct {
	// Name is the table's name in SQL. It is also the topic under which changes to its rows are announced.
	Name string
	// Label names the kind of row inside the seal. It defaults to Name, and can never change once rows are stored.
	Label string
	// Key lists the columns of the primary key. It defaults to "id".
	Key []string
	// Bound lists the other text columns that the seal covers.
	Bound []string
	// Identity returns the identity of the row in which Save and Insert store a value.
	Identity func(*T) []string
	// Indexed lists the columns that only serve to find rows, and Index returns their values. The seal does not cover them.
	Indexed []string
	Index   func(*T) []any
	// DerivedTopic, if set, is the topic of caches whose values are each computed from several rows. Every change empties them.
	// Nodes of two releases run side by side during an upgrade, so a topic keeps its name.
	DerivedTopic string
	// Opened, if set, completes each value that was read, for example with the parts of its identity that are not in its JSON.
	Opened func(v *T, identity []string)
	// Missing, if set, makes the error for a key that has no row. Without it, such a key yields a nil value.
	Missing func(key []string) error
}

// Table stores sealed values as its Layout describes, and tells the caches of every node about each change.
type Table[T any] struct {
	layout Layout[T]
	db     *store.DB
	keys   *Keys

	selectRows, byKey, insert, upsert string

	cache *store.Shared[*T]
	all   listing[T]
}

// NewTable returns a table with the key column "id". index gives the values of the indexed columns, if there are any.
func NewTable[T any](db *store.DB, keys *Keys, name string, index func(*T) []any, indexed ...string) *Table[T] {
	return OpenTable(db, keys, Layout[T]{Name: name, Indexed: indexed, Index: index})
}

// OpenTable returns the table that a layout describes.
func OpenTable[T any](db *store.DB, keys *Keys, layout Layout[T]) *Table[T] {
	if layout.Label == "" {
		layout.Label = layout.Name
	}
	if layout.Key == nil {
		layout.Key = []string{"id"}
	}
	var conditions, updates []string
	for i, column := range layout.Key {
		conditions = append(conditions, fmt.Sprintf("%s = $%d", column, i+1))
	}
	sealedRow := slices.Concat(layout.Key, layout.Bound, []string{"sealed"})
	columns := slices.Concat(sealedRow, layout.Indexed)
	for _, column := range columns[len(layout.Key):] {
		updates = append(updates, column+" = excluded."+column)
	}
	t := &Table[T]{layout: layout, db: db, keys: keys, cache: store.NewShared[*T](db, layout.Name, cacheSize)}
	t.selectRows = `SELECT ` + strings.Join(sealedRow, ", ") + ` FROM ` + layout.Name + ` `
	t.byKey = `WHERE ` + strings.Join(conditions, " AND ")
	t.insert = `INSERT INTO ` + layout.Name + ` (` + strings.Join(columns, ", ") + `) VALUES ` + store.Placeholders(1, len(columns))
	t.upsert = t.insert + ` ON CONFLICT (` + strings.Join(layout.Key, ", ") + `) DO UPDATE SET ` + strings.Join(updates, ", ")
	db.Watch(layout.Name, t.all.forget)
	return t
}

// row is a stored row that has not been opened yet.
type row struct {
	identity []string
	sealed   []byte
}

func (t *Table[T]) cacheKey(identity []string) string {
	return strings.Join(identity[:len(t.layout.Key)], keySeparator)
}

// scan calls fn with each row that the rest of a query selects. The row is valid only during the call.
func (t *Table[T]) scan(ctx context.Context, q store.Querier, rest string, args []any, fn func(row) error) error {
	r := row{identity: make([]string, len(t.layout.Key)+len(t.layout.Bound))}
	dest := make([]any, 0, len(r.identity)+1)
	for i := range r.identity {
		dest = append(dest, &r.identity[i])
	}
	unstored := t.unstoredFor(q)
	return store.Each(ctx, q, t.selectRows+rest, args, append(dest, &r.sealed), func() error {
		if unstored != nil {
			if newer, ok := unstored[t.rowKey(r.identity)]; ok {
				if newer.Sealed == nil {
					return nil
				}
				return fn(row{newer.Identity, newer.Sealed})
			}
		}
		return fn(r)
	})
}

// unstoredFor returns the changes that a full disk has not taken yet, unless q is a transaction, which sees them by itself.
func (t *Table[T]) unstoredFor(q store.Querier) map[store.RowKey]store.SealedRow {
	if q != store.Querier(t.db) {
		return nil
	}
	return t.db.UnstoredRows()
}

func (t *Table[T]) rowKey(identity []string) store.RowKey {
	return store.RowKey{Table: t.layout.Name, Key: strings.Join(identity[:len(t.layout.Key)], "\x00")}
}

func (t *Table[T]) open(r row) (*T, error) {
	v := new(T)
	if err := t.keys.Open(r.sealed, v, append([]string{t.layout.Label}, r.identity...)...); err != nil {
		return nil, err
	}
	if t.layout.Opened != nil {
		t.layout.Opened(v, r.identity)
	}
	return v, nil
}

// Where returns the values that the rest of a query selects.
func (t *Table[T]) Where(ctx context.Context, q store.Querier, rest string, args ...any) ([]*T, error) {
	return t.Filter(ctx, q, func([]string) bool { return true }, rest, args...)
}

// Filter is Where for the rows whose identity is wanted. The other rows are not opened, so damage to them does no harm.
func (t *Table[T]) Filter(ctx context.Context, q store.Querier, wanted func(identity []string) bool, rest string, args ...any) ([]*T, error) {
	all := []*T{}
	err := t.scan(ctx, q, rest, args, func(r row) error {
		if !wanted(r.identity) {
			return nil
		}
		v, err := t.open(r)
		if err != nil {
			return err
		}
		all = append(all, v)
		return nil
	})
	return all, err
}

// storable reports whether a row could have this key. PostgreSQL would fail a query for any other text.
func storable(key []string) bool {
	return !slices.ContainsFunc(key, func(part string) bool { return !utf8.ValidString(part) || strings.Contains(part, "\x00") })
}

func arguments(texts []string) []any {
	args := make([]any, len(texts))
	for i, text := range texts {
		args[i] = text
	}
	return args
}

// Get reads the value with the given key. The caller may change it.
func (t *Table[T]) Get(ctx context.Context, q store.Querier, key ...string) (*T, error) {
	if newer := t.unstoredFor(q)[t.rowKey(key)]; newer.Sealed != nil { // the row may be new, and then no query finds it
		return t.open(row{newer.Identity, newer.Sealed})
	}
	if storable(key) {
		found, err := t.Where(ctx, q, t.byKey, arguments(key)...)
		if err != nil {
			return nil, err
		}
		if len(found) > 0 {
			return found[0], nil
		}
	}
	if t.layout.Missing != nil {
		return nil, t.layout.Missing(slices.Clone(key)) // the copy lets the caller's slice stay on its stack
	}
	return nil, nil
}

// Cached is Get through the cache. The value is shared with other callers, so it must not be changed.
func (t *Table[T]) Cached(ctx context.Context, key ...string) (*T, error) {
	cacheKey := t.cacheKey(key)
	if len(cacheKey) > maxCachedKey {
		return t.Get(ctx, t.db, key...)
	}
	return t.cache.Get(cacheKey, func() (*T, error) { return t.Get(ctx, t.db, key...) })
}

// Has reports whether a row with the given key exists. It does not open the row, so it finds a damaged one too.
func (t *Table[T]) Has(ctx context.Context, q store.Querier, key ...string) (bool, error) {
	if !storable(key) {
		return false, nil
	}
	found := false
	err := t.scan(ctx, q, t.byKey, arguments(key), func(row) error {
		found = true
		return nil
	})
	return found, err
}

// Save adds or replaces a value, under the identity that the layout gives it.
func (t *Table[T]) Save(tx *store.Tx, v *T) error {
	return t.write(tx, t.upsert, t.layout.Identity(v), v)
}

// Insert is Save for a value that must be new.
func (t *Table[T]) Insert(tx *store.Tx, v *T) error {
	return t.write(tx, t.insert, t.layout.Identity(v), v)
}

// Put adds or replaces a value, in a table whose rows have an id as their whole identity.
func (t *Table[T]) Put(tx *store.Tx, id string, v *T) error {
	return t.write(tx, t.upsert, []string{id}, v)
}

// Append is Put for a value that must be new.
func (t *Table[T]) Append(tx *store.Tx, id string, v *T) error {
	return t.write(tx, t.insert, []string{id}, v)
}

func (t *Table[T]) write(tx *store.Tx, statement string, identity []string, v *T) error {
	sealed, err := t.keys.Seal(v, append([]string{t.layout.Label}, identity...)...)
	if err != nil {
		return err
	}
	args := append(arguments(identity), sealed)
	if t.layout.Index != nil {
		args = append(args, t.layout.Index(v)...)
	}
	t.announce(tx, identity, sealed)
	return tx.Exec(statement, args...)
}

// announce tells the transaction of a row that was written or, if sealed is nil, deleted.
func (t *Table[T]) announce(tx *store.Tx, identity []string, sealed []byte) {
	tx.WroteRow(t.rowKey(identity), store.SealedRow{Identity: identity, Sealed: sealed})
	tx.Changed(t.layout.Name, t.cacheKey(identity))
	if t.layout.DerivedTopic != "" {
		tx.Changed(t.layout.DerivedTopic, "")
	}
}

// Delete removes the row with the given key, if there is one. It does not open the row, so it removes a damaged one too.
func (t *Table[T]) Delete(tx *store.Tx, key ...string) error {
	t.announce(tx, key, nil)
	return tx.Exec(`DELETE FROM `+t.layout.Name+` `+t.byKey, arguments(key)...)
}

// DeleteWhere removes the rows that a WHERE clause selects, damaged ones too, and returns their number.
func (t *Table[T]) DeleteWhere(tx *store.Tx, where string, args ...any) (int, error) {
	var keys [][]string
	err := t.scan(tx.Context(), tx, where, args, func(r row) error {
		keys = append(keys, slices.Clone(r.identity[:len(t.layout.Key)]))
		return nil
	})
	if err != nil {
		return 0, err
	}
	for _, key := range keys {
		if err := t.Delete(tx, key...); err != nil {
			return 0, err
		}
	}
	return len(keys), nil
}

// Rewrite offers edit each value that the rest of a query selects, and stores those for which it returns true.
// It passes over damaged rows: nobody can use them, and they must not keep the other rows from being changed.
func (t *Table[T]) Rewrite(tx *store.Tx, edit func(*T) bool, rest string, args ...any) error {
	var identities [][]string
	var edited []*T
	err := t.scan(tx.Context(), tx, rest, args, func(r row) error {
		if v, err := t.open(r); err == nil && edit(v) {
			identities, edited = append(identities, slices.Clone(r.identity)), append(edited, v)
		}
		return nil
	})
	if err != nil {
		return err
	}
	for i, v := range edited {
		if err := t.write(tx, t.upsert, identities[i], v); err != nil {
			return err
		}
	}
	return nil
}
