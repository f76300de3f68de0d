package e2e

import (
	"context"
	"fmt"
	"io"
	"math"
	"net/http"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
)

// trialCents is the budget of one trial, whose paid calls cost a cent each.
const trialCents = 80

// trial is load through nginx while one thing goes wrong.
type trial struct {
	*cluster
	paid allowance
	// free has no limits. doomed is revoked during the trial.
	free, doomed, doomedID string
	revoked                time.Time

	mu sync.Mutex
	// statuses counts those of the live tokens' calls, with 0 for a call that broke.
	statuses     map[int]int
	doomedWorked time.Time
}

func statusOf(client *http.Client, r *http.Request) int {
	resp, err := client.Do(r)
	if err != nil {
		return 0
	}
	defer resp.Body.Close()
	if _, err := io.Copy(io.Discard, resp.Body); err != nil {
		return 0
	}
	return resp.StatusCode
}

func (r *trial) load(front *broker) (stop func()) {
	ctx, cancel := context.WithCancel(r.t.Context())
	var callers sync.WaitGroup
	for caller, token := range []string{r.paid.token, r.paid.token, r.paid.token, r.paid.token, r.free, r.free, r.doomed} {
		callers.Go(func() {
			for call := 0; ctx.Err() == nil; call++ {
				request := r.request("POST", fmt.Sprintf("/v/svc/%s/%d-%d", r.paid.id, caller, call), token, "{}")
				if token == r.paid.token {
					request = r.paid.build(flatChat(1000), "X-Trial", r.paid.id)
				}
				began, status := time.Now(), statusOf(front.client, request)
				r.mu.Lock()
				if token != r.doomed {
					r.statuses[status]++
				} else if status == 200 {
					r.doomedWorked = began
				}
				r.mu.Unlock()
				time.Sleep(30 * time.Millisecond)
			}
		})
	}
	return func() {
		cancel()
		callers.Wait()
	}
}

func (r *trial) count(status int) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.statuses[status]
}

func (r *trial) revoke() {
	r.nodes[0].operate("POST", "/api/grants/"+r.doomedID+"/revoke", nil).wantStatus(200)
	r.revoked = time.Now()
}

func (r *trial) wantOnlyUnavailable() {
	var all sync.WaitGroup
	for _, node := range r.nodes {
		all.Go(func() { node.do("POST", "/v/svc/outage", r.free, "{}").wantError(503, "vault_unavailable") })
	}
	all.Wait()
	for _, sent := range r.up.seen() {
		lacks(r.t, sent.URL.Path, "outage")
	}
}

// run checks all that must hold after a fault. Calls may fail only with the given statuses, or for the budget's sake.
func (r *trial) run(front *broker, fault func(*trial), failures ...int) {
	t := r.t
	r.paid, r.free = r.allow(inCents(trialCents)), r.token("svc")
	r.doomed, r.doomedID = r.mint(object{"capabilities": []string{"svc"}})
	for _, node := range r.nodes {
		node.do("GET", "/v/svc/", r.doomed, nil).wantStatus(200)
	}
	stop := r.load(front)
	defer stop()
	eventually(t, "the load is under way", func() bool { return r.count(200) >= 20 })
	fault(r)
	time.Sleep(time.Until(r.revoked.Add(time.Second))) // a revocation is promised on every node after exactly this time
	for _, node := range r.nodes {
		eventually(t, "the node serves", func() bool { return node.do("GET", "/v/svc/", r.free, nil).StatusCode == 200 })
		node.do("GET", "/v/svc/", r.doomed, nil).wantError(401, "token_invalid")
	}
	eventually(t, "the budget is used up", func() bool { return r.count(402) > 0 })
	stop()

	t.Log("statuses:", r.statuses)
	for _, status := range append(failures, 200, 402, 429) {
		delete(r.statuses, status)
	}
	equal(t, "other statuses", fmt.Sprint(r.statuses), "map[]")
	if late := r.doomedWorked.Sub(r.revoked); late > time.Second {
		t.Errorf("a token worked %s after it was revoked", late)
	}
	r.wantAllOnRecord()
	contains(t, r.cli("audit", "verify"), "intact")
}

func (r *trial) wantAllOnRecord() {
	eventually(r.t, "nothing is held", func() bool { return r.paid.state("heldUsd") == "0" })
	recorded, sent := map[string]int{}, 0
	for _, line := range r.audit("call") {
		recorded[line.Get("path").Str]++
		recorded[line.Get("grantId").Str]++
	}
	for _, s := range r.up.seen() {
		if s.Header.Get("X-Trial") == r.paid.id {
			sent++
		}
		if recorded[s.URL.Path]--; recorded[s.URL.Path] < 0 {
			r.t.Errorf("a call of %s has no record", s.URL.Path)
		}
	}
	charged := int(math.Round(100 * must(strconv.ParseFloat(r.paid.state("spentUsd"), 64))))
	if sent == 0 || sent > recorded[r.paid.id] || sent > charged || charged > trialCents {
		r.t.Errorf("of %d calls that the budget allows, %d were sent, %d recorded and %d charged", trialCents, sent, recorded[r.paid.id], charged)
	}
}

func TestClusterUnderLoadOutlastsEachFault(t *testing.T) {
	t.Parallel()
	redis := storetest.NewRedis(t)
	c := newCluster(t, 3, "https://"+reservedAddress(t), "--redis-url", redis.URL, "--allow-remote", "--trusted-proxy", "127.0.0.1/32").startTogether()
	nginx := c.behindNginx()
	c.sellModels(paidModel{}).service()
	c.up.handle(func(w http.ResponseWriter, r *http.Request) {
		time.Sleep(30 * time.Millisecond) // so that a fault finds calls under way
		switch {
		case r.Header.Get("X-Hang") != "":
			sendAndHang(w, r)
		case r.Host == "svc.example.com":
			fakeJSON(w, 200, "{}")
		default:
			paidModel{input: 9, output: 1000}.serve(w, r)
		}
	})
	try := func(name string, fault func(*trial), failures ...int) {
		c.subtest(name, func(t *testing.T, b *broker) {
			r := &trial{cluster: &cluster{b, c.nodes, c.postgres}, statuses: map[int]int{}}
			for _, node := range c.nodes {
				node.t = t
			}
			r.run(nginx.broker, fault, failures...)
		})
	}
	try("a node is killed", func(r *trial) {
		victim := r.nodes[2]
		victim.open(r.paid.build(flatChat(1000), "X-Trial", r.paid.id, "X-Hang", "1"))
		victim.kill()
		r.revoke()
		eventually(r.t, "the others charge its holds", func() bool {
			return r.nodes[0].operate("GET", "/api/usage?grant="+r.paid.id, nil).get("0.estimatedCalls").Int() > 0
		})
		victim.start()
	}, 0, 502)
	try("PostgreSQL crashes", func(r *trial) {
		r.revoke()
		r.postgres.Stop()
		r.wantOnlyUnavailable()
		r.postgres.Start()
	}, 503)
	try("PostgreSQL freezes", func(r *trial) {
		r.revoke()
		defer r.freezePostgres()()
		var nodes sync.WaitGroup
		for _, node := range r.nodes {
			nodes.Go(func() {
				eventually(r.t, "the node no longer trusts its caches", func() bool {
					return node.operate("GET", "/aivault/credentials/svc", nil).StatusCode == 503
				})
			})
		}
		nodes.Wait()
		r.wantOnlyUnavailable()
	}, 503)
	try("notices are cut", func(r *trial) {
		const listeners = ` FROM pg_stat_activity WHERE application_name = 'keyvalet-listen'`
		allListen := func() bool { return len(r.numbers(`SELECT pid`+listeners)) == len(r.nodes) }
		eventually(r.t, "every node listens", allListen)
		r.numbers(`SELECT pg_terminate_backend(pid, 5000)::int` + listeners)
		r.revoke()
		eventually(r.t, "every node listens again", allListen)
	})
	try("Redis stops", func(r *trial) {
		redis.Stop()
		r.revoke()
		limited := r.allow(object{"rateLimit": 2})
		limited.broker = r.nodes[1]
		equal(r.t, "calls under a node's own rate", tally(limited.together(4, flatChat(1000))), "map[200:2 429:2]")
	})
	redis.Start()
	try("nodes restart one by one", func(r *trial) {
		r.revoke()
		for _, node := range r.nodes {
			nginx.without(node.address)
			node.stop()
			node.start()
		}
	})
	for _, node := range c.nodes {
		node.t = t
	}
}
