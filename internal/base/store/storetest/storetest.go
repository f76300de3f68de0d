// Package storetest gives tests a real database of each kind. Only tests import it.
package storetest

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/keyvalet/keyvalet/internal/base/store"
)

// Each runs fn on a migrated SQLite database and then on a PostgreSQL one.
func Each(t *testing.T, fn func(t *testing.T, db *store.DB)) {
	t.Run("sqlite", func(t *testing.T) { fn(t, Open(t, "")) })
	t.Run("postgres", func(t *testing.T) { fn(t, Open(t, Postgres(t))) })
}

// Open opens and migrates the database at url, or a new SQLite one if url is empty.
func Open(t testing.TB, url string) *store.DB {
	t.Helper()
	db, err := store.Open(t.Context(), filepath.Join(t.TempDir(), "test.db"), url)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = db.Close() })
	if err := db.Migrate(t.Context()); err != nil {
		t.Fatal(err)
	}
	return db
}

// Missing skips the test for want of a program, or fails it under CI.
func Missing(t testing.TB, program string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatalf("%s is not installed", program)
	}
	t.Skipf("%s is not installed", program)
}

// Postgres starts a server on loopback for this test alone and returns its URL.
func Postgres(t testing.TB) string {
	t.Helper()
	return NewPostgres(t).URL
}

// PostgresServer keeps its port and its data across Stop and Start.
type PostgresServer struct {
	URL string
	// Stop ends it as a crash would.
	Start, Stop func()
}

// NewPostgres is Postgres for a test that stops the server.
func NewPostgres(t testing.TB) PostgresServer {
	t.Helper()
	found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb")
	if path, err := exec.LookPath("initdb"); err == nil {
		found = append(found, path)
	}
	if len(found) == 0 {
		Missing(t, "PostgreSQL")
	}
	dir, err := os.MkdirTemp("", "keyvalet-pg") // t.TempDir is closed to the postgres account
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	as := unprivileged(t, dir)
	run := func(program string, args ...string) {
		argv := append(append(append([]string{}, as...), filepath.Join(filepath.Dir(found[0]), program), "-D", dir), args...)
		cmd := exec.CommandContext(context.WithoutCancel(t.Context()), argv[0], argv[1:]...)
		cmd.Dir = dir
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%s", strings.Join(argv, " "), err, out)
		}
	}
	port := Port(t)
	run("initdb", "--no-sync", "-A", "trust", "-U", "keyvalet", "-E", "UTF8", "--no-locale")
	running := false
	server := PostgresServer{
		URL: fmt.Sprintf("postgres://keyvalet@127.0.0.1:%d/postgres?sslmode=disable", port),
		Start: func() {
			run("pg_ctl", "start", "-w", "-l", filepath.Join(dir, "log"), "-o", fmt.Sprintf("-F -h 127.0.0.1 -p %d -k %s", port, dir))
			running = true
		},
		Stop: func() {
			if running {
				run("pg_ctl", "stop", "-m", "immediate")
			}
			running = false
		},
	}
	server.Start()
	t.Cleanup(server.Stop)
	return server
}

// unprivileged returns the command prefix that PostgreSQL needs, since it refuses to run as root.
func unprivileged(t testing.TB, dir string) []string {
	if os.Geteuid() != 0 {
		return nil
	}
	account, err := user.Lookup("postgres")
	if err != nil {
		Missing(t, "PostgreSQL's account")
	}
	uid, _ := strconv.Atoi(account.Uid)
	if err := os.Chown(dir, uid, -1); err != nil {
		t.Fatal(err)
	}
	return []string{"runuser", "-u", "postgres", "--"}
}
