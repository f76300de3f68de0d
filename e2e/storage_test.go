package e2e

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
)

var firstMasterKey, secondMasterKey = strings.Repeat("a1", 32), strings.Repeat("b2", 32)

// onEachDatabase runs test with a broker, not yet started, on SQLite and on PostgreSQL.
func onEachDatabase(t *testing.T, test func(*testing.T, *broker)) {
	t.Parallel()
	for _, engine := range []string{"sqlite", "postgres"} {
		t.Run(engine, func(t *testing.T) {
			t.Parallel()
			url := ""
			if engine == "postgres" {
				url = storetest.Postgres(t)
			}
			b := newBroker(t, newUpstream(t))
			b.env = append(b.env, "KEYVALET_DATABASE_URL="+url)
			test(t, b)
		})
	}
}

func (b *broker) masterKeyFile() string { return filepath.Join(b.dir, "master.key") }

// fillVault stores a secret of each kind and a disabled one. It returns a check that a broker holds all of it.
func fillVault(b *broker) (check func(*broker)) {
	header := b.custom("header", object{"type": "header", "headerName": "X-Key", "valueTemplate": "{{secret}}"}, "header-secret")
	query := b.custom("query", object{"type": "query", "paramName": "key"}, "query-secret")
	basic := b.custom("basic", object{"type": "basic"}, object{"username": "ann", "password": "basic-secret"})
	b.store("openai", "openai", openAIKey)
	disabled := b.token("openai/chat")
	b.cli("credential", "update", "openai", "--disable")
	return func(b *broker) {
		t := b.t
		t.Helper()
		b.do("GET", "/v/header/", header, nil).wantStatus(200)
		equal(t, "header", b.up.last(t).Header.Get("X-Key"), "header-secret")
		b.do("GET", "/v/query/", query, nil).wantStatus(200)
		equal(t, "query", b.up.last(t).URL.RawQuery, "key=query-secret")
		b.do("GET", "/v/basic/", basic, nil).wantStatus(200)
		_, password, _ := b.up.last(t).BasicAuth()
		equal(t, "password", password, "basic-secret")
		contains(t, b.tryChat(disabled).body, "disabled")
		b.cli("credential", "update", "openai", "--enable")
		b.tryChat(disabled).wantStatus(200)
		equal(t, "key", b.up.last(t).Header.Get("Authorization"), "Bearer "+openAIKey)
		b.cli("audit", "verify")
	}
}

func TestAWrongOrMissingMasterKeyStopsStartUp(t *testing.T) {
	b := startWithOpenAI(t)
	token := b.token("openai/chat")
	b.stop()
	key := must(os.ReadFile(b.masterKeyFile()))
	b.write("data/master.key", firstMasterKey)
	b.wantNoStart(nil, "does not open this vault")
	equal(t, "error", os.Remove(b.masterKeyFile()), nil)
	b.wantNoStart(nil, "master key is missing")
	b.wantFailure([]string{"credential", "list"}, "master key is missing", "KEYVALET_MASTER_KEY")
	if _, err := os.Stat(b.masterKeyFile()); err == nil {
		t.Error("a new master key was made over old data")
	}
	b.env = append(b.env, "KEYVALET_MASTER_KEY_FILE="+b.write("saved.key", "\ufeff"+strings.TrimSpace(string(key))+"\r\n"))
	b.start().tryChat(token).wantStatus(200)
}

func TestRotatingAKeyInAFileKeepsEverySecret(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *broker) {
		check := fillVault(b.start())
		old := must(os.ReadFile(b.masterKeyFile()))
		contains(t, b.cli("key", "rotate"), b.masterKeyFile())
		b.kill()
		b.env = append(b.env, "KEYVALET_MASTER_KEY="+string(old))
		b.wantNoStart(nil, "does not open this vault")
		b.env = append(b.env, "KEYVALET_MASTER_KEY=")
		check(b.start())
	})
}

func TestRotatingAKeyFromTheEnvironmentKeepsEverySecret(t *testing.T) {
	t.Parallel()
	b := newBroker(t, newUpstream(t))
	b.env = append(b.env, "KEYVALET_MASTER_KEY="+firstMasterKey)
	check := fillVault(b.start())
	b.wantFailure([]string{"key", "rotate"}, "KEYVALET_NEW_MASTER_KEY")
	b.env = append(b.env, "KEYVALET_NEW_MASTER_KEY="+secondMasterKey)
	contains(t, b.cli("key", "rotate"), "Put the new key in KEYVALET_MASTER_KEY")
	b.stop()
	b.wantNoStart(nil, "does not open this vault")
	b.env = append(b.env, "KEYVALET_MASTER_KEY="+secondMasterKey)
	check(b.start())
	equal(t, "key files", len(must(filepath.Glob(b.masterKeyFile()+"*"))), 0)
}

func TestABackupTakenWhileServingRestoresOnEitherDatabase(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, restored *broker) {
		b := newBroker(t, newUpstream(t)).start()
		check := fillVault(b)
		b.store("busy", "openai", openAIKey)
		wait := callConcurrently(b, b.token("busy"), "busy", 4, 50)
		backup := filepath.Join(b.home, "keyvalet.bak")
		contains(t, b.cli("backup", backup), b.masterKeyFile())
		equal(t, "calls that succeeded meanwhile", wait(), 200)

		restore := []string{"restore", backup}
		restored.wantFailure(restore, "master key is missing")
		restored.env = append(restored.env, "KEYVALET_MASTER_KEY="+firstMasterKey)
		restored.wantFailure(restore, "does not open this vault")
		restored.env = append(restored.env, "KEYVALET_MASTER_KEY=", "KEYVALET_MASTER_KEY_FILE="+b.masterKeyFile())
		whole := string(must(os.ReadFile(backup)))
		for _, damaged := range []string{"", "not a backup", whole[:len(whole)/2], whole[:len(whole)-8] + "\x00\x00\x00\x00" + whole[len(whole)-4:]} {
			restored.wantFailure([]string{"restore", restored.write("damaged.bak", damaged)}, "nothing was restored")
		}
		contains(t, restored.cli(restore...), "master key")
		restored.wantFailure(restore, "never overwrites")
		check(restored.start())
	})
}

func TestABackupReplacesOnlyAnOrdinaryFileOutsideTheDataFolder(t *testing.T) {
	b := start(t)
	equal(t, "error", syscall.Mkfifo(filepath.Join(b.home, "pipe"), 0o600), nil)
	equal(t, "error", os.Symlink(b.dir, filepath.Join(b.home, "link")), nil)
	for _, path := range []string{"pipe", "data/master.key", "link/master.key"} {
		equal(t, "status of a backup to "+path, b.try("", "backup", path).status, 2)
	}
	b.cli("backup", b.write("old.bak", ""))
	b.stop()
	b.start()
}

// callConcurrently starts callers that each make calls until one fails. wait returns how many succeeded.
func callConcurrently(b *broker, token, credential string, callers, callsEach int) (wait func() int) {
	var running sync.WaitGroup
	var succeeded atomic.Int64
	for caller := range callers {
		running.Go(func() {
			for call := range callsEach {
				resp, err := b.client.Do(b.request("POST", fmt.Sprintf("/v/%s/v1/chat/completions/%d-%d", credential, caller, call), token, "{}"))
				if err != nil {
					return
				}
				_, err = io.Copy(io.Discard, resp.Body)
				_ = resp.Body.Close()
				if err != nil || resp.StatusCode != 200 {
					return
				}
				succeeded.Add(1)
			}
		})
	}
	return func() int {
		running.Wait()
		return int(succeeded.Load())
	}
}

func TestCallsAndCommandsTogetherNeverMeetALockedDatabase(t *testing.T) {
	b := startWithOpenAI(t)
	token, grantID := b.mint(object{"capabilities": []string{"openai/chat"}})
	var commands sync.WaitGroup
	for _, args := range [][]string{{"credential", "update", "openai", "--secret", openAIKey + "2"}, {"grant", "list"}, {"audit", "export"}} {
		commands.Go(func() {
			for range 3 {
				o := b.try("", args...)
				equal(t, "status: "+o.stderr, o.status, 0)
			}
		})
	}
	equal(t, "calls that succeeded", callConcurrently(b, token, "openai", 50, 10)(), 500)
	commands.Wait()
	eventually(t, "every result is on record", func() bool { return len(b.audit("result")) == 500 })
	equal(t, "calls on record", len(b.audit("call")), 500)
	equal(t, "usage", gjson.Get(b.cli("grant", "show", grantID, "--json"), "usageCount").Int(), 500)
}

func TestKillingTheBrokerUnderLoadLeavesARecordOfEveryCallSent(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *broker) {
		b.start().store("openai", "openai", openAIKey)
		wait := callConcurrently(b, b.token("openai/chat"), "openai", 16, 1000)
		eventually(t, "the load is under way", func() bool { return len(b.up.seen()) >= 300 })
		b.kill()
		if wait() == 16*1000 {
			t.Fatal("the load ended before the kill")
		}
		recorded := map[string]bool{}
		for _, line := range b.start().audit("call") {
			recorded[line.Get("path").Str] = true
		}
		for _, sent := range b.up.seen() {
			equal(t, "a record of "+sent.URL.Path, recorded[sent.URL.Path], true)
		}
		contains(t, b.cli("audit", "verify"), "intact")
	})
}
