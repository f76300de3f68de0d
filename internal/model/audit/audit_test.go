package audit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

var operator = identity.Actor{ID: identity.OperatorID}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, db *store.DB) *Log {
	keys, err := seal.Unlock(t.Context(), db, seal.Master{Key: make([]byte, 32)})
	check(t, err)
	l, err := Open(t.Context(), db, keys)
	check(t, err)
	t.Cleanup(func() { _ = l.Close() })
	return l
}

func appending(e Entry) func(*Tx) error { return func(tx *Tx) error { return tx.Append(e) } }

func fill(t *testing.T, l *Log, n int) {
	for i := range n {
		check(t, l.Commit(appending(Entry{Event: "test", GrantID: fmt.Sprint("g", i%2)})))
	}
}

func tamper(t *testing.T, db *store.DB, statements string) {
	for statement := range strings.SplitSeq(statements, ";") {
		check(t, db.Write(t.Context(), store.Written, func(tx *store.Tx) error { return tx.Exec(statement) }))
	}
}

func verify(t *testing.T, l *Log, head string) Report {
	report, err := l.Verify(t.Context(), operator, head)
	check(t, err)
	return report
}

func TestVerifyNamesTheFirstBadEntry(t *testing.T) {
	storetest.Each(t, func(t *testing.T, db *store.DB) {
		for statements, want := range map[string]string{
			`UPDATE audit SET line = replace(line, 'test', 'best') WHERE seq >= 3`: "entry 3 was altered",
			`DELETE FROM audit WHERE seq = 4`:                                      "entry 4 is missing",
			`DELETE FROM audit WHERE seq <= 2`:                                     "entry 1 is missing",
			`DELETE FROM audit WHERE seq > 4`:                                      "entry 5 is missing: the log was cut short",
			`INSERT INTO audit SELECT 0, line, hash FROM audit WHERE seq = 1`:      "entry 0 should not be there",
			`UPDATE audit SET seq = 99 WHERE seq = 2; UPDATE audit SET seq = 2 WHERE seq = 5; UPDATE audit SET seq = 5 WHERE seq = 99`: "entry 2 is out of order",
		} {
			tamper(t, db, `DELETE FROM audit`)
			l := open(t, db)
			fill(t, l, 6)
			before := verify(t, l, "")
			tamper(t, db, statements)
			if after := verify(t, open(t, db), before.Head); !before.OK || after.OK || !strings.HasPrefix(after.Problem, want) {
				t.Errorf("%s: got %+v, then %+v", statements, before, after)
			}
		}
	})
}

func TestASavedHeadShowsALogThatWasCutAndWrittenOn(t *testing.T) {
	db := storetest.Open(t, "")
	l := open(t, db)
	fill(t, l, 4)
	head := verify(t, l, "").Head
	tamper(t, db, `DELETE FROM audit WHERE seq > 1`)
	l = open(t, db)
	fill(t, l, 5)
	if report := verify(t, l, head); report.OK || !verify(t, l, "").OK {
		t.Errorf("got %+v", report)
	}
}

func TestAPrunedLogVerifiesButCannotHideADeletion(t *testing.T) {
	storetest.Each(t, func(t *testing.T, db *store.DB) {
		l := open(t, db)
		fill(t, l, 5)
		n, err := l.Prune(t.Context(), operator, time.Now().Add(time.Hour))
		check(t, err)
		fill(t, l, 3)
		if report := verify(t, l, ""); n != 5 || !report.OK || report.Entries != 4 {
			t.Fatalf("pruned %d: %+v", n, report)
		}
		tamper(t, db, `DELETE FROM audit WHERE seq <= 7`)
		if _, err := l.Prune(t.Context(), operator, time.Now().Add(time.Hour)); !fault.Is(err, fault.Conflict) || verify(t, l, "").OK {
			t.Errorf("a deletion went unseen: %v", err)
		}
	})
}

func TestConcurrentWritersMakeOneChain(t *testing.T) {
	storetest.Each(t, func(t *testing.T, db *store.DB) {
		l := open(t, db)
		var wg sync.WaitGroup
		for range 50 {
			wg.Go(func() {
				for range 20 {
					l.Later(appending(Entry{Event: EventResult}))
					if err := l.Commit(appending(Entry{Event: EventCall})); err != nil {
						t.Error(err)
					}
				}
				_ = l.Change(t.Context(), operator, "refused", func(*Tx, *Entry) error { return errors.New("no") })
			})
		}
		wg.Wait()
		if report := verify(t, l, ""); !report.OK || report.Entries != 2000 {
			t.Errorf("got %+v", report)
		}
	})
}

func TestWhileStorageFailsCallsAreRefusedAndResultsAreKept(t *testing.T) {
	storetest.Each(t, func(t *testing.T, db *store.DB) {
		l := open(t, db)
		tamper(t, db, `ALTER TABLE audit RENAME TO away`)
		l.Later(appending(Entry{Event: EventResult}))
		if l.Commit(appending(Entry{Event: EventCall})) == nil {
			t.Error("a record that was not stored was acknowledged")
		}
		tamper(t, db, `ALTER TABLE away RENAME TO audit`)
		if report := verify(t, l, ""); !report.OK || report.Entries != 1 {
			t.Errorf("got %+v", report)
		}
	})
}

func TestExportAndFind(t *testing.T) {
	storetest.Each(t, func(t *testing.T, db *store.DB) {
		l := open(t, db)
		fill(t, l, 6)
		id := l.NewRequestID()
		check(t, l.Commit(appending(Entry{Event: EventCall, RequestID: id, Decision: Allowed, Credential: "c"})))
		l.Later(appending(Entry{Event: EventResult, RequestID: id, Status: 200}))
		for want, f := range map[string]Filter{
			"[2 4 6]": {GrantID: "g1"}, "[3 5]": {GrantID: "g0", Last: 2}, "[7]": {Credential: "c"}, "[7 8]": {After: 6, Since: time.Now().Add(-time.Hour)},
			"[]": {Until: time.Now().Add(-time.Hour)},
		} {
			var got []int64
			check(t, l.Export(t.Context(), operator, f, func(text string) error {
				line, err := decode([]byte(text))
				got = append(got, line.Seq)
				return err
			}))
			if fmt.Sprint(got) != want {
				t.Errorf("%+v: got %v, want %s", f, got, want)
			}
		}
		if lines, err := l.Find(t.Context(), operator, id); len(lines) != 2 || lines[1].Status != 200 {
			t.Errorf("found %+v, %v", lines, err)
		}
		if _, err := l.Find(t.Context(), operator, l.NewRequestID()); !fault.Is(err, fault.NotFound) {
			t.Errorf("an unknown id gave %v", err)
		}
		if _, err := l.Find(t.Context(), identity.Actor{ID: "someone"}, id); !fault.Is(err, fault.PolicyViolation) {
			t.Errorf("someone else got %v", err)
		}
	})
}

func TestACommitWhoseAnswerIsLostIsNotMadeTwice(t *testing.T) {
	for _, lands := range []bool{true, false} {
		l, failed := open(t, storetest.Open(t, "")), make(chan struct{})
		var q queue
		var once sync.Once
		q.start(func(fn func(*Tx) error) (err error) {
			var lost error
			once.Do(func() { lost = errors.New("no answer"); close(failed) })
			err = l.write(context.Background(), store.Written, func(tx *Tx) error {
				if err := fn(tx); err != nil || lands {
					return err
				}
				return lost
			})
			return cmp.Or(err, lost)
		})
		q.add(job{fn: appending(Entry{Event: "test"})})
		<-failed
		for q.wait(func(*Tx) error { return nil }) != nil { // it may have joined the batch that failed
			continue
		}
		q.stop()
		if report := verify(t, l, ""); report.Entries != 1 {
			t.Errorf("landed %t: %+v", lands, report)
		}
	}
}
