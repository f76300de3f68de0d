package store

import (
	"context"
	"errors"
	"fmt"
)

// ErrUnstored means that something was stopped in memory only, and would come back if the broker were restarted now.
var ErrUnstored = errors.New("revocations are in force but not yet stored, because the disk takes no writes; make room before the broker is restarted")

// Maintain stores the changes that wait for room, and refills the reserve. A broker calls it at its start and then every second.
func (db *DB) Maintain(ctx context.Context) error {
	if db.postgres {
		return nil
	}
	db.writer.mu.Lock()
	defer db.writer.mu.Unlock()
	if err := db.storeUnstored(ctx); err != nil {
		return fmt.Errorf("%w: %w", ErrUnstored, err)
	}
	db.reserve.refill()
	return nil
}

// Writable reports why the database cannot take records now. It writes only if an earlier write has failed.
func (db *DB) Writable(ctx context.Context) error {
	if db.unstored.rows.Load() != nil {
		return ErrUnstored
	}
	if !db.postgres && db.reserve.diskIsFull() {
		return ErrDiskFull
	}
	if !db.writeFailed.Swap(false) {
		return nil
	}
	probe := `PRAGMA user_version = 0` // SQLite would skip an UPDATE that changes nothing
	if db.postgres {
		probe = `UPDATE keyring SET wrapped = wrapped`
	}
	err := db.Write(ctx, Written, func(tx *Tx) error { return tx.Exec(probe) })
	if err != nil {
		db.writeFailed.Store(true)
	}
	return err
}

// Free is Write for a transaction that deletes about a mebibyte of rows at most. It works on a full disk too, and
// SQLite gives the freed pages back to the file system. Compact must follow the last such transaction.
func (db *DB) Free(ctx context.Context, fn func(*Tx) error) error {
	if db.postgres {
		return db.Write(ctx, Synced, fn)
	}
	db.writer.mu.Lock()
	defer db.writer.mu.Unlock()
	free := func() error {
		return db.transact(ctx, Synced, func(tx *Tx) error {
			if err := fn(tx); err != nil {
				return err
			}
			// Each step of this statement frees one page, so it must be read to its end.
			return Each(ctx, tx, `PRAGMA incremental_vacuum(1024)`, nil, nil, func() error { return nil })
		})
	}
	if !db.shortOfRoom() {
		return free()
	}
	return db.reserve.lend(0, func() error {
		if err := db.emptyJournal(ctx); err != nil {
			return err
		}
		if err := free(); err != nil {
			return err
		}
		return db.emptyJournal(ctx)
	})
}

func (db *DB) shortOfRoom() bool {
	free, err := db.reserve.room()
	return errors.Is(err, ErrDiskFull) || err == nil && free < workingRoom
}

// emptyJournal copies SQLite's write-ahead log into the database, and then cuts the log to nothing.
func (db *DB) emptyJournal(ctx context.Context) error {
	_, err := db.pool.ExecContext(ctx, `PRAGMA wal_checkpoint(TRUNCATE)`)
	return err
}

// Compact shrinks SQLite's files after rows were deleted, and so lets a broker whose disk was full work again.
func (db *DB) Compact(ctx context.Context) error {
	if db.postgres {
		return nil
	}
	db.writer.mu.Lock()
	defer db.writer.mu.Unlock()
	if !db.shortOfRoom() {
		_, err := db.pool.ExecContext(ctx, `PRAGMA wal_checkpoint(PASSIVE)`) // the file shrinks only at a checkpoint
		return err
	}
	db.reserve.shrinkTo(0)
	defer db.reserve.refill()
	// A database that an earlier release made does not shrink by itself until it has been rebuilt once, and rebuilding
	// needs room for all that it still contains. Without that room its file keeps its size, and new rows use the freed pages.
	used, err := One[int64](ctx, db, `SELECT (page_count - freelist_count) * page_size
		FROM pragma_page_count, pragma_freelist_count, pragma_page_size, pragma_auto_vacuum WHERE auto_vacuum = 0`)
	if err != nil {
		return err
	}
	if free, _ := db.reserve.room(); used > 0 && used+minRoom < free {
		if _, err := db.pool.ExecContext(ctx, `PRAGMA auto_vacuum = INCREMENTAL; VACUUM`); err != nil {
			return err
		}
	}
	return db.emptyJournal(ctx)
}
