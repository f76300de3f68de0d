package e2e

import (
	"database/sql"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/store"
)

// startOnSmallDiskForCommands is startOnSmallDisk for a test that also runs commands, which must see the same data folder.
func (b *broker) startOnSmallDiskForCommands() (dir string) {
	dir = b.startOnSmallDisk()
	b.env = append(b.env, "KEYVALET_DATA_DIR="+dir)
	return dir
}

// fillDisk takes all the room that is left in a folder, and returns a function that gives it back.
func fillDisk(t *testing.T, dir string) (makeRoom func()) {
	filler := must(os.CreateTemp(dir, "filler"))
	defer filler.Close()
	_, err := filler.Write(make([]byte, 16<<20))
	contains(t, fmt.Sprint(err), "no space")
	return func() { must(0, os.Remove(filler.Name())) }
}

// storedEvents counts an event's entries in the database file itself, past the broker's memory.
func storedEvents(t *testing.T, path, event string) int {
	b := &broker{t: t, home: t.TempDir()}
	for _, suffix := range []string{"", "-wal"} { // SQLite would resolve the path out of the broker's mount namespace
		b.write("copy.db"+suffix, string(must(os.ReadFile(path+suffix))))
	}
	db := must(store.Open(t.Context(), filepath.Join(b.home, "copy.db"), ""))
	defer db.Close()
	return must(store.One[int](t.Context(), db, `SELECT COUNT(*) FROM audit WHERE line LIKE $1`, `%"event":"`+event+`"%`))
}

func TestAccessCanBeStoppedOnAFullDisk(t *testing.T) {
	t.Parallel()
	for name, reserveIsGone := range map[string]bool{"with the reserve": false, "without the reserve": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b := newBroker(t, newUpstream(t), "--signin", "apps")
			dir := b.startOnSmallDiskForCommands()
			b.store("openai", "openai", openAIKey)
			b.store("spare", "anthropic", "sk-ant-made-up")
			streaming, streamingGrant := b.mint(object{"capabilities": []string{"openai/chat"}})
			second := b.operate("POST", "/aivault/tokens/proxy", object{"capabilities": []string{"openai"}}).wantStatus(201)
			l := staffed(b)
			lease := l.ann.borrow(l.secret("MEDIUM", authorityOf("APPROVER", l.cat)), "PENDING")
			l.cat.moves(lease, "approve", "ISSUED")
			finish := fakeSlowStream(t, b.up)
			defer finish()
			stream := b.open(b.request("POST", "/v/openai/v1/chat/completions", streaming, "{}"))

			if reserveIsGone {
				must(0, os.Remove(filepath.Join(dir, "keyvalet.reserve")))
				must(0, os.Mkdir(filepath.Join(dir, "keyvalet.reserve"), 0o700)) // so that the broker cannot make another
			}
			makeRoom := fillDisk(t, dir)
			contains(t, b.do("GET", "/readyz", "", nil).wantError(503, "vault_unavailable").body, "disk is full", "audit prune")

			b.cli("grant", "revoke", streamingGrant)
			if _, err := io.ReadAll(stream.Body); err == nil {
				t.Error("the stream ran to its end")
			}
			b.operate("POST", "/api/grants/"+second.get("grantId").Str+"/revoke", object{"tokenId": second.get("tokenId").Str}).wantStatus(200)
			b.cli("credential", "update", "spare", "--disable")
			l.ann.moves(lease, "release", "RELEASED")
			b.operate("PATCH", "/api/users/"+l.bob.id, object{"disabled": true}).wantStatus(200)
			b.cli("pause", "read-only")
			wantStopped := func() {
				t.Helper()
				for _, token := range []string{streaming, second.get("token").Str} {
					b.do("GET", "/v/openai/v1/models", token, nil).wantError(401, "token_invalid")
				}
				equal(t, "the grant", b.operate("GET", "/api/grants/"+streamingGrant, nil).get("status").Str, "revoked")
				equal(t, "the credential is disabled", b.operate("GET", "/aivault/credentials/spare", nil).get("disabled").Bool(), true)
				equal(t, "the lease", l.ann.want(200, "GET "+lease, nil).get("status").Str, "RELEASED")
				l.bob.want(401, "GET /api/records", nil)
				contains(t, b.operate("GET", "/api/pause", nil).body, "read-only")
			}
			wantStopped()
			database := filepath.Join(dir, "keyvalet.db")
			if reserveIsGone {
				equal(t, "revocations on the disk", storedEvents(t, database, "grant.revoke"), 0)
				contains(t, b.diagnose(1, "disk=fail", "records=fail"), "not yet stored")
			} else {
				equal(t, "revocations on the disk", storedEvents(t, database, "grant.revoke"), 1)
				contains(t, b.diagnose(1, "disk=fail", "records=fail"), "disk is full")
			}

			makeRoom()
			eventually(t, "the broker is ready", func() bool { return b.do("GET", "/readyz", "", nil).StatusCode == 200 })
			wantStopped()
			for _, event := range []string{"grant.revoke", "token.revoke", "credential.update", "request.release", "user.update", "signin.pause"} {
				equal(t, "entries of "+event, len(b.audit(event)), 1)
			}
			b.wantIntact()
		})
	}
}

func TestPruningGivesAFullDiskItsRoomBack(t *testing.T) {
	t.Parallel()
	b := newBroker(t, newUpstream(t))
	dir := b.startOnSmallDiskForCommands()
	b.store("openai", "openai", openAIKey)
	token, _ := b.mint(object{"capabilities": []string{"openai"}, "context": object{"note": strings.Repeat("x", 4000)}})
	call := func() int { return b.do("GET", "/v/openai/v1/models", token, nil).StatusCode }
	for call() != 503 { // the log itself fills the disk
		continue
	}
	fillDisk(t, dir)
	b.do("GET", "/readyz", "", nil).wantStatus(503)
	size := func() int64 { return must(os.Stat(filepath.Join(dir, "keyvalet.db"))).Size() }
	before := size()

	b.cli("audit", "prune", "--before", time.Now().Add(time.Hour).Format(time.RFC3339))
	if after := size(); after > before/2 {
		t.Errorf("the database went from %d to %d bytes", before, after)
	}
	b.do("GET", "/readyz", "", nil).wantStatus(200)
	equal(t, "a call after pruning", call(), 200)
	b.cli("audit", "verify")
}

func TestAJobThatAlwaysFailsIsReportedAndCallsGoOn(t *testing.T) {
	b := start(t)
	token := b.service()
	b.stop()
	db := must(sql.Open("sqlite", b.databaseFile()))
	must(db.Exec(`DROP TABLE proofs`))
	must(0, db.Close())
	b.start()
	eventually(t, "the metrics show the job", func() bool {
		b.do("GET", "/v/svc/", token, nil).wantStatus(200)
		return strings.Contains(b.operate("GET", "/metrics", nil).body, "\nkeyvalet_failing_jobs 1\n")
	})
	b.do("GET", "/v/svc/", token, nil).wantStatus(200)
	b.do("GET", "/readyz", "", nil).wantStatus(200)
	contains(t, b.diagnose(1, "jobs=fail"), "old DPoP proofs", "no such table")
}
