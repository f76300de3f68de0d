package store

import (
	"context"
	"database/sql"
	"database/sql/driver"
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

// On PostgreSQL the transactions of all nodes take turns under one advisory lock, as they do on SQLite. So what one has
// checked stays true until it commits: the ledger is exact, and the audit log is one chain.
const (
	beginInTurn = `BEGIN; SELECT pg_advisory_xact_lock(7738725084053661044)`
	// statementTimeout keeps a database that hangs from holding calls for ever.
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
	// queued holds the statements that go to PostgreSQL together, before the next read or with the commit.
	queued pgx.Batch
	// watchdog ends ctx if a statement takes too long. It is nil for SQLite.
	watchdog      *time.Timer
	before, after []func() error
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
		for _, stmt := range w.prepared { // SQLite keeps a connection open for as long as it has any
			_ = stmt.Close()
		}
		_ = w.conn.Raw(func(any) error { return driver.ErrBadConn }) // closes it instead of pooling it
		w.conn = nil
	}
}

// Write runs fn in a transaction and commits it. A caller who leaves does not interrupt it.
func (db *DB) Write(ctx context.Context, durability Durability, fn func(*Tx) error) error {
	w := &db.writer
	w.mu.Lock()
	defer w.mu.Unlock()
	if err := db.Fresh(); err != nil { // in an outage, those who queued do not each wait for a timeout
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
		if tx.queued = (pgx.Batch{}); !committed && tx.finish(`ROLLBACK`) != nil {
			w.drop()
		}
	}()
	if durability == Synced { // a change may read caches, which are exact once it is our turn
		if err := db.CatchUp(); err != nil {
			return err
		}
	}
	if err := fn(tx); err != nil {
		return err
	}
	if err := runAll(tx.before); err != nil {
		return err
	}
	if err := tx.publish(); err != nil {
		return err
	}
	if err := tx.finish(`COMMIT`); err != nil {
		return err
	}
	if committed = true; tx.changed != nil {
		db.changes.apply(tx.changed...)
	}
	return runAll(tx.after)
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

func runAll(hooks []func() error) error {
	for _, fn := range hooks {
		if err := fn(); err != nil {
			return err
		}
	}
	return nil
}

// Context returns the context for reads inside the transaction.
func (tx *Tx) Context() context.Context { return tx.ctx }

// Node is DB.Node.
func (tx *Tx) Node() int64 { return tx.db.node }

// Alone reports whether no other process can have written since this one's last transaction.
func (tx *Tx) Alone() bool { return !tx.db.postgres }

// BeforeCommit runs fn last in the transaction.
func (tx *Tx) BeforeCommit(fn func() error) { tx.before = append(tx.before, fn) }

// AfterCommit runs fn once the transaction is committed, before the next one begins.
func (tx *Tx) AfterCommit(fn func()) {
	tx.after = append(tx.after, func() error { fn(); return nil })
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

// send runs what is queued in one round trip, which keeps other nodes waiting for less time.
func (tx *Tx) send() error {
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
	return tx.send()
}

// Exec runs one statement. On PostgreSQL a failure may show only at the next read or the commit, and fails the transaction all the same.
func (tx *Tx) Exec(query string, args ...any) error {
	if tx.db.postgres {
		if tx.queued.Queue(query, args...); tx.queued.Len() < maxQueued {
			return nil
		}
		return tx.send()
	}
	stmt, err := tx.prepare(query)
	if err != nil {
		return err
	}
	_, err = stmt.ExecContext(tx.ctx, args...)
	return err
}

// QueryContext reads inside the transaction.
func (tx *Tx) QueryContext(_ context.Context, query string, args ...any) (*sql.Rows, error) {
	if err := tx.send(); err != nil {
		return nil, err
	}
	stmt, err := tx.prepare(query)
	if err != nil {
		return nil, err
	}
	return stmt.QueryContext(tx.ctx, args...)
}
