package e2e

import (
	"archive/tar"
	"bytes"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
)

// releasedCommit is the last release. All that it stored must open with today's binary.
const releasedCommit = "7dee5d8"

// buildRelease returns the binary of the released commit. It is built from the repository's history once, and kept in the user's cache folder.
func buildRelease(t *testing.T) string {
	commit, err := exec.Command("git", "rev-parse", "--verify", releasedCommit+"^{commit}").Output()
	if err != nil {
		storetest.Missing(t, "git, with the history back to commit "+releasedCommit+",")
	}
	cache, err := os.UserCacheDir()
	if err != nil {
		cache = t.TempDir()
	}
	dir := filepath.Join(cache, "keyvalet-releases", strings.TrimSpace(string(commit)))
	kept := filepath.Join(dir, "keyvalet")
	if _, err := os.Stat(kept); err == nil {
		return kept
	}

	source := &broker{t: t, home: t.TempDir()}
	archive := tar.NewReader(bytes.NewReader(must(exec.Command("git", "-C", "..", "archive", releasedCommit).Output())))
	for {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		if must(header, err).Typeflag == tar.TypeReg {
			source.write(header.Name, string(must(io.ReadAll(archive))))
		}
	}
	must(0, os.MkdirAll(dir, 0o700))
	building := must(os.MkdirTemp(dir, "building")) // another test run must never find half a binary
	defer os.RemoveAll(building)
	build := exec.Command("go", "build", "-buildvcs=false", "-o", building, "./cmd/keyvalet")
	build.Dir = source.home
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("build commit %s: %v\n%s", releasedCommit, err, out)
	}
	must(0, os.Rename(filepath.Join(building, "keyvalet"), kept))
	return kept
}

func TestWhatTheReleaseStoredOpensToday(t *testing.T) {
	t.Parallel()
	release := buildRelease(t)
	for _, engine := range []string{"sqlite", "postgres"} {
		t.Run(engine, func(t *testing.T) {
			t.Parallel()
			var url, restoredURL string
			if engine == "postgres" {
				url, restoredURL = twoDatabases(t)
			}
			b := keptBroker(t)
			b.program, b.env = release, append(b.env, "KEYVALET_DATABASE_URL="+url)
			kept := fillWithEveryKind(b)
			backup := filepath.Join(b.home, "release.bak")
			b.cli("backup", backup)
			b.stop()
			kept.Rows = b.rowCounts(url)
			kept.wantEveryTableFilled(t)

			restored := keptBroker(t)
			restored.env = append(restored.env, "KEYVALET_DATABASE_URL="+restoredURL)
			restored.write("data/master.key", string(must(os.ReadFile(b.masterKeyFile()))))
			restored.cli("restore", backup)
			found := restored.rowCounts(restoredURL)
			for table, rows := range kept.Rows {
				// The release went on working between its backup and its end, which can add to these three tables.
				if table != "audit" && table != "changes" && table != "outbox" {
					equal(t, "restored rows of "+table, found[table], rows)
				}
			}

			b.program = ""
			for _, today := range []*broker{b, restored} {
				kept.wantListed(today.start())
				kept.wantTokensHonoured(today)
				kept.wantKeysSent(today)
				today.cli("audit", "verify")
				today.stop()
				lacks(t, today.log(), `"level":"ERROR"`)
			}
		})
	}
}

// twoDatabases returns the URLs of two empty databases on one PostgreSQL server.
func twoDatabases(t *testing.T) (first, second string) {
	first = storetest.Postgres(t)
	db := must(store.Open(t.Context(), "", first))
	defer db.Close()
	must(store.One[int](t.Context(), db, `CREATE DATABASE second`))
	return first, strings.Replace(first, "/postgres?", "/second?", 1)
}

// rowCounts counts the rows of each table of a broker that is stopped. url is empty for SQLite.
func (b *broker) rowCounts(url string) map[string]int {
	db := must(store.Inspect(b.t.Context(), b.databaseFile(), url))
	defer db.Close()
	return countRows(b.t, db)
}
