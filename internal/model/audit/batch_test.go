package audit

import (
	"errors"
	"sync/atomic"
	"testing"

	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
)

func TestABackgroundJobThatKeepsFailingIsSetAsideAndNotLost(t *testing.T) {
	storetest.Each(t, func(t *testing.T, db *store.DB) {
		l := open(t, db)
		var mended atomic.Bool
		l.Later(func(tx *Tx) error {
			if !mended.Load() {
				return errors.New("broken")
			}
			return tx.Append(Entry{Event: "mended"})
		})
		l.Later(func(tx *Tx) error { return tx.Exec(`DELETE FROM made_later`) })
		const calls = 20
		runs := 0
		for range calls {
			l.Linger(appending(Entry{Event: EventResult}))
			check(t, l.Commit(func(tx *Tx) error {
				runs++
				return tx.Append(Entry{Event: EventCall})
			}))
		}
		if report := verify(t, l, ""); report.Entries != 2*calls || runs != calls || l.Trouble() == nil || l.Backlog() != 2 {
			t.Fatalf("%d calls ran, the trouble is %v, the backlog is %d, and the log is %+v", runs, l.Trouble(), l.Backlog(), report)
		}

		mended.Store(true)
		tamper(t, db, `CREATE TABLE made_later (id TEXT)`)
		if report := verify(t, l, ""); !report.OK || report.Entries != 2*calls+1 || l.Trouble() != nil || l.Backlog() != 0 {
			t.Errorf("the trouble is %v, the backlog is %d, and the log is %+v", l.Trouble(), l.Backlog(), report)
		}
	})
}

func TestCallsStopWhenNoResultCanBeStored(t *testing.T) {
	l := open(t, storetest.Open(t, ""))
	var mended atomic.Bool
	for range maxSetAside {
		l.Linger(func(tx *Tx) error {
			if !mended.Load() {
				return errors.New("broken")
			}
			return tx.Append(Entry{Event: EventResult})
		})
	}
	_ = l.Flush() // it may share the batch in which the last of them is set aside, and then it succeeds
	if l.Commit(appending(Entry{Event: EventCall})) == nil {
		t.Error("a call was accepted")
	}
	mended.Store(true)
	check(t, l.Flush())
	check(t, l.Commit(appending(Entry{Event: EventCall})))
	if report := verify(t, l, ""); !report.OK || report.Entries != maxSetAside+1 {
		t.Errorf("got %+v", report)
	}
}
