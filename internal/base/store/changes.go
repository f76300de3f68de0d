package store

import (
	"context"
	"encoding/json"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
)

// On PostgreSQL each transaction lists what it changed in the table "changes". Transactions take turns, so its numbers are
// in the order of their commits. A NOTIFY only wakes the other nodes to read the table, so losing one only delays them until the next
// poll.
const (
	pollInterval = 250 * time.Millisecond
	// maxStale is the longest time after its last reading of the table for which a node may answer from its caches.
	maxStale    = 700 * time.Millisecond
	changesKept = 10_000
	// maxListed is the most changes that one row lists. A transaction with more empties every cache instead.
	maxListed    = 1000
	changesTopic = "keyvalet_changes"
)

// change is a topic and a key within it. An empty key stands for all of the topic's keys.
type change [2]string

type changes struct {
	watchers sync.Map // from *watcher
	// asOf is the time, since began, up to which all changes are known. It is zero until the node follows them.
	asOf  atomic.Int64
	began time.Time
	// outage is why the last try to read them failed, if it did.
	outage atomic.Pointer[error]
	// seen is the number of the last row that was read. The control connection's lock guards it.
	seen int64
}

type watcher struct {
	topic  string
	forget func(key string)
}

// Watch has forget called with each key of a topic that any node changes, or with "" if all may have.
func (db *DB) Watch(topic string, forget func(key string)) {
	db.changes.watchers.Store(&watcher{topic, forget}, nil)
}

// apply tells the watchers of each change's topic. An empty topic stands for all topics.
func (c *changes) apply(list ...change) {
	for key := range c.watchers.Range {
		for _, changed := range list {
			if w := key.(*watcher); w.topic == changed[0] || changed[0] == "" {
				w.forget(changed[1])
			}
		}
	}
}

// Changed tells every node's watchers of a topic, once the transaction is committed.
func (tx *Tx) Changed(topic, key string) { tx.changed = append(tx.changed, change{topic, key}) }

func (tx *Tx) publish() error {
	if !tx.db.postgres || tx.changed == nil {
		return nil
	}
	if len(tx.changed) > maxListed {
		tx.changed = []change{{}}
	}
	topics, err := json.Marshal(tx.changed)
	if err != nil {
		return err
	}
	return tx.Exec(`WITH added AS (INSERT INTO changes (seq, topics) SELECT COALESCE(MAX(seq), 0) + 1, $1::text FROM changes RETURNING seq),
		dropped AS (DELETE FROM changes WHERE seq = (SELECT seq FROM added) - $2) SELECT pg_notify($3, '')`, string(topics), changesKept, changesTopic)
}

// CatchUp applies all that was committed before the call. Callers that come together share one query.
func (db *DB) CatchUp() error {
	c := &db.changes
	if c.asOf.Load() == 0 {
		return nil
	}
	asked := time.Since(c.began)
	return db.withControl(func(ctx context.Context, conn *pgx.Conn) error {
		if c.asOf.Load() > int64(asked) {
			return nil
		}
		return c.read(ctx, conn)
	})
}

// read applies the rows after the last one that it saw. If that row is gone, rows were missed or the database was rewound, and every
// cache is emptied.
func (c *changes) read(ctx context.Context, conn *pgx.Conn) error {
	asOf, last, joined := time.Since(c.began), int64(0), c.seen == 0
	var topics []byte
	rows, _ := conn.Query(ctx, `SELECT seq, CASE WHEN seq > $1 THEN topics END FROM changes WHERE seq >= LEAST($1, (SELECT MAX(seq) FROM changes)) ORDER BY seq`, c.seen)
	_, err := pgx.ForEachRow(rows, []any{&last, &topics}, func() error {
		var list []change
		if last == c.seen {
			joined = true
		} else if json.Unmarshal(topics, &list) != nil {
			list = []change{{}}
		}
		c.apply(list...)
		return nil
	})
	if err != nil {
		return err
	}
	if !joined || c.seen == 0 && last > changesKept {
		c.apply(change{})
	}
	c.seen = last
	c.outage.Store(nil)
	c.asOf.Store(int64(asOf))
	return nil
}

// Fresh makes sure that caches are at most maxStale behind.
func (db *DB) Fresh() error {
	if asOf := db.changes.asOf.Load(); asOf == 0 || time.Since(db.changes.began)-time.Duration(asOf) < maxStale {
		return nil
	}
	if outage := db.changes.outage.Load(); outage != nil { // the poll clears this when the outage is over
		return *outage
	}
	return db.CatchUp()
}

// follow keeps up with the other nodes until the database is closed.
func (db *DB) follow() error {
	c := &db.changes
	if !db.postgres || c.asOf.Load() != 0 {
		return nil
	}
	c.seen = 1<<63 - 1 // nothing is cached yet, so only the last number matters
	if err := db.withControl(c.read); err != nil {
		return err
	}
	db.following.Go(func() {
		for db.open.Err() == nil {
			if err := db.CatchUp(); err != nil {
				c.outage.Store(&err)
			}
			db.pause(pollInterval)
		}
	})
	db.following.Go(func() {
		for db.open.Err() == nil {
			db.listen()
			db.pause(time.Second)
		}
	})
	return nil
}

func (db *DB) pause(d time.Duration) {
	select {
	case <-time.After(d):
	case <-db.open.Done():
	}
}

func (db *DB) listen() {
	conn, err := db.control.connect(db.open, "keyvalet-listen")
	if err != nil {
		return
	}
	defer conn.PgConn().Conn().Close()
	for _, err = conn.Exec(db.open, `LISTEN `+changesTopic); err == nil; _, err = conn.WaitForNotification(db.open) {
		_ = db.CatchUp() // the poll notes an outage
	}
}

// Shared is a Cache of stored values. It forgets a value when any node announces a change to its key under the cache's topic.
type Shared[V any] struct {
	db    *DB
	cache *Cache[string, V]
}

// NewShared returns a shared cache of at most limit entries.
func NewShared[V any](db *DB, topic string, limit int) *Shared[V] {
	s := &Shared[V]{db, NewCache[string, V](limit)}
	db.Watch(topic, func(key string) {
		if key == "" {
			s.cache.Clear()
		} else {
			s.cache.Forget(key)
		}
	})
	return s
}

// Get returns the value for key, and loads it on a miss. Before loading, it applies the other nodes' changes, so that a new token,
// say, works at once with the credential that was made for it.
func (s *Shared[V]) Get(key string, load func() (V, error)) (none V, _ error) {
	if err := s.db.Fresh(); err != nil {
		return none, err
	}
	return s.cache.Get(key, func() (V, error) {
		if err := s.db.CatchUp(); err != nil {
			return none, err
		}
		return load()
	})
}
