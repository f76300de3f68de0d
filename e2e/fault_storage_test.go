package e2e

import (
	"bytes"
	"database/sql"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
)

// serveAfter returns `keyvalet serve` in a mount namespace of its own, which a shell command sets up first.
func (b *broker) serveAfter(setUp string) *exec.Cmd {
	if exec.Command("unshare", "-rm", "true").Run() != nil {
		storetest.Missing(b.t, "unshare, with user namespaces,")
	}
	cmd := exec.Command("unshare", "-rm", "sh", "-c", setUp+` && exec keyvalet serve "$@"`, "sh")
	cmd.Args = append(cmd.Args, b.flags...)
	cmd.Env, cmd.Dir = b.env, b.home
	return cmd
}

// startOnSmallDisk starts the broker with its data on 16 MiB, and returns the path of that folder from outside.
func (b *broker) startOnSmallDisk() string {
	b.startAfter("mkdir data && mount -t tmpfs -o size=16m,mode=700 none data")
	return fmt.Sprintf("/proc/%d/root%s", b.process.Process.Pid, b.dir)
}

// startAfter starts the command that serveAfter returns, and waits until the broker is ready.
func (b *broker) startAfter(setUp string) {
	cmd, exited := b.serveAfter(setUp), make(chan struct{})
	log := must(os.Create(filepath.Join(b.home, "serve.log")))
	defer log.Close()
	cmd.Stderr = log
	must(0, cmd.Start())
	b.process, b.exited = cmd, exited
	go func() {
		_ = cmd.Wait()
		close(exited)
	}()
	eventually(b.t, "the broker is ready", func() bool {
		b.url = gjson.Get(b.log(), `..#(msg=="keyvalet is ready").url`).Str
		return b.url != ""
	})
}

func TestAFullDiskStopsCallsUntilThereIsRoom(t *testing.T) {
	t.Parallel()
	b := newBroker(t, newUpstream(t))
	filler := filepath.Join(b.startOnSmallDisk(), "filler")
	token := b.service()
	b.store("openai", "openai", openAIKey)
	finish := fakeSlowStream(t, b.up)
	spanning := b.open(b.request("POST", "/v/openai/v1/chat/completions", b.token("openai/chat"), "{}"))
	b.up.handle(fakeStatusOnRequest)
	contains(t, fmt.Sprint(os.WriteFile(filler, make([]byte, 16<<20), 0o600)), "no space")

	n := 0
	call := func() answer { n++; return b.do("GET", fmt.Sprint("/v/svc/", n), token, nil) }
	eventually(t, "calls are refused", func() bool { return call().StatusCode == 503 })
	finish()
	sent := len(b.up.seen())
	for range 500 {
		contains(t, call().wantError(503, "vault_unavailable").body, "not sent", "full disk")
	}
	equal(t, "calls sent", len(b.up.seen()), sent)
	credential := object{"id": "late", "provider": "openai", "secret": openAIKey}
	b.operate("POST", "/aivault/credentials", credential).wantError(503, "vault_unavailable")
	b.operate("POST", "/api/key/rotate", object{}).wantError(503, "vault_unavailable")
	contains(t, b.log(), "disk is full")
	if lines := strings.Count(b.log(), "could not be recorded"); lines > 250 {
		t.Errorf("500 refusals made %d lines in a log that may be on the same disk", lines)
	}

	must(0, os.Remove(filler))
	equal(t, "error once there is room", call().Header.Get("Keyvalet-Error"), "")
	b.operate("POST", "/aivault/credentials", credential).wantStatus(201)
	b.operate("POST", "/api/key/rotate", object{}).wantStatus(200)
	contains(t, b.resultLine(spanning), `"status":200`)
	eventually(t, "each call has one result", func() bool { return len(b.audit("result")) == len(b.up.seen()) })
	b.wantIntact()
}

func TestAReadOnlyDatabaseStopsStartUp(t *testing.T) {
	b := start(t)
	check := fillVault(b)
	b.kill()
	b.flags = []string{"--on-demand", "100ms"}
	for _, path := range []string{"data", "data/keyvalet.db", "data/keyvalet.db-wal"} {
		out, err := b.serveAfter(fmt.Sprintf("mount --bind -o ro %s %[1]s", path)).CombinedOutput()
		equal(t, "the end with a read-only "+path, fmt.Sprint(err), "exit status 1")
		contains(t, string(out), "read-only")
	}
	b.flags = nil
	check(b.start())
}

func TestADamagedDatabaseStopsStartUpAndABackupMendsIt(t *testing.T) {
	b := start(t)
	check := fillVault(b)
	b.cli("backup", "keyvalet.bak")
	b.stop()
	path := filepath.Join(b.dir, "keyvalet.db")
	db := must(sql.Open("sqlite", path))
	must(db.Exec(`PRAGMA wal_checkpoint(TRUNCATE)`)) // no page may have a good copy in the write-ahead log
	must(0, db.Close())
	whole := must(os.ReadFile(path))
	noise := bytes.Repeat([]byte{0xa5}, len(whole))
	for name, damaged := range map[string]string{
		"overwritten": string(noise), "cut short": string(whole[:len(whole)/2]), "overwritten after one page": string(whole[:4096]) + string(noise[4096:]),
	} {
		b.write("data/keyvalet.db", damaged)
		b.wantNoStart(nil, "damaged", "keyvalet restore")
		equal(t, "a database that was "+name+" is left as it is", string(must(os.ReadFile(path))) == damaged, true)
	}
	must(0, os.Remove(path))
	b.cli("restore", "keyvalet.bak")
	check(b.start())
}
