package audit

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"sync/atomic"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// Log is the audit log of one broker.
type Log struct {
	db     *store.DB
	hasher *seal.Hasher
	ids    cipher.Block
	// head is the last committed link. It is nil after a failure, since a commit whose answer was lost may have landed.
	head atomic.Pointer[link]
	// seq is the number of the last entry that is known to be committed. Other nodes may have written later ones.
	seq   atomic.Int64
	queue queue
	clock clock
}

// link is a place in the chain.
type link struct {
	seq  int64
	hash []byte
}

func origin() link { return link{hash: make([]byte, sha256.Size)} }

// Open continues the log in db. Close must follow.
func Open(ctx context.Context, db *store.DB, keys *seal.Keys) (*Log, error) {
	ids, err := aes.NewCipher(keys.Derive("request id"))
	if err != nil {
		return nil, err
	}
	head, err := readHead(ctx, db)
	if err != nil {
		return nil, err
	}
	l := &Log{db: db, hasher: keys.Hasher("audit chain"), ids: ids}
	l.seq.Store(head.seq)
	if err := l.clock.load(ctx, db, keys); err != nil {
		return nil, err
	}
	l.queue.start(func(fn func(*Tx) error) error { return l.write(ctx, store.Written, fn) })
	return l, nil
}

func readHead(ctx context.Context, q store.Querier) (*link, error) {
	head := origin()
	err := store.Each(ctx, q, `SELECT seq, hash FROM audit ORDER BY seq DESC LIMIT 1`, nil, []any{&head.seq, &head.hash}, func() error { return nil })
	return &head, err
}

// Tx is a transaction that can also append to the log.
type Tx struct {
	*store.Tx
	// Now is the time of every entry in the transaction.
	Now   time.Time
	log   *Log
	stamp string
	head  link
	rows  []any
}

// Day returns the transaction's UTC date.
func (tx *Tx) Day() string { return tx.stamp[:len(time.DateOnly)] }

func (tx *Tx) has(k link) (bool, error) {
	n, err := store.One[int](tx.Context(), tx, `SELECT 1 FROM audit WHERE seq = $1 AND hash = $2`, k.seq, k.hash)
	return n == 1, err
}

// Append adds an entry.
func (tx *Tx) Append(e Entry) error {
	text, err := json.Marshal(&Line{Seq: tx.head.seq + 1, Time: tx.stamp, Entry: e})
	if err != nil {
		return err
	}
	tx.head = link{tx.head.seq + 1, tx.log.hasher.Sum(tx.head.hash, text)}
	tx.rows = append(tx.rows, tx.head.seq, string(text), tx.head.hash)
	return nil
}

const (
	columns       = 3
	rowsPerInsert = 16
)

var inserts = func() (all [rowsPerInsert + 1]string) {
	for n := range all {
		all[n] = `INSERT INTO audit (seq, line, hash) VALUES ` + store.Placeholders(n, columns)
	}
	return all
}()

func (tx *Tx) flush() error {
	for rows := tx.rows; len(rows) > 0; {
		n := min(len(rows)/columns, rowsPerInsert)
		if err := tx.Exec(inserts[n], rows[:n*columns]...); err != nil {
			return err
		}
		rows = rows[n*columns:]
	}
	return nil
}

func (l *Log) write(ctx context.Context, durability store.Durability, fn func(*Tx) error) error {
	return l.db.Write(ctx, durability, l.chained(fn))
}

// chained wraps fn so that the entries which it appends continue the chain, and are inserted when it returns.
func (l *Log) chained(fn func(*Tx) error) func(*store.Tx) error {
	return func(inner *store.Tx) (err error) {
		head := l.head.Load()
		if head == nil || !inner.Alone() {
			if head, err = readHead(inner.Context(), inner); err != nil {
				return err
			}
		}
		now, latest := l.clock.read()
		tx := &Tx{Tx: inner, Now: now.UTC(), log: l, stamp: now.UTC().Format(TimeFormat), head: *head}
		inner.AfterCommit(func() {
			if !inner.Unstored() {
				l.head.Store(new(tx.head))
				l.seq.Store(tx.head.seq)
			}
		})
		if latest.Sub(now) > clockTolerance {
			if err := l.clock.lapseExpired(tx, latest); err != nil {
				return err
			}
		}
		if err := fn(tx); err != nil {
			return err
		}
		l.head.Store(nil)
		return tx.flush()
	}
}

// Change runs fn and records what it did, in one transaction that is synced to disk. fn fills in the entry's particulars.
// If the change takes access away, fn calls tx.Stops, and the change then takes effect even on a full disk.
func (l *Log) Change(ctx context.Context, actor identity.Actor, event string, fn func(*Tx, *Entry) error) error {
	return l.write(ctx, store.Synced, func(tx *Tx) error {
		e := Entry{Event: event, Actor: actor.ID}
		if err := fn(tx, &e); err != nil {
			return err
		}
		return tx.Append(e)
	})
}

// Commit runs fn once, in the next transaction that calls share, and waits for that to be written.
// An error from fn also fails the other callers who wait for that transaction.
func (l *Log) Commit(fn func(*Tx) error) error { return l.queue.wait(fn) }

// Separately runs fn in a transaction of its own, so that its failure fails no call. Periodic jobs write in this way.
func (l *Log) Separately(ctx context.Context, fn func(*Tx) error) error {
	return l.write(ctx, store.Written, fn)
}

// Later runs fn in the next shared transaction, and does not wait for it. fn runs again and again until it is stored.
// If fn itself keeps failing, it is set aside so that calls go on, and Trouble reports it.
func (l *Log) Later(fn func(*Tx) error) { l.queue.add(job{fn: fn}) }

// Linger is Later for work that may wait a few milliseconds, so that it can share the transaction of the next call.
func (l *Log) Linger(fn func(*Tx) error) { l.queue.add(job{fn: fn, lingers: true}) }

// Shared reports whether other nodes may write to the log.
func (l *Log) Shared() bool { return l.db.Engine() == "postgres" }

// Backlog returns how many jobs wait for a transaction, or to be tried again.
func (l *Log) Backlog() int {
	l.queue.mu.Lock()
	defer l.queue.mu.Unlock()
	return len(l.queue.jobs) + int(l.queue.writer.unwritten.Load())
}

// Trouble describes the jobs from Later and Linger that keep failing although the database works. It is nil if there are none.
func (l *Log) Trouble() error {
	if trouble := l.queue.writer.trouble.Load(); trouble != nil {
		return *trouble
	}
	return nil
}

// Flush waits until all that was handed to Later and Linger is stored, or has been set aside.
func (l *Log) Flush() error {
	l.queue.requestRetry()
	return l.Commit(func(*Tx) error { return nil })
}

// Close writes what is waiting and stops the writer.
func (l *Log) Close() error {
	if l.clock.latest.Load() != 0 {
		// If this fails, the next start goes by the last entry or the last time that was stored.
		_ = l.Separately(context.Background(), l.clock.mark)
	}
	err := l.Flush()
	l.queue.stop()
	return errors.Join(err, l.Trouble())
}
