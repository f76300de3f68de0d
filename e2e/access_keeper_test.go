package e2e

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
	_ "unsafe" // for go:linkname

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/cli"
	"github.com/keyvalet/keyvalet/internal/outside/keeper/keepertest"
)

const (
	keeperFolder = "-folder000000000000000"
	keeperRecord = "-record000000000000000"
	keeperOther  = "other00000000000000000"
	asBroker     = "E2E_KEEPER_BROKER"
)

//go:linkname keeperBackOff github.com/keyvalet/keyvalet/internal/earn/lease.backOff
var keeperBackOff []time.Duration

// The built binary trusts only Keeper's own server keys, and backs off for minutes. So this program can stand in for it.
func init() {
	if os.Getenv(asBroker) != "" {
		for i := range keeperBackOff {
			keeperBackOff[i] /= 1000
		}
		os.Exit(cli.Main(os.Args[1:]))
	}
}

// keeperSite is a broker with a fake Keeper, in which ann may ask and bo approves.
type keeperSite struct {
	*broker
	vault   keepertest.Vault
	ann, bo seat
}

func startKeeper(t *testing.T, start func(*broker) *broker) keeperSite {
	t.Parallel()
	v, up := keepertest.New(t.TempDir()), newUpstream(t)
	v.Change(func(s *keepertest.State) {
		s.Folders[keeperFolder] = &keepertest.Folder{Name: "Operations", Users: []object{{"username": "ann@example.com", "expiration": "never"}}}
		s.Records[keeperRecord] = &keepertest.Record{Title: "Database", Folder: keeperFolder, Revision: 3}
	})
	up.handle(v.ServeHTTP)
	b := start(newBroker(t, up, "--keeper-config", v.File(), "--keeper-commander", strings.Join(v.Commander(), " ")))
	t.Cleanup(b.stop) // a killed broker would leave Commander writing to the folder
	return keeperSite{b, v, b.seat("ann@example.com", "REQUESTER"), b.seat("bo@example.com", "APPROVER")}
}

// startStandIn starts this program in the binary's place.
func startStandIn(b *broker) *broker {
	log := must(os.OpenFile(filepath.Join(b.home, "serve.log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600))
	defer log.Close()
	before, process, exited := len(b.log()), b.command(append([]string{"serve"}, b.flags...)...), make(chan struct{})
	process.Path, process.Env, process.Stderr = must(os.Executable()), append(process.Env, asBroker+"=1"), log
	if err := process.Start(); err != nil {
		b.t.Fatal(err)
	}
	b.process, b.exited = process, exited
	go func() {
		_ = process.Wait()
		close(exited)
	}()
	eventually(b.t, "the stand-in is ready", func() bool {
		b.url = gjson.Get(b.log()[before:], `..#(msg=="keyvalet is ready").url`).Str
		return b.url != ""
	})
	return b
}

func (k keeperSite) job(name string) answer { return k.operate("POST", "/api/access/jobs/"+name, nil) }

// until runs the retries until a request fits a gjson query.
func (k keeperSite) until(request, query string) {
	k.t.Helper()
	eventually(k.t, query, func() bool {
		k.job("issuance-retry").wantStatus(200)
		return gjson.Get("["+k.ann.want(200, "GET "+request, nil).body+"]", "#("+query+")").Exists()
	})
}

// register pins a record by hand, and returns its path.
func (k keeperSite) register(uid string) string {
	permission := object{"principal": object{"type": "EMAIL", "value": "ann@example.com"}, "level": "VIEWER"}
	folder := k.operate("POST", "/api/folders", object{"name": "By hand", "permissions": []object{permission}}).wantStatus(201).get("id").Str
	record := object{"name": "Mine", "folderId": folder, "sensitivity": "MEDIUM", "source": object{"type": "keeper", "uid": uid}}
	return "/api/records/" + k.operate("POST", "/api/records", record).wantStatus(201).get("id").Str
}

// lease has a record asked for and approved, and returns the request's path.
func (k keeperSite) lease(record, status string) string {
	k.t.Helper()
	k.operate("POST", record+"/authorities", object{"kind": "APPROVER", "principal": object{"type": "USER", "value": k.bo.id}}).wantStatus(201)
	request := "/api/requests/" + k.ann.want(201, "POST /api/requests", object{"recordId": filepath.Base(record), "justification": "an incident", "durationMinutes": 30}).get("id").Str
	equal(k.t, "once approved", k.bo.want(200, "POST "+request+"/approve", nil).get("status").Str, status)
	return request
}

func (k keeperSite) claim(request string) object {
	return object{"issuanceToken": k.ann.want(200, "POST "+request+"/claim", nil).get("issuanceToken").Str}
}

// wantNothingKept looks for every link that Keeper made, and for its secrets, in all that the broker wrote.
func (k keeperSite) wantNothingKept() {
	kept := k.log() + k.operate("GET", "/api/audit", nil).body + k.operate("GET", "/api/records", nil).body + k.ann.want(200, "GET /api/requests", nil).body
	kept += k.databaseBytes()
	for _, secret := range append(k.vault.State().Links, keepertest.Password) {
		if _, key, _ := strings.Cut(secret, "#"); strings.Contains(kept, cmp.Or(key, secret)) {
			k.t.Errorf("the broker kept %s", secret)
		}
	}
}

func TestKeeperShares(t *testing.T) {
	k := startKeeper(t, (*broker).start)
	record := k.register(keeperRecord)
	request := k.lease(record, "ISSUED")
	token := k.claim(request)

	k.vault.Fail("create", "dies")
	k.ann.want(502, "POST "+request+"/issue", token)
	k.vault.Fail("create", "")
	link := k.ann.want(200, "POST "+request+"/issue", token).get("shareUrl").Str
	k.job("issuance-retry").wantStatus(200)
	state, view := k.vault.State(), k.ann.want(200, "GET "+request, nil)
	if len(state.Shares) != 1 || link != state.Links[len(state.Links)-1] {
		t.Fatalf("want only the share that was handed out, and not the trial or the lost one: %d", len(state.Shares))
	}
	equal(t, "the share's life", state.Shares[0].Period, "30mi")
	equal(t, "uses of the token", view.get("issuanceCount").Int(), 1)
	contains(t, view.body, state.Shares[0].ID, fmt.Sprintf("%x", sha256.Sum256([]byte(link))))
	equal(t, "flagged early", k.operate("GET", record, nil).get("rotationDue").Str, "")

	k.vault.Change(func(s *keepertest.State) { s.Shares[0].Opened = true })
	k.ann.want(200, "POST "+request+"/release", nil)
	equal(t, "shares left", len(k.vault.State().Shares), 0)
	contains(t, k.operate("GET", record, nil).get("rotationDue").Str, "ann@example.com")
	k.wantNothingKept()
}

func TestKeeperFailures(t *testing.T) {
	k := startKeeper(t, (*broker).start)
	k.lease(k.register(keeperOther), "UNFULFILLABLE")

	k.vault.Fail("create", "throttled")
	request := k.lease(k.register(keeperRecord), "APPROVED")
	k.vault.Fail("create", "")
	k.job("issuance-retry").wantStatus(200)
	equal(t, "attempts within the back-off", k.vault.State().Calls["create"], 2)
	contains(t, k.ann.want(200, "GET "+request, nil).body, `"APPROVED"`, "throttling")
	k.wantNothingKept()
}

func TestKeeperRetries(t *testing.T) {
	k := startKeeper(t, startStandIn)
	record := k.register(keeperRecord)
	k.vault.Fail("create", "crash")
	k.until(k.lease(record, "APPROVED"), `status=="UNFULFILLABLE"`)
	equal(t, "one attempt and three retries", k.vault.State().Calls["create"], 4)

	request := k.lease(record, "APPROVED")
	k.vault.Fail("create", "")
	k.until(request, `status=="ISSUED"`)
	k.ann.want(200, "POST "+request+"/issue", k.claim(request))
	k.job("issuance-retry").wantStatus(200)

	k.vault.Fail("remove", "ignored")
	before := k.vault.State().Calls["remove"]
	k.ann.want(200, "POST "+request+"/release", nil)
	eventually(t, "removal outlasts the budget for issuing", func() bool {
		k.job("issuance-retry").wantStatus(200)
		return k.vault.State().Calls["remove"] >= before+5
	})
	const handedOut = `issuances.#(shareLinkHash%"?*").revokedAt`
	equal(t, "revoked without proof", k.ann.want(200, "GET "+request, nil).get(handedOut).Exists(), false)
	k.stop()
	equal(t, "shares left", len(k.vault.State().Shares), 1)
	k.vault.Fail("remove", "")
	startStandIn(k.broker)
	eventually(t, "the removal is confirmed", func() bool {
		k.job("issuance-retry").wantStatus(200)
		return k.ann.want(200, "GET "+request, nil).get(handedOut).Exists()
	})
	equal(t, "shares left after a restart", len(k.vault.State().Shares), 0)
	equal(t, "flagged though unopened", k.operate("GET", record, nil).get("rotationDue").Str, "")
	k.wantNothingKept()
}

func TestKeeperSync(t *testing.T) {
	k := startKeeper(t, startStandIn)
	contains(t, k.job("discovery").wantError(502, "auth_failed").body, "keeper-config")
	byHand := k.register(keeperOther)
	k.vault.Change(func(s *keepertest.State) { s.Records[keeperOther] = &keepertest.Record{Title: "Database", Revision: 1} })
	if o := k.try(k.vault.Application(), "secret", "create", "keeper-config", "--value-stdin"); o.status != 0 {
		t.Fatal(o.stderr)
	}
	run := func(change func(*keepertest.State), jobs ...string) {
		t.Helper()
		k.vault.Change(change)
		for _, name := range jobs {
			k.job(name).wantStatus(200)
		}
	}
	run(func(*keepertest.State) {}, "discovery", "permission-sync")
	equal(t, "host", k.up.last(t).Host, "keeper.example.com")
	found := k.ann.want(200, "GET /api/records", nil).get(`#(folder=="Operations")`)
	equal(t, "the discovered record", found.Get("source.uid").Str, keeperRecord)
	record := "/api/records/" + found.Get("id").Str
	k.bo.want(404, "GET "+record, nil)

	run(func(s *keepertest.State) {
		s.Records[keeperRecord].Title, s.Records[keeperRecord].Revision = "Renamed", 4
		s.Records[keeperRecord].Rotation = object{"status": "RRS_CONTROLLER_DOWN"}
	}, "discovery", "vault-sync", "rotation-check")
	equal(t, "records, pinned by UID and not by title", k.operate("GET", "/api/records", nil).get("#").Int(), 2)
	contains(t, k.operate("GET", record, nil).body, `"revision":4`, "gateway")

	for _, damage := range []string{"not-json", "empty", "record", "folder"} {
		k.vault.Fail("get_secret", damage)
		k.job("vault-sync").wantError(502, "upstream_unreachable")
	}
	k.vault.Fail("get_secret", "")
	equal(t, "after damaged answers", k.operate("GET", byHand, nil).get("source.syncStatus").Str, "FRESH")
	for _, status := range []string{"STALE", "ORPHANED"} {
		run(func(s *keepertest.State) { delete(s.Records, keeperOther) }, "vault-sync")
		equal(t, "once it is gone", k.operate("GET", byHand, nil).get("source.syncStatus").Str, status)
	}

	// Moved to bo's folder, it is lost to ann, with her lease.
	request := k.lease(record, "ISSUED")
	k.ann.want(200, "POST "+request+"/issue", k.claim(request))
	run(func(s *keepertest.State) {
		s.Records[keeperRecord].Folder = keeperOther
		s.Folders[keeperOther] = &keepertest.Folder{Name: "Finance", Users: []object{
			{"username": "bo@example.com", "expiration": "never"}, {"username": "ann@example.com", "expiration": "2001-01-01 00:00:00"},
		}}
	}, "discovery", "permission-sync", "issuance-retry")
	k.ann.want(404, "GET "+record, nil)
	k.bo.want(200, "GET "+record, nil)
	equal(t, "her lease", k.operate("GET", request, nil).get("status").Str, "RELEASED")
	equal(t, "shares left", len(k.vault.State().Shares), 0)
	k.wantNothingKept()
}

func TestKeeperSettings(t *testing.T) {
	t.Parallel()
	b := newBroker(t, newUpstream(t))
	b.env = append(b.env, "KSM_SKIP_VERIFY=true")
	o := b.try("", "serve", "--keeper-config", "absent.json", "--keeper-commander", "./absent-commander")
	equal(t, "status", o.status, 1)
	contains(t, o.stderr, "KSM_SKIP_VERIFY", "read and written", "keeper-commander")
}
