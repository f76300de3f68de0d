package e2e

import (
	"fmt"
	"io"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"
)

func TestClusterSharesTokensAndLimits(t *testing.T) {
	c := startCluster(t)
	c.sellModels(paidModel{input: 9, output: 1000}).service()
	for range 10 { // minted on one node, used on the other
		c.allow(nil).post(flatChat(1000)).wantStatus(200)
	}
	capped := c.allow(object{"maxRequests": 5})
	equal(t, "calls under a cap", tally(capped.together(20, flatChat(1000))), "map[200:5 402:15]")

	gate, a := make(chan struct{}), c.allow(inCents(100))
	c.up.handle(paidModel{input: 9, output: 30_000, gate: gate}.serve)
	statuses := a.together(20, flatChat(30_000))
	for range 17 {
		equal(t, "status beside three calls", <-statuses, 429)
	}
	close(gate)
	equal(t, "the other statuses", tally(statuses), "map[200:3]")
	a.wantSpent("0.9")
	for range c.nodes {
		a.refused(flatChat(10_001), 402, "budget_exceeded")
	}

	token, grantID := c.mint(object{"capabilities": []string{"svc"}})
	c.up.handle(sendAndHang)
	stream := c.nodes[1].open(c.request("GET", "/v/svc/", token, nil))
	c.nodes[0].operate("POST", "/api/grants/"+grantID+"/revoke", nil).wantStatus(200)
	_, err := io.ReadAll(stream.Body)
	equal(t, "the end of a stream on the other node", err, io.ErrUnexpectedEOF)
	contains(t, c.resultLine(stream), "revoked")
}

func TestClusterLogsInToAProviderAndRefreshesOnce(t *testing.T) {
	c := startCluster(t)
	p := fakeOAuth(c.broker)
	p.grant = func(url.Values) string { return "" }
	p.before = func(http.ResponseWriter) bool { time.Sleep(200 * time.Millisecond); return false }
	auth := object{"type": "oauth2", "tokenEndpoint": oauthTokenURL, "authorizationEndpoint": "https://auth.example.com/authorize"}
	begun := c.operate("POST", "/api/logins", object{"id": "svc", "auth": auth, "hosts": []string{"svc.example.com"}, "secret": oauthSecret(), "redirectUri": "http://127.0.0.1:1/"})
	finish := func() answer {
		state := must(url.Parse(begun.get("url").Str)).Query().Get("state")
		return c.operate("POST", "/api/logins/"+begun.get("loginId").Str+"/finish", object{"code": "the-code", "state": state})
	}
	finish().wantStatus(200)
	finish().wantStatus(404)
	c.allowGet("svc/get", "svc.example.com", "/").wantStatus(201)
	token := c.token("svc/get")
	for round := 1; round <= 2; round++ { // with the log-in's token, then with a refused one
		equal(t, "calls", c.atOnce(20, func() *http.Request { return c.request("GET", "/v/svc/", token, nil) }), "map[200:20]")
		equal(t, "requests for a token", len(p.requests()), round)
		p.revokeAccess()
	}
}

// atOnce spreads n requests over the nodes, and counts their statuses.
func (c *cluster) atOnce(n int, build func() *http.Request) string {
	statuses, counts := make(chan int), map[int]int{}
	for range n {
		go func() { statuses <- statusOf(c.client, build()) }()
	}
	for range n {
		counts[<-statuses]++
	}
	return fmt.Sprint(counts)
}

func TestClusterTakesEachProofOfAnAppOnce(t *testing.T) {
	c := startCluster(t)
	prove := dpopProver(c.sellModels(paidModel{input: 12, output: 1000}))
	a := c.appAsks(nil, "DPoP", prove("ES256", "POST", "/grant-requests", "")).approved()
	token := a.newToken("DPoP", prove("ES256", "POST", "/tokens", ""))
	for range 3 {
		proof := prove("ES256", "POST", "/proxy/chat", token)
		equal(t, "calls with one proof", c.atOnce(6, func() *http.Request {
			return c.request("POST", "/proxy/chat", "", appHello, "Authorization", "DPoP "+token, "DPoP", proof)
		}), "map[200:1 401:5]")
	}
	for range c.nodes {
		equal(t, "the token's grant", c.publishedClaims(token).Get("grantId").Str, a.id)
	}
}

func TestClusterServesAnyStepOfAFlow(t *testing.T) {
	c := startCluster(t, "--signin", "single", "--signin-client", "xai=client-xai", "--signin-header", "xai=X-Operator: xai", "--signin-scope", "xai=operator:scope")
	c.store("openai", "openai", openAIKey)
	one, other := c.nodes[0], c.nodes[1]

	c.subtest("console", func(t *testing.T, b *broker) {
		post := func(path, form, cookie string) answer { return b.postForm(path, form, "Cookie", cookie) }
		_, secret, _ := strings.Cut(consoleLink(b, operatorToken), "#")
		in := post("/login/link", "secret="+secret, "").wantStatus(200)
		cookie, _, _ := strings.Cut(in.Header.Get("Set-Cookie"), ";")
		pair := "pair=" + regexp.MustCompile(`data-pair="(\w+)"`).FindStringSubmatch(in.body)[1]
		enable := func() answer { return post("/console/credentials/switch", "id=openai&to=enabled&"+pair, cookie) }
		for range c.nodes {
			post("/login/link", "secret="+secret, "").wantStatus(401)
		}
		enable().wantStatus(200)
		enable().wantStatus(200)
		post("/console/logout", pair, cookie).wantStatus(303)
		eventually(t, "both nodes know of the log-out", func() bool {
			first, second := enable(), enable()
			return first.StatusCode == 401 && second.StatusCode == 401
		})
	})
	c.subtest("access request", func(t *testing.T, b *broker) {
		token := b.token("openai/models")
		b.listFiles(token).wantStatus(403)
		id := b.askForFiles(token)
		b.operate("POST", "/api/access-requests/"+id+"/approve", nil).wantStatus(200)
		equal(t, "status", b.askStatus(token, id), "approved")
		b.listFiles(token).wantStatus(200)
		b.listFiles(token).wantStatus(200)
	})
	c.subtest("one-time share", func(t *testing.T, b *broker) {
		l := staffed(b)
		request, claimed := l.leased(l.secret("LOW", authorityOf("APPROVER", l.cat)))
		route, key := shareParts(l.issued(request, claimed, "shareUrl"))
		equal(t, "opens at once", c.atOnce(6, func() *http.Request { return b.request("POST", route, "", object{"key": key}) }), "map[200:1 410:5]")
	})

	asking := strings.TrimSpace(one.cli("token", "mint", "-c", "openai", "--ask", "openai/files"))
	allowed, denied := other.holdUpload(asking, "1"), other.holdUpload(asking, "2")
	one.cli("grant", "approve", allowed.id, "--once")
	allowed.answer().wantStatus(200)
	one.cli("grant", "deny", denied.id)
	denied.answer().wantError(403, "policy_violation")

	direct := *other
	direct.url = "http://" + other.address
	direct.proxied(c.token("openai"), one.ownRoots(), false).get("https://api.openai.com/v1/models").wantStatus(200)
	equal(t, "the CA", one.do("GET", "/ca.pem", "", nil).body, other.do("GET", "/ca.pem", "", nil).body)

	c.subtest("sign-in", func(t *testing.T, b *broker) {
		b.listingModels()
		jwt := b.signIn("openai", openAIKey)
		b.whoami(jwt).wantStatus(200)
		b.whoami(jwt).wantStatus(200)
		d := &deviceRig{broker: b, vendor: newVendorFake("xai")}
		b.up.handle(d.vendor.serve)
		jwt = d.stale()
		for _, reply := range d.atOnce(6, "POST", "/v1/chat/completions", jwt, d.question()) {
			equal(t, "reply", reply.Get("choices.0.message.content").Str, fakeReply)
		}
		equal(t, "refreshes", d.vendor.count("refresh"), 1)
	})
}
