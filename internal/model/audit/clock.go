package audit

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// What has expired must stay expired when the machine's clock is set back. So the log remembers the latest time that it has
// seen, also across restarts. When the clock is behind that time, the next transaction first moves every expiry that had
// already passed to the present, and from then on the clock is believed again. A clock that was once far in the future
// therefore ends what would have expired by then, and does no harm to anything that is made later.
const (
	// clockTolerance is how far the clock may step back before expiries are rewritten. Now covers smaller steps.
	clockTolerance = time.Second
	// markInterval is how often the latest time is stored while no entry is written.
	markInterval = 10 * time.Second
	markID       = "clock"
)

// ClockSetBack describes a step of the clock from a later time to an earlier one.
type ClockSetBack struct{ From, To time.Time }

// Lapse moves an expiry that had passed before the step, and would lie ahead again after it, to the present. It reports whether it did.
func (c ClockSetBack) Lapse(expiry *time.Time) bool {
	if !expiry.After(c.To) || expiry.After(c.From) {
		return false
	}
	*expiry = c.To
	return true
}

type clock struct {
	marks *seal.Table[time.Time]
	hooks []func(*Tx, ClockSetBack) error
	// atStart is the latest time that was on record when the log was opened.
	atStart time.Time
	// latest is the latest time seen, in Unix milliseconds. It is zero until WatchClock is called.
	latest atomic.Int64
	// marked is the time that was last stored, in Unix milliseconds.
	marked atomic.Int64
}

// load finds the latest time on record: that of the stored mark, or of the last entry.
func (c *clock) load(ctx context.Context, db *store.DB, keys *seal.Keys) error {
	c.marks = seal.NewTable[time.Time](db, keys, "state", nil)
	line, err := store.One[string](ctx, db, `SELECT line FROM audit ORDER BY seq DESC LIMIT 1`)
	if err != nil {
		return err
	}
	c.atStart, _ = time.Parse(TimeFormat, gjson.Get(line, "time").Str) // a damaged entry is for Verify to report
	mark, err := c.marks.Get(ctx, db, markID)
	if err != nil {
		slog.Warn("the stored time cannot be read, and will be replaced", "cause", err)
	} else if mark != nil && mark.After(c.atStart) {
		c.atStart = *mark
	}
	return nil
}

// OnClockSetBack registers a function that calls Lapse on the expiries that its package stores. It must be called before WatchClock.
func (l *Log) OnClockSetBack(hook func(*Tx, ClockSetBack) error) {
	l.clock.hooks = append(l.clock.hooks, hook)
}

// WatchClock begins to guard against a clock that is set back, or that was set back while the broker did not run.
func (l *Log) WatchClock() {
	now := time.Now().UnixMilli()
	l.clock.marked.Store(now)
	l.clock.latest.Store(max(now, l.clock.atStart.UnixMilli()))
}

// Now returns the time by which to judge an expiry outside a transaction. It is the clock's time, or the latest time
// seen if that is later. Call it before reading the expiry, since a transaction may rewrite both in between.
func (l *Log) Now() time.Time {
	_, latest := l.clock.read()
	return latest
}

func (c *clock) read() (now, latest time.Time) {
	seen := c.latest.Load() // before the clock is read, so that another goroutine's later reading never looks like a step back
	now = time.Now()
	if seen > now.UnixMilli() {
		return now, time.UnixMilli(seen)
	}
	if seen != 0 && seen < now.UnixMilli() {
		c.latest.CompareAndSwap(seen, now.UnixMilli())
	}
	return now, now
}

// lapseExpired runs first in a transaction that finds the clock set back.
func (c *clock) lapseExpired(tx *Tx, latest time.Time) error {
	step := ClockSetBack{From: latest.UTC(), To: tx.Now.Truncate(time.Millisecond)}
	for _, hook := range c.hooks {
		if err := hook(tx, step); err != nil {
			return err
		}
	}
	tx.AfterCommit(func() {
		c.latest.Store(step.To.UnixMilli())
		slog.Warn("the clock was set back; all that had expired stays expired", "from", step.From, "to", step.To)
	})
	if err := c.mark(tx); err != nil {
		return err
	}
	return tx.Append(Entry{Event: "clock.set-back", Actor: identity.System.ID, Detail: map[string]any{"from": step.From, "to": step.To}})
}

func (c *clock) mark(tx *Tx) error {
	tx.AfterCommit(func() { c.marked.Store(tx.Now.UnixMilli()) })
	return c.marks.Put(tx.Tx, markID, &tx.Now)
}

// KeepTime stores the time when that is due, and acts on a clock that was set back. A broker calls it every second.
func (l *Log) KeepTime(ctx context.Context) error {
	now, latest := l.clock.read()
	if latest.Sub(now) <= clockTolerance && now.Sub(time.UnixMilli(l.clock.marked.Load())) < markInterval {
		return nil
	}
	return l.Separately(ctx, l.clock.mark)
}
