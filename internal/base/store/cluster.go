package store

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
)

const (
	// nodeLocks is the class of the advisory locks by which nodes show that they are alive.
	nodeLocks = 0x6b766e64
	// controlTimeout is how long PostgreSQL may take to answer one of the small queries on the control connection.
	controlTimeout = 2 * time.Second
)

// control is a node's own connection to PostgreSQL, on which it takes its advisory locks. It is apart from the pool, so that a busy
// pool cannot starve it.
type control struct {
	config *pgx.ConnConfig

	mu       sync.Mutex
	conn     *pgx.Conn
	locks    map[int64]bool
	failure  error
	failedAt time.Time
}

func newNodeID() int64 { return 1 + rand.Int64N(1<<31-1) } //nolint:gosec // it only has to differ

func (c *control) connect(ctx context.Context, name string) (*pgx.Conn, error) {
	config := c.config.Copy()
	config.RuntimeParams["application_name"] = name
	return pgx.ConnectConfig(ctx, config)
}

// withControl runs fn on the control connection. Callers who were waiting while another one failed get the same error at once, so an
// outage costs each of them at most one timeout.
func (db *DB) withControl(fn func(context.Context, *pgx.Conn) error) error {
	c, asked := db.control, time.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.failedAt.After(asked) {
		return c.failure
	}
	ctx, cancel := context.WithTimeout(db.open, controlTimeout)
	defer cancel()
	var err error
	// A connection that died while it was idle fails the first try, and is replaced for the second.
	for tries := 2; tries > 0; tries-- {
		if c.conn == nil {
			tries, err = 1, db.connectControl(ctx)
		}
		if c.conn != nil {
			if err = fn(ctx, c.conn); err == nil {
				return nil
			}
			c.drop()
		}
	}
	c.failure, c.failedAt = err, time.Now()
	return err
}

func (db *DB) connectControl(ctx context.Context) (err error) {
	c := db.control
	if c.conn, err = c.connect(ctx, "keyvalet-control"); err != nil {
		return err
	}
	_, err = c.conn.Exec(ctx, `SELECT pg_advisory_lock_shared($1, $2)`, int32(nodeLocks), int32(db.node))
	// Work that is under way gets its lock back, unless another node has taken it meanwhile.
	for key := range c.locks {
		if err == nil {
			_, err = c.conn.Exec(ctx, `SELECT pg_try_advisory_lock($1)`, key)
		}
	}
	if err != nil {
		c.drop()
	}
	return err
}

func (c *control) drop() {
	if c.conn != nil {
		_ = c.conn.PgConn().Conn().Close() // closing it politely could hang
		c.conn = nil
	}
}

// Node returns this process's number among those that use the database.
func (db *DB) Node() int64 { return db.node }

// Nodes lists the nodes that are connected now, this one included.
func (db *DB) Nodes() (nodes []int64, _ error) {
	if !db.postgres {
		return []int64{db.node}, nil
	}
	err := db.withControl(func(ctx context.Context, conn *pgx.Conn) (err error) {
		rows, _ := conn.Query(ctx, `SELECT DISTINCT objid::bigint FROM pg_locks WHERE locktype = 'advisory' AND objsubid = 2 AND classid::bigint = $1
			AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`, int64(nodeLocks))
		nodes, err = pgx.CollectRows(rows, pgx.RowTo[int64]) // it reports the query's error
		return err
	})
	return nodes, err
}
