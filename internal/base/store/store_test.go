package store_test

import (
	"bytes"
	"errors"
	"path/filepath"
	"strings"
	"testing"

	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
)

func exec(t *testing.T, db *store.DB, query string, args ...any) {
	t.Helper()
	if err := db.Write(t.Context(), store.Synced, func(tx *store.Tx) error { return tx.Exec(query, args...) }); err != nil {
		t.Fatal(err)
	}
}

const insertAudit = `INSERT INTO audit (seq, line, hash) VALUES ($1, $2, $3)`

func TestAFailedWriteLeavesNothing(t *testing.T) {
	storetest.Each(t, func(t *testing.T, db *store.DB) {
		refusal := errors.New("no")
		err := db.Write(t.Context(), store.Written, func(tx *store.Tx) error {
			tx.AfterCommit(func() { t.Error("a hook ran without a commit") })
			return errors.Join(tx.Exec(insertAudit, 1, "a", []byte{1}), refusal)
		})
		if !errors.Is(err, refusal) {
			t.Fatal(err)
		}
		exec(t, db, insertAudit, 1, "b", []byte{2})
	})
}

func TestANewerDatabaseIsRefused(t *testing.T) {
	storetest.Each(t, func(t *testing.T, db *store.DB) {
		exec(t, db, `INSERT INTO schema_version (version_id, is_applied) VALUES (999, true)`)
		if err := db.Migrate(t.Context()); err == nil || !strings.Contains(err.Error(), "newer keyvalet") {
			t.Errorf("got %v", err)
		}
	})
}

func TestABackupKeepsEveryValueAndDamageRestoresNothing(t *testing.T) {
	storetest.Each(t, func(t *testing.T, db *store.DB) {
		exec(t, db, insertAudit, int64(1)<<60+1, "ünïcode \"123\"", []byte("123"))
		var backup bytes.Buffer
		if err := db.Backup(t.Context(), &backup); err != nil {
			t.Fatal(err)
		}
		target, accept := storetest.Open(t, ""), func(*store.Tx) error { return nil }
		for _, cut := range []int{0, 20, backup.Len() - 3} {
			if err := target.Restore(t.Context(), bytes.NewReader(backup.Bytes()[:cut]), accept); err == nil {
				t.Errorf("a backup cut at %d was restored", cut)
			}
		}
		if err := target.Restore(t.Context(), &backup, accept); err != nil {
			t.Fatal(err)
		}
		n, err := store.One[int](t.Context(), target, `SELECT COUNT(*) FROM audit WHERE seq = $1 AND line = $2 AND hash = $3`, int64(1)<<60+1, "ünïcode \"123\"", []byte("123"))
		if n != 1 {
			t.Errorf("found %d rows, %v", n, err)
		}
	})
}

func TestNodesSeeEachOthersChangesAndOutliveTheirConnections(t *testing.T) {
	url := storetest.Postgres(t)
	db, other := storetest.Open(t, url), storetest.Open(t, url)
	cache, loads := store.NewShared[int](other, "things", 10), 0
	loaded := func() int {
		if err := other.CatchUp(); err != nil {
			t.Fatal(err)
		}
		n, _ := cache.Get("a", func() (int, error) { loads++; return loads, nil })
		return n
	}
	change := func(key string) {
		if err := db.Write(t.Context(), store.Synced, func(tx *store.Tx) error { tx.Changed("things", key); return nil }); err != nil {
			t.Fatal(err)
		}
	}
	first := loaded()
	change("b")
	if loaded() != first {
		t.Error("another key's change emptied the cache")
	}
	if _, err := store.One[bool](t.Context(), db, `SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE application_name LIKE 'keyvalet%' AND pid <> pg_backend_pid()`); err != nil {
		t.Fatal(err)
	}
	change("a")
	if loaded() != first+1 {
		t.Error("a change was missed")
	}
	exec(t, db, `DELETE FROM changes`) // as after a restore from an earlier time
	if loaded() != first+2 {
		t.Error("a rewound database left the cache as it was")
	}
	if nodes, err := db.Nodes(); len(nodes) != 2 {
		t.Errorf("nodes: %v, %v", nodes, err)
	}
	exec(t, db, insertAudit, 1, "a", []byte{1})
}

func TestAPathWithURLCharactersOpens(t *testing.T) {
	path := filepath.Join(t.TempDir(), "a b?#%41.db")
	db, err := store.Open(t.Context(), path, "")
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	if file, err := store.One[string](t.Context(), db, `SELECT file FROM pragma_database_list`); filepath.Base(file) != filepath.Base(path) {
		t.Errorf("opened %q, %v", file, err)
	}
}

func TestTheCacheIsBoundedAndNeverKeepsAStaleLoad(t *testing.T) {
	cache, loads := store.NewCache[int, int](2), 0
	load := func() (int, error) { loads++; return loads, nil }
	_, _ = cache.Get(0, func() (int, error) { cache.Forget(0); return -1, nil })
	if v, _ := cache.Get(0, load); v != 1 {
		t.Errorf("a value loaded before a change was kept: %d", v)
	}
	if v, _ := cache.Get(0, load); v != 1 {
		t.Errorf("a fresh value was not kept: %d", v)
	}
	for range 2 {
		for key := range 10 {
			_, _ = cache.Get(key, load)
		}
	}
	if loads < 18 {
		t.Errorf("a cache of 2 held more: only %d loads", loads)
	}
}
