package store

import (
	"context"
	"log/slog"
	"maps"
	"sync/atomic"
)

// A change that stops something must take effect even when SQLite's disk refuses to commit it. Such a change is kept in
// memory as "unstored": its statements run again at the start of every later transaction until one commits, and
// until then sealed tables show its rows in place of the stored ones. This is not done on PostgreSQL, where a node
// could not tell the other nodes of a change that only it remembers.

// maxUnstored bounds the statements that are kept in memory.
const maxUnstored = 50_000

type statement struct {
	query string
	args  []any
}

// RowKey names a row of a sealed table.
type RowKey struct{ Table, Key string }

// SealedRow is a row of a sealed table. Sealed is nil if the row was deleted.
type SealedRow struct {
	Identity []string
	Sealed   []byte
}

type unstored struct {
	// statements is guarded by the writer's lock.
	statements []statement
	// rows is nil when all is stored. The map is replaced, never changed.
	rows atomic.Pointer[map[RowKey]SealedRow]
}

// journal is what a transaction has written so far. Only a synced transaction on SQLite has one.
type journal struct {
	statements []statement
	rows       map[RowKey]SealedRow
}

// Stops declares that the transaction takes access away, so that it takes effect even on a full disk.
func (tx *Tx) Stops() { tx.stops = true }

// Unstored reports, to a function given to AfterCommit, that the transaction has so far taken effect in memory only.
func (tx *Tx) Unstored() bool { return tx.unstored }

// WroteRow tells the transaction of a sealed row that it wrote or deleted, in case it has to be kept in memory.
func (tx *Tx) WroteRow(key RowKey, row SealedRow) {
	if tx.journal != nil {
		tx.journal.rows[key] = row
	}
}

// UnstoredRows returns the rows that differ from the stored ones. The map must not be changed. A transaction sees these rows by itself.
func (db *DB) UnstoredRows() map[RowKey]SealedRow {
	if rows := db.unstored.rows.Load(); rows != nil {
		return *rows
	}
	return nil
}

func (tx *Tx) noteStatement(query string, args []any) {
	if tx.journal == nil {
		return
	}
	if len(tx.db.unstored.statements)+len(tx.journal.statements) >= maxUnstored {
		tx.journal = nil
		return
	}
	tx.journal.statements = append(tx.journal.statements, statement{query, args})
}

// keep adds the changes of a transaction that could not be committed.
func (u *unstored) keep(j *journal) {
	u.statements = append(u.statements, j.statements...)
	rows := map[RowKey]SealedRow{}
	if earlier := u.rows.Load(); earlier != nil {
		maps.Copy(rows, *earlier)
	}
	maps.Copy(rows, j.rows)
	u.rows.Store(&rows)
}

func (u *unstored) replay(tx *Tx) error {
	for _, s := range u.statements {
		if err := tx.Exec(s.query, s.args...); err != nil {
			return err
		}
	}
	return nil
}

// forgetUnstored is called once a transaction that replayed the unstored changes is committed.
func (db *DB) forgetUnstored() {
	if db.unstored.rows.Load() != nil {
		db.unstored.statements = nil
		db.unstored.rows.Store(nil)
		db.changes.apply(change{})
		slog.Info("the changes that waited for room on the disk are stored")
	}
}

// storeUnstored commits the unstored changes, if there are any, with room from the reserve. The caller has the writer's lock.
func (db *DB) storeUnstored(ctx context.Context) error {
	if db.unstored.rows.Load() == nil {
		return nil
	}
	return db.reserve.lend(reserveForPruning, func() error {
		return db.transact(ctx, Synced, func(*Tx) error { return nil })
	})
}
