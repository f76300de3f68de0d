package store_test

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/keyvalet/keyvalet/internal/base/store"
)

func TestADroppedWriterIsReallyClosed(t *testing.T) {
	path := filepath.Join(t.TempDir(), "test.db")
	db, err := store.Open(t.Context(), path, "")
	if err != nil {
		t.Fatal(err)
	}
	exec(t, db, `CREATE TABLE a (b)`)
	before, _ := os.ReadDir("/dev/fd")
	for range 100 { // on a full disk SQLite rolls back by itself, so ours fails
		_ = db.Write(t.Context(), store.Written, func(tx *store.Tx) error { return errors.Join(tx.Exec(`ROLLBACK`), errors.New("full")) })
	}
	if after, _ := os.ReadDir("/dev/fd"); len(after) > len(before)+10 {
		t.Errorf("descriptors went from %d to %d", len(before), len(after))
	}
	if err := db.Close(); err != nil {
		t.Fatal(err)
	}
	if _, err := os.Stat(path + "-wal"); err == nil {
		t.Error("the write-ahead log outlived a clean close")
	}
}
