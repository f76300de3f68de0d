package audit

import (
	"context"
	"crypto/hmac"
	"encoding/hex"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

const (
	eventPrune = "audit.prune"
	// pruneRows and pruneBytes keep each deletion small, since calls wait for it and it needs room on the disk.
	pruneRows  = 5000
	pruneBytes = 1 << 20
	// pruning names the lock that Prune and Verify share, so that a prune never looks like a gap to a check that is under way.
	pruning = "audit chain"
)

// Report is the outcome of Verify.
type Report struct {
	OK      bool  `json:"ok"`
	Entries int64 `json:"entries"`
	// Head is "SEQ:HASH" of the last good entry. Kept elsewhere, it shows later whether the log's end was cut off.
	Head string `json:"head"`
	// Seq is the first bad entry, and Problem says what is wrong with it.
	Seq     int64  `json:"seq,omitempty"`
	Problem string `json:"problem,omitempty"`
}

func (k link) String() string { return fmt.Sprintf("%d:%x", k.seq, k.hash) }

func parseLink(text string) (link, bool) {
	seqText, hashText, _ := strings.Cut(text, ":")
	seq, err1 := strconv.ParseInt(seqText, 10, 64)
	hash, err2 := hex.DecodeString(hashText)
	return link{seq, hash}, err1 == nil && err2 == nil && seq >= 0 && len(hash) == len(origin().hash)
}

// start returns the link before the first entry that should exist: the origin, or where the last prune stopped.
// The entry that says so is itself in the chain, so a forged one fails when the walk reaches it.
func (l *Log) start(ctx context.Context) (link, error) {
	first, err := store.One[int64](ctx, l.db, `SELECT seq FROM audit ORDER BY seq LIMIT 1`)
	from := origin()
	if err != nil || first <= 1 {
		return from, err
	}
	err = l.walk(ctx, 0, true, func(r row) error {
		if gjson.Get(r.line, "event").Str != eventPrune {
			return nil
		}
		if k, ok := parseLink(gjson.Get(r.line, "detail.through").Str); ok {
			from = k
		}
		return errEnough
	})
	return from, err
}

// Verify checks the whole chain. If savedHead is not empty, it also checks that the chain still contains that earlier head.
func (l *Log) Verify(ctx context.Context, actor identity.Actor, savedHead string) (Report, error) {
	if err := l.readable(actor); err != nil {
		return Report{}, err
	}
	saved, ok := parseLink(savedHead)
	if savedHead != "" && !ok {
		return Report{}, fault.Invalid("a saved head looks like SEQ:HASH").Try("pass the head that `keyvalet audit verify` printed earlier")
	}
	var report Report
	err := l.db.Exclusive(ctx, pruning, func() (err error) {
		report, _, err = l.verify(ctx, saved, func(row) bool { return true })
		return err
	})
	return report, err
}

// verify follows the chain for as long as more accepts its rows, and returns the last link that it checked.
func (l *Log) verify(ctx context.Context, saved link, more func(row) bool) (Report, link, error) {
	written := l.seq.Load()
	prev, err := l.start(ctx)
	if err != nil {
		return Report{}, prev, err
	}
	var report Report
	fail := func(seq int64, format string, args ...any) error {
		report.Seq, report.Problem = seq, fmt.Sprintf("entry %d ", seq)+fmt.Sprintf(format, args...)
		return errEnough
	}
	if saved.seq > 0 && saved.seq <= prev.seq && saved.String() != prev.String() {
		_ = fail(saved.seq, "was pruned, so the saved head cannot be checked")
		return report, prev, nil
	}
	whole := true
	err = l.walk(ctx, -1<<62, false, func(r row) error {
		whole = more(r)
		if !whole {
			return errEnough
		}
		switch claimed := gjson.Get(r.line, "seq").Int(); {
		case r.seq > prev.seq+1:
			return fail(prev.seq+1, "is missing")
		case r.seq <= prev.seq:
			return fail(r.seq, "should not be there")
		case claimed != r.seq && claimed != 0:
			return fail(r.seq, "is out of order: entry %d stands in its place", claimed)
		case !hmac.Equal(r.hash, l.hasher.Sum(prev.hash, []byte(r.line))):
			return fail(r.seq, "was altered")
		case r.seq == saved.seq && !hmac.Equal(r.hash, saved.hash):
			return fail(r.seq, "is not the saved head: the log was cut and written anew")
		}
		prev = r.link
		report.Entries++
		return nil
	})
	if end := max(saved.seq, written); report.Problem == "" && whole && prev.seq < end {
		_ = fail(prev.seq+1, "is missing: the log was cut short, and once reached entry %d", end)
	}
	report.OK, report.Head = report.Problem == "", prev.String()
	return report, prev, err
}

// Prune deletes the entries that are older than before, once they verify, and returns their number.
func (l *Log) Prune(ctx context.Context, actor identity.Actor, before time.Time) (int64, error) {
	if err := l.readable(actor); err != nil && actor != identity.System {
		return 0, err
	}
	var total int64
	err := l.db.Exclusive(ctx, pruning, func() (err error) {
		total, err = l.prune(ctx, actor, before)
		if err != nil || total == 0 {
			return err
		}
		return l.db.Compact(ctx)
	})
	return total, err
}

func (l *Log) prune(ctx context.Context, actor identity.Actor, before time.Time) (int64, error) {
	head, err := readHead(ctx, l.db)
	if err != nil {
		return 0, err
	}
	old, end, total := Filter{Until: before}, head.seq, int64(0)
	for {
		rows, bytes := 0, 0
		report, through, err := l.verify(ctx, link{}, func(r row) bool {
			fits := rows < pruneRows && bytes < pruneBytes
			rows, bytes = rows+1, bytes+len(r.line)
			return fits && r.seq <= end && old.matches(r.line)
		})
		if err == nil && !report.OK {
			err = fault.New(fault.Conflict, "pruning stopped, because %s", report.Problem).Try("going on would hide that; export the log and find the cause first")
		}
		if err != nil || report.Entries == 0 {
			return total, err
		}
		err = l.db.Free(ctx, l.chained(func(tx *Tx) error {
			if err := tx.Exec(`DELETE FROM audit WHERE seq <= $1`, through.seq); err != nil {
				return err
			}
			return tx.Append(Entry{Event: eventPrune, Actor: actor.ID, Detail: map[string]any{"through": through.String(), "entries": report.Entries}})
		}))
		if err != nil {
			return total, err
		}
		total += report.Entries
	}
}
