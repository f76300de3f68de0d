package e2e

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tidwall/gjson"
)

// wantIntact checks the audit chain, and that each call which reached the upstream is in it. Calls differ by their paths.
func (b *broker) wantIntact() {
	b.t.Helper()
	recorded := map[string]bool{"/token": true}
	for _, line := range b.audit("call") {
		recorded[line.Get("path").Str] = true
	}
	for _, sent := range b.up.seen() {
		equal(b.t, "a record of "+sent.URL.Path, recorded[sent.URL.Path], true)
	}
	b.wantChainWhole()
}

func (b *broker) wantChainWhole() {
	b.t.Helper()
	if a := b.operate("GET", "/api/audit/verify", nil); !a.get("ok").Bool() {
		b.t.Fatalf("the audit log does not verify: %s", a.body)
	}
}

// forgivingProvider rotates refresh tokens, and its access tokens are due for renewal at once. A crash may lose the answer to a refresh,
// so an old refresh token works until its successor's access token is used. By then the successor must be stored.
type forgivingProvider struct {
	t            *testing.T
	mu           sync.Mutex
	issued, used int
}

func (p *forgivingProvider) serve(w http.ResponseWriter, r *http.Request) {
	p.mu.Lock()
	defer p.mu.Unlock()
	number := func(token string) int { return must(strconv.Atoi(token[strings.LastIndex(token, "-")+1:])) }
	switch bearer := r.Header.Get("Authorization"); {
	case r.URL.Path == "/token":
		token := r.FormValue("refresh_token")
		if token == "" { // the kill cut the request
			return
		}
		if number(token) < p.used {
			p.t.Errorf("%s came back after access token %d was used", token, p.used)
		}
		p.issued++
		fakeJSON(w, 200, fmt.Sprintf(`{"access_token":"access-token-%d","expires_in":-1,"refresh_token":"refresh-token-%[1]d"}`, p.issued))
	case strings.HasPrefix(bearer, "Bearer access-token-"):
		p.used = max(p.used, number(bearer))
	}
}

// victim is a broker that is killed while it works, and what it has acknowledged.
type victim struct {
	*broker
	plain, oauth string
	// Each field below belongs to one chore.
	credentials, revoked []string
	rotations, backups   int
}

// attempt returns an answer's body, and whether it came whole and with a success.
func (v *victim) attempt(method, path, token string, body any) ([]byte, bool) {
	resp, err := v.client.Do(v.request(method, path, token, body))
	if err != nil {
		return nil, false
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	if resp.StatusCode >= 300 {
		v.t.Errorf("%s %s: %d %s", method, path, resp.StatusCode, text)
	}
	return text, err == nil && resp.StatusCode < 300
}

func (v *victim) call(id string) bool {
	_, ok := v.attempt("POST", "/v/svc/"+id, v.plain, "{}")
	return ok
}

func (v *victim) refresh(id string) bool {
	_, ok := v.attempt("GET", "/v/oauth/"+id, v.oauth, nil)
	return ok
}

func (v *victim) create(id string) bool {
	_, ok := v.attempt("POST", "/aivault/credentials", operatorToken, object{"id": id, "provider": "anthropic", "secret": "key-of-" + id})
	if ok {
		v.credentials = append(v.credentials, id)
	}
	return ok
}

func (v *victim) mintAndRevoke(string) bool {
	minted, ok := v.attempt("POST", "/aivault/tokens/proxy", operatorToken, object{"capabilities": []string{"svc/all"}})
	if ok {
		_, ok = v.attempt("POST", "/api/grants/"+gjson.GetBytes(minted, "grantId").Str+"/revoke", operatorToken, nil)
	}
	if ok {
		v.revoked = append(v.revoked, gjson.GetBytes(minted, "token").Str)
	}
	return ok
}

func (v *victim) rotate(string) bool {
	_, ok := v.attempt("POST", "/api/key/rotate", operatorToken, object{})
	if ok {
		v.rotations++
	}
	return ok
}

func (v *victim) backUp(string) bool {
	backup, ok := v.attempt("GET", "/api/backup", operatorToken, nil)
	if ok {
		v.backups++
		_, err := io.Copy(io.Discard, must(gzip.NewReader(bytes.NewReader(backup))))
		equal(v.t, "error in a backup that looked whole", err, nil)
	}
	return ok
}

// killAtWork runs every chore in a loop, and kills the broker a while after the one in focus first succeeded.
func (v *victim) killAtWork(round int, after time.Duration) {
	chores := []func(string) bool{v.call, v.create, v.mintAndRevoke, v.refresh, v.rotate, v.backUp}
	var running sync.WaitGroup
	underWay := make(chan struct{})
	for i, chore := range chores {
		running.Go(func() {
			for n, ok := 0, true; ok; n++ {
				ok = chore(fmt.Sprintf("n%d-%d-%d", round, i, n))
				if n == 0 && i == round%len(chores) {
					close(underWay)
				}
			}
		})
	}
	<-underWay
	time.Sleep(after)
	v.kill()
	running.Wait()
}

func (v *victim) wantAllAcknowledged() {
	t := v.t
	for _, id := range v.credentials {
		token, _ := v.mint(object{"capabilities": []string{"anthropic"}, "credential": id})
		v.do("POST", "/v/"+id+"/v1/messages", token, "{}").wantStatus(200)
		equal(t, "key", v.up.last(t).Header.Get("X-Api-Key"), "key-of-"+id)
	}
	for _, token := range v.revoked {
		contains(t, v.do("GET", "/v/svc/", token, nil).wantError(401, "token_invalid").body, "revoked")
	}
	equal(t, "every rotation is on record", len(v.audit("key.rotate")) >= v.rotations, true)
	equal(t, "OAuth works", v.refresh("last"), true)
	done := []int{len(v.credentials), len(v.revoked), len(v.audit("credential.refresh")), v.rotations, v.backups}
	t.Logf("credentials, revocations, refreshes, rotations and backups: %v", done)
	for _, n := range done {
		equal(t, "a chore was done", n > 0, true)
	}
}

// These 160 kills and the 40 below make 200.
func TestKillsAtRandomMomentsLoseNothingAcknowledged(t *testing.T) {
	t.Parallel()
	for seed := range uint64(8) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			b, random := start(t), rand.New(rand.NewPCG(seed, 0))
			b.up.handle((&forgivingProvider{t: t}).serve)
			check := fillVault(b)
			v := &victim{broker: b, plain: b.service(), oauth: b.custom("oauth", object{"type": "oauth2", "tokenEndpoint": oauthTokenURL}, oauthSecret())}
			for round := range 20 {
				v.killAtWork(round, time.Duration(random.Int64N(int64(10*time.Millisecond))))
				b.start().wantChainWhole()
			}
			v.wantAllAcknowledged()
			check(b)
			b.wantIntact()
		})
	}
}

func TestKillsDuringMigrationLeaveADatabaseThatStarts(t *testing.T) {
	t.Parallel()
	up, random := newUpstream(t), rand.New(rand.NewPCG(1, 0))
	// Moments are chosen by how much is written, so they fall within the migrations on a machine of any speed.
	written := func(b *broker) int64 {
		if info, err := os.Stat(filepath.Join(b.dir, "keyvalet.db-wal")); err == nil {
			return info.Size()
		}
		return -1
	}
	whole, early := written(newBroker(t, up).start()), 0
	for range 40 {
		t.Run("kill", func(t *testing.T) {
			b, moment := newBroker(t, up), random.Int64N(whole*9/10)
			first := b.command("serve")
			var log strings.Builder
			first.Stderr = &log
			must(0, first.Start())
			for deadline := time.Now().Add(10 * time.Second); written(b) < moment && time.Now().Before(deadline); {
				time.Sleep(100 * time.Microsecond)
			}
			_, _ = first.Process.Kill(), first.Wait()
			if !strings.Contains(log.String(), "ready") {
				early++
			}
			b.start().do("GET", "/v/svc/", b.service(), nil).wantStatus(200)
			b.wantChainWhole()
		})
	}
	t.Logf("%d kills came before the broker was ready", early)
	equal(t, "a kill came before the broker was ready", early > 0, true)
}
