package store

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"log/slog"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"
)

// Durability says what a commit must survive.
type Durability string

// On PostgreSQL every commit is synced.
const (
	// Synced survives a power cut.
	Synced Durability = "FULL"
	// Written survives the death of the process.
	Written Durability = "NORMAL"
)

// On PostgreSQL the transactions of all nodes take turns under one advisory lock, as they do on SQLite. So what a transaction
// has checked stays true until it commits: the ledger is exact, and the audit log is one chain.
const (
	beginInTurn = `BEGIN; SELECT pg_advisory_xact_lock(7738725084053661044)`
	// statementTimeout keeps a database that hangs from making calls wait for ever.
	statementTimeout = 6 * time.Second
)

// writer is the one connection that writes, so SQLite never answers "locked".
type writer struct {
	mu         sync.Mutex
	conn       *sql.Conn
	prepared   map[string]*sql.Stmt
	durability Durability
}

// Tx is a write transaction. Its statements are prepared once and kept, so their texts must come from a fixed set.
type Tx struct {
	ctx     context.Context
	db      *DB
	w       *writer
	changed []change
	// queued has the statements that go to PostgreSQL together, before the next read or with the commit.
	queued pgx.Batch
	// watchdog ends ctx if a statement takes too long. It is nil for SQLite.
	watchdog *time.Timer
	before   []func() error
	after    []func()

	// These serve a change that stops something on a full disk; see unstored.go.
	journal         *journal
	stops, unstored bool
}

func (db *DB) connectWriter(ctx context.Context) error {
	conn, err := db.pool.Conn(ctx)
	if err != nil {
		return err
	}
	w := &db.writer
	w.conn, w.prepared, w.durability = conn, map[string]*sql.Stmt{}, ""
	return nil
}

// drop discards the connection, and with it any open transaction.
func (w *writer) drop() {
	if w.conn != nil {
		for _, stmt := range w.prepared { // SQLite keeps a connection open for as long as it has a prepared statement
			_ = stmt.Close()
		}
		_ = w.conn.Raw(func(any) error { return driver.ErrBadConn }) // this closes the connection instead of returning it to the pool
		w.conn = nil
	}
}

// Write runs fn in a transaction and commits it. A caller who leaves does not interrupt it.
func (db *DB) Write(ctx context.Context, durability Durability, fn func(*Tx) error) error {
	db.writer.mu.Lock()
	defer db.writer.mu.Unlock()
	waiting := len(db.unstored.statements)
	if waiting > 0 && durability == Written && db.reserve.diskIsFull() { // it would replay the unstored changes only to fail
		return ErrDiskFull
	}
	if err := db.transact(ctx, durability, fn); err != nil {
		if Unavailable(err) {
			db.writeFailed.Store(true)
		}
		return err
	}
	if len(db.unstored.statements) > waiting {
		if err := db.storeUnstored(ctx); err != nil {
			slog.Error(ErrUnstored.Error(), "cause", err)
		}
	}
	return nil
}

// transact is Write for a caller who has the writer's lock.
func (db *DB) transact(ctx context.Context, durability Durability, fn func(*Tx) error) error {
	w := &db.writer
	if len(db.unstored.statements) > 0 {
		durability = Synced
	}
	if err := db.Fresh(); err != nil { // during an outage this fails at once, so writers do not each wait for a timeout
		return err
	}
	tx := &Tx{ctx: context.WithoutCancel(ctx), db: db, w: w}
	if db.postgres {
		var cancel context.CancelFunc
		tx.ctx, cancel = context.WithCancel(tx.ctx)
		tx.watchdog = time.AfterFunc(statementTimeout, cancel)
		defer cancel()
		defer tx.watchdog.Stop()
	}
	// A connection that died while idle fails here, before anything was written.
	if db.begin(tx, durability) != nil {
		w.drop()
		if err := db.begin(tx, durability); err != nil {
			w.drop()
			return err
		}
	}
	committed := false
	defer func() {
		tx.queued, tx.journal = pgx.Batch{}, nil
		if !committed && tx.finish(`ROLLBACK`) != nil {
			w.drop()
		}
	}()
	if err := tx.run(durability, fn); err != nil {
		return err
	}
	written := tx.journal
	tx.journal = nil
	switch err := tx.finish(`COMMIT`); {
	case err == nil:
		committed = true
		db.forgetUnstored()
	case tx.stops && written != nil && diskRefused(err):
		tx.unstored = true
		db.unstored.keep(written)
	default:
		return err
	}
	if tx.changed != nil {
		db.changes.apply(tx.changed...)
	}
	for _, hook := range tx.after {
		hook()
	}
	return nil
}

// run does all that lies between the beginning of the transaction and its commit.
func (tx *Tx) run(durability Durability, fn func(*Tx) error) error {
	if err := tx.db.unstored.replay(tx); err != nil {
		return err
	}
	if durability == Synced {
		// A change may read the caches. No other node can write now, so they are exact once they have caught up.
		if err := tx.db.CatchUp(); err != nil {
			return err
		}
		if !tx.db.postgres {
			tx.journal = &journal{rows: map[RowKey]SealedRow{}}
		}
	}
	if err := fn(tx); err != nil {
		return err
	}
	for _, hook := range tx.before {
		if err := hook(); err != nil {
			return err
		}
	}
	return tx.publish()
}

func (db *DB) begin(tx *Tx, durability Durability) error {
	w := &db.writer
	if w.conn == nil {
		if err := db.connectWriter(tx.ctx); err != nil {
			return err
		}
	}
	if db.postgres {
		_, err := w.conn.ExecContext(tx.ctx, beginInTurn)
		return err
	}
	if w.durability != durability {
		if _, err := w.conn.ExecContext(tx.ctx, `PRAGMA synchronous = `+string(durability)); err != nil {
			return err
		}
		w.durability = durability
	}
	return tx.Exec(`BEGIN IMMEDIATE`)
}

// Context returns the context for reads inside the transaction.
func (tx *Tx) Context() context.Context { return tx.ctx }

// Node returns this process's number among those that use the database.
func (tx *Tx) Node() int64 { return tx.db.node }

// Alone reports whether no other process can have written since this one's last transaction.
func (tx *Tx) Alone() bool { return !tx.db.postgres }

// BeforeCommit runs fn last in the transaction.
func (tx *Tx) BeforeCommit(fn func() error) { tx.before = append(tx.before, fn) }

// AfterCommit runs fn once the transaction is committed, before the next one begins.
func (tx *Tx) AfterCommit(fn func()) {
	tx.after = append(tx.after, fn)
}

func (tx *Tx) prepare(query string) (*sql.Stmt, error) {
	if stmt, ok := tx.w.prepared[query]; ok {
		return stmt, nil
	}
	stmt, err := tx.w.conn.PrepareContext(tx.ctx, query)
	if err == nil {
		tx.w.prepared[query] = stmt
	}
	return stmt, err
}

// maxQueued bounds the memory of a long transaction.
const maxQueued = 256

// Send runs the statements that wait to go to PostgreSQL, and so shows whether one of them fails.
// They go in one round trip, which keeps other nodes waiting for less time.
func (tx *Tx) Send() error {
	if !tx.db.postgres {
		return nil
	}
	tx.watchdog.Reset(statementTimeout)
	if tx.queued.Len() == 0 {
		return nil
	}
	batch := tx.queued
	tx.queued = pgx.Batch{}
	return tx.w.conn.Raw(func(conn any) error { return conn.(*stdlib.Conn).Conn().SendBatch(tx.ctx, &batch).Close() })
}

// finish checks that the transaction ended as it was told to: PostgreSQL answers the COMMIT of a failed one with ROLLBACK, and no error.
func (tx *Tx) finish(statement string) error {
	if !tx.db.postgres {
		return tx.Exec(statement)
	}
	tx.queued.Queue(statement).Exec(func(tag pgconn.CommandTag) error {
		if tag.String() != statement {
			return pgx.ErrTxCommitRollback
		}
		return nil
	})
	return tx.Send()
}

// Exec runs one statement. On PostgreSQL a failure may show only at the next read or the commit, and fails the transaction all the same.
func (tx *Tx) Exec(query string, args ...any) error {
	if tx.db.postgres {
		tx.queued.Queue(query, args...)
		if tx.queued.Len() < maxQueued {
			return nil
		}
		return tx.Send()
	}
	stmt, err := tx.prepare(query)
	if err != nil {
		return err
	}
	tx.noteStatement(query, args)
	_, err = stmt.ExecContext(tx.ctx, args...)
	return err
}

// QueryContext reads inside the transaction.
func (tx *Tx) QueryContext(_ context.Context, query string, args ...any) (*sql.Rows, error) {
	if err := tx.Send(); err != nil {
		return nil, err
	}
	stmt, err := tx.prepare(query)
	if err != nil {
		return nil, err
	}
	if tx.journal != nil && strings.Contains(query, "RETURNING") { // such a query writes
		tx.noteStatement(query, args)
	}
	return stmt.QueryContext(tx.ctx, args...)
}
