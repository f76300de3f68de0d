package store

import (
	"context"
	"database/sql"
	"errors"
	"io/fs"
	"os"
	"time"
)

// Inspect opens a database for reading, beside a broker or without one. It makes no file: a missing one is fs.ErrNotExist.
func Inspect(ctx context.Context, path, databaseURL string) (*DB, error) {
	if databaseURL != "" {
		return Open(ctx, path, databaseURL)
	}
	file, err := os.OpenFile(path, os.O_RDWR, 0) // opened for writing, to check that a broker could
	if err != nil {
		return nil, err
	}
	if err := file.Close(); err != nil {
		return nil, err
	}
	query := "mode=ro&_pragma=busy_timeout(5000)"
	if _, err := os.Stat(path + "-wal"); errors.Is(err, fs.ErrNotExist) {
		query += "&immutable=1" // without this, even a reader would leave a journal file behind
	}
	db := &DB{}
	db.open, db.close = context.WithCancel(ctx)
	db.pool, err = sql.Open("sqlite", sqliteDSN(path, query))
	return db, err
}

// Format returns the schema's version, which is 0 in a new database, and the one to which Migrate would bring it.
func (db *DB) Format(ctx context.Context) (current, latest int64, _ error) {
	exists := `SELECT COUNT(*) FROM sqlite_master WHERE name = $1`
	if db.postgres {
		exists = `SELECT COUNT(to_regclass($1))`
	}
	tables, err := One[int](ctx, db, exists, versionTable)
	if err == nil && tables > 0 {
		current, err = One[int64](ctx, db, `SELECT COALESCE(MAX(version_id), 0) FROM `+versionTable)
	}
	return current, latestVersion(), errors.Join(err, checkVersion("database", current))
}

// Skew returns how far this machine's clock is certainly ahead of PostgreSQL's or behind it.
func (db *DB) Skew(ctx context.Context) (time.Duration, error) {
	before := time.Now()
	theirs, err := One[time.Time](ctx, db, `SELECT clock_timestamp()`)
	return max(before.Sub(theirs), time.Until(theirs), 0), err
}
