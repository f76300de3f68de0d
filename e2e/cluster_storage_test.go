package e2e

import (
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"path/filepath"
	"strings"
	"testing"
)

func TestClusterRotatesItsKeyWhileServing(t *testing.T) {
	c := startCluster(t)
	check := fillVault(c.broker)
	one, other := c.nodes[0], c.nodes[1]
	one.wantFailure([]string{"key", "rotate"}, "KEYVALET_NEW_MASTER_KEY")
	one.env = append(one.env, "KEYVALET_NEW_MASTER_KEY="+secondMasterKey)
	one.cli("key", "rotate")
	for i, node := range []*broker{other, one} {
		id := fmt.Sprint("after", i)
		node.store(id, "openai", openAIKey)
		token := node.token(id)
		for range c.nodes {
			c.wantSentWith(c.do("GET", "/v/"+id+"/v1/models", token, nil), openAIKey)
		}
		node.stop()
		node.wantNoStart(nil, "does not open this vault")
		node.env = append(node.env, "KEYVALET_MASTER_KEY="+secondMasterKey)
		node.start()
	}
	check(one)
}

func TestClusterTakesOverALaptopsBroker(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2, "http://localhost")
	laptop := newBroker(t, c.up)
	laptop.env = append(laptop.env, "KEYVALET_MASTER_KEY="+firstMasterKey)
	check := fillVault(laptop.start())
	laptop.store("paid", "openai", openAIKey)
	laptop.operate("PUT", "/api/prices", object{"provider": "openai", "model": "flat", "input": 0, "output": 10}).wantStatus(200)
	c.up.handle(paidModel{output: 1000}.serve)
	a, cent := laptop.allow(inCents(3), "paid"), posting{"paid/chat", "/v1/chat/completions", flatChat(1000).body}
	a.post(cent).wantStatus(200)
	a.wantSpent("0.01")
	authority, log := laptop.do("GET", "/ca.pem", "", nil).body, laptop.cli("audit", "export")
	backup := filepath.Join(laptop.home, "keyvalet.bak")
	laptop.cli("backup", backup)
	laptop.stop()

	c.cli("restore", backup)
	a.broker = c.startTogether().broker
	a.post(cent).wantStatus(200)
	a.post(cent).wantStatus(200)
	a.wantSpent("0.03")
	a.refused(cent, 402, "budget_exceeded")
	equal(t, "the log goes on from the laptop's", strings.HasPrefix(c.cli("audit", "export"), log), true)
	c.up.handle(fakeStatusOnRequest)
	for _, node := range c.nodes {
		equal(t, "the CA", node.do("GET", "/ca.pem", "", nil).body, authority)
	}
	check(c.nodes[1])
}

// Caches are filled only from the database, so a token that causes no query adds no entry.
func TestClusterLooksNoMadeUpTokenUp(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1, "http://localhost", "--signin", "single")
	node := c.nodes[0]
	token := node.start().service()
	// A connection reports its counts when it ends. Nodes read the tables left out by the clock.
	scans := func(during func()) int {
		total := func() int {
			node.stop()
			eventually(t, "the node's connections have ended", func() bool {
				return len(c.numbers(`SELECT pid FROM pg_stat_activity WHERE application_name LIKE 'keyvalet%'`)) == 0
			})
			return c.numbers(`SELECT SUM(seq_scan + COALESCE(idx_scan, 0))::int FROM pg_stat_user_tables WHERE relname NOT IN ('changes', 'holds')`)[0]
		}
		before := total()
		node.start()
		during()
		return total() - before
	}
	const each = 200
	idle := scans(func() {})
	if used := scans(func() { node.do("GET", "/v/svc/", token, nil).wantStatus(200) }); used <= idle {
		t.Fatalf("the count misses a real token: %d scans, and %d without it", used, idle)
	}
	for name, send := range map[string]func(random string) answer{
		"proxy":   func(s string) answer { return node.do("GET", "/v/svc/", "avp_"+s, nil) },
		"person":  func(s string) answer { return node.do("GET", "/api/grants", "avu_"+s, nil) },
		"app":     func(s string) answer { return node.appChat("eyJhbGciOiJFUzI1NiJ9.eyJ9." + s) },
		"sign-in": func(s string) answer { return node.whoami("eyJhbGciOiJIUzI1NiJ9.eyJ9." + s) },
	} {
		more := scans(func() {
			for range each {
				if a := send(fmt.Sprintf("%x", sha256.Sum256([]byte(rand.Text())))); a.StatusCode != 429 {
					a.wantStatus(401)
				}
			}
		}) - idle
		if more > each/4 { // refusals are recorded in sum, and periodic jobs read too
			t.Errorf("%d made-up tokens of the kind %q caused %d scans", each, name, more)
		}
	}
}
