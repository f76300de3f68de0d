package audit

import (
	"testing"

	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

func appendMany(e Entry, n int) func(*Tx) error {
	return func(tx *Tx) error {
		for range n {
			if err := tx.Append(e); err != nil {
				return err
			}
		}
		return nil
	}
}

func TestSearchIsBoundedAndKeepsToTheActorsOwnLines(t *testing.T) {
	storetest.Each(t, func(t *testing.T, db *store.DB) {
		l, ann := open(t, db), identity.Actor{ID: "ann", Role: identity.Admin}
		check(t, l.Commit(appendMany(Entry{Event: "call", Actor: "ann", Path: "/Needle"}, pageSize+1)))
		check(t, l.Commit(appendMany(Entry{Event: "call", Actor: "bob", Context: map[string]string{"actor": "ann"}}, maxScan)))
		for _, step := range []struct {
			actor         identity.Actor
			text          string
			before, older int64
			lines         int
		}{
			{operator, "", 0, maxScan + 2, pageSize},
			{operator, "needle", 0, pageSize + 2, 0},
			{ann, "", 0, pageSize + 2, 0},
			{ann, "CALL needle", pageSize + 2, 2, pageSize},
			{ann, "CALL needle", 2, 0, 1},
			{ann, "needle thread", pageSize + 2, 0, 0},
		} {
			page, err := l.Search(t.Context(), step.actor, step.text, step.before)
			check(t, err)
			if len(page.Lines) != step.lines || page.Older != step.older {
				t.Errorf("%+v: got %d lines, older %d", step, len(page.Lines), page.Older)
			}
		}
	})
}

func BenchmarkSearchAMillionEntries(b *testing.B) {
	must := func(err error) {
		if err != nil {
			b.Fatal(err)
		}
	}
	db := storetest.Open(b, "")
	keys, err := seal.Unlock(b.Context(), db, seal.Master{Key: make([]byte, 32)})
	must(err)
	l, err := Open(b.Context(), db, keys)
	must(err)
	defer l.Close()
	call := Entry{
		Event: EventCall, Actor: "ann", RequestID: l.NewRequestID(), Decision: Allowed, Door: "passthrough", GrantID: l.NewRequestID(),
		Capability: "openai/chat", Credential: "openai", Host: "api.openai.com", Method: "POST", Path: "/v1/chat/completions",
	}
	for range 100 {
		must(l.Commit(appendMany(call, 10_000)))
	}
	for name, text := range map[string]string{"newest": "", "no match": "needle"} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				if _, err := l.Search(b.Context(), identity.Actor{ID: "ann"}, text, 0); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
