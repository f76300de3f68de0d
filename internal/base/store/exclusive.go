package store

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"time"

	"github.com/jackc/pgx/v5"
)

// lockRetry is how soon a node asks again for a lock that another node has. Waiting inside PostgreSQL would block the control
// connection.
const lockRetry = 25 * time.Millisecond

// Exclusive runs fn as soon as no other function runs under the same name, on any node. fn sees all that the previous one changed.
func (db *DB) Exclusive(ctx context.Context, name string, fn func() error) error {
	mine := make(chan struct{})
	for {
		other, taken := db.running.LoadOrStore(name, mine)
		if !taken {
			break
		}
		select {
		case <-other.(chan struct{}):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	defer close(mine)
	defer db.running.Delete(name)
	if !db.postgres {
		return fn()
	}
	sum := sha256.Sum256([]byte(name))
	key := int64(binary.BigEndian.Uint64(sum[:]))
	if err := db.lock(ctx, key); err != nil {
		return err
	}
	defer db.unlock(key)
	if err := db.CatchUp(); err != nil {
		return err
	}
	return fn()
}

func (db *DB) lock(ctx context.Context, key int64) error {
	for wait := lockRetry; ; wait = min(wait*5/4, time.Second) {
		got := false
		err := db.withControl(func(ctx context.Context, conn *pgx.Conn) error {
			err := conn.QueryRow(ctx, `SELECT pg_try_advisory_lock($1)`, key).Scan(&got)
			if err == nil && got {
				db.control.locks[key] = true
			}
			return err
		})
		if err != nil || got {
			return err
		}
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// unlock releases an advisory lock. If that fails it drops the connection, which releases the lock too.
func (db *DB) unlock(key int64) {
	c := db.control
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.locks, key)
	if c.conn == nil {
		return
	}
	ctx, cancel := context.WithTimeout(db.open, controlTimeout)
	defer cancel()
	if _, err := c.conn.Exec(ctx, `SELECT pg_advisory_unlock($1)`, key); err != nil {
		c.drop()
	}
}
