// Package store opens the database, SQLite or PostgreSQL, and runs one dialect of SQL on both.
package store

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	_ "modernc.org/sqlite" // registers the driver
)

// Querier reads, inside a transaction or outside one.
type Querier interface {
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
}

// DB is an open database. Any goroutine may read; writes take turns on one connection.
type DB struct {
	pool     *sql.DB
	postgres bool
	writer   writer
	// running has the names under which Exclusive is running a function now.
	running sync.Map
	changes changes
	node    int64
	// writeFailed is set by a write that the database could not take, until Writable finds that it works again.
	writeFailed atomic.Bool

	// reserve and unstored let SQLite stop things on a full disk.
	reserve  reserve
	unstored unstored

	// control is nil for SQLite.
	control *control
	// open is cancelled by Close, which then waits for the goroutines in following.
	open      context.Context
	close     context.CancelFunc
	following sync.WaitGroup
}

// Open opens the PostgreSQL database at databaseURL or, if that is empty, the SQLite file at path. It does not migrate.
func Open(ctx context.Context, path, databaseURL string) (*DB, error) {
	db := &DB{postgres: databaseURL != "", node: newNodeID()}
	db.changes.began = time.Now()
	var err error
	if db.postgres {
		err = db.openPostgres(databaseURL)
	} else {
		db.reserve = reserveBeside(path)
		if db.reserve.diskIsFull() { // SQLite cannot even open without room for its journal and the journal's index
			db.reserve.shrinkTo(max(db.reserve.size()-minRoom/4, 0))
		}
		db.pool, err = openSQLite(ctx, path)
	}
	if err != nil {
		return nil, err
	}
	db.pool.SetMaxOpenConns(12)
	db.pool.SetMaxIdleConns(12)
	db.pool.SetConnMaxIdleTime(time.Minute)
	if err := db.connectWriter(ctx); err != nil {
		return nil, errors.Join(fmt.Errorf("open the database: %w", err), db.pool.Close())
	}
	db.open, db.close = context.WithCancel(context.WithoutCancel(ctx))
	return db, nil
}

func (db *DB) openPostgres(databaseURL string) error {
	config, err := pgx.ParseConfig(databaseURL)
	if err != nil { // the error is left out, since it may quote the password
		return errors.New("database-url is not valid; write it as postgres://USER:PASSWORD@HOST/DATABASE")
	}
	if config.ConnectTimeout == 0 {
		config.ConnectTimeout = 3 * time.Second
	}
	// A node that freezes or vanishes must not keep its locks.
	for name, value := range map[string]string{
		"idle_in_transaction_session_timeout": "5s", "tcp_keepalives_idle": "10", "tcp_keepalives_interval": "3", "tcp_keepalives_count": "3", "application_name": "keyvalet",
	} {
		config.RuntimeParams[name] = cmp.Or(config.RuntimeParams[name], value)
	}
	db.pool, db.control = stdlib.OpenDB(*config), &control{config: config, locks: map[int64]bool{}}
	return nil
}

func openSQLite(ctx context.Context, path string) (*sql.DB, error) {
	// The file is made here so that it gets this mode, which SQLite then gives to its journal too.
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	if err := f.Close(); err != nil {
		return nil, err
	}
	if info, err := os.Stat(path); err == nil && info.Size() == 0 {
		if err := createSQLite(ctx, path); err != nil {
			return nil, fmt.Errorf("create the database: %w", err)
		}
	}
	pragmas := url.Values{"_pragma": {"busy_timeout(5000)", "journal_mode(WAL)", "secure_delete(ON)", "journal_size_limit(16777216)"}}
	return sql.Open("sqlite", sqliteDSN(path, pragmas.Encode()))
}

// createSQLite makes a database that can give freed pages back to the file system. That must be chosen before its first write.
func createSQLite(ctx context.Context, path string) error {
	pool, err := sql.Open("sqlite", sqliteDSN(path, ""))
	if err != nil {
		return err
	}
	defer pool.Close()
	_, err = pool.ExecContext(ctx, `PRAGMA synchronous = OFF; PRAGMA auto_vacuum = INCREMENTAL`)
	return err
}

func sqliteDSN(path, query string) string {
	dsn := url.URL{Scheme: "file", Path: "/" + strings.TrimPrefix(filepath.ToSlash(path), "/"), RawQuery: query}
	return dsn.String()
}

// Engine names the kind of database.
func (db *DB) Engine() string {
	if db.postgres {
		return "postgres"
	}
	return "sqlite"
}

// QueryContext reads what is committed.
func (db *DB) QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error) {
	return db.pool.QueryContext(ctx, query, args...)
}

// Ping reports whether the database can be read.
func (db *DB) Ping(ctx context.Context) error {
	_, err := One[int](ctx, db, `SELECT COUNT(*) FROM keyring`)
	return err
}

// Close closes the database.
func (db *DB) Close() error {
	db.close()
	db.following.Wait()
	if db.postgres {
		db.control.mu.Lock()
		db.control.drop()
		db.control.mu.Unlock()
	}
	db.writer.mu.Lock()
	defer db.writer.mu.Unlock()
	var lost error
	if err := db.storeUnstored(db.open); err != nil {
		lost = fmt.Errorf("revocations that the disk had no room for are lost; make room and repeat them: %w", err)
	}
	db.writer.drop()
	return errors.Join(lost, db.pool.Close())
}

// Each scans every row of a query into dest and calls fn.
func Each(ctx context.Context, q Querier, query string, args, dest []any, fn func() error) error {
	rows, err := q.QueryContext(ctx, query, args...)
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		if err := rows.Scan(dest...); err != nil {
			return err
		}
		if err := fn(); err != nil {
			return err
		}
	}
	return rows.Err()
}

// One returns the single value that a query selects, or its zero value if there is no row.
func One[T any](ctx context.Context, q Querier, query string, args ...any) (T, error) {
	var v T
	err := Each(ctx, q, query, args, []any{&v}, func() error { return nil })
	return v, err
}
