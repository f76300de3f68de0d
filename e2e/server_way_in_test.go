package e2e

import (
	"fmt"
	"io"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
)

// These tests are about what all protocols share. They use Redis, whose server starts fastest.

func TestADatabaseIsReachedThroughALoadBalancer(t *testing.T) {
	b, _ := startWithRedis(t)
	front := httptest.NewServer(httputil.NewSingleHostReverseProxy(must(url.Parse(b.url))))
	defer front.Close()
	b.env = append(b.env, "KEYVALET_TOKEN="+operatorToken)
	equal(t, "the reply", b.redisCLI("PING\n", "--server", front.URL, "-c", "cache"), "PONG\n")
}

func TestADatabaseIsReachedFromALockedNetwork(t *testing.T) {
	b, address := startWithRedis(t)
	if exec.Command("unshare", "--user", "--net", "true").Run() != nil {
		storetest.Missing(t, "a kernel with user namespaces")
	}
	o := b.try("", "run", "-q", "--lock-network", "-c", "cache", "--", "sh", "-c", `redis-cli --no-auth-warning -u "$REDIS_URL" PING; redis-cli -u redis://`+address+` PING`)
	equal(t, "the reply", o.stdout, "PONG\n")
	contains(t, o.stderr, "Connection refused")
}

func TestStatementsAwaitApprovalAndCountAgainstLimits(t *testing.T) {
	b, _ := startWithRedis(t)
	c := b.connectServer("-c", "cache", "--ask-if", "writes", "--max-requests", "7")
	asked := func(n int) string {
		eventually(t, "the command awaits approval", func() bool { return len(b.audit("access.ask")) == n })
		return b.audit("access.ask")[n-1].Get("detail.accessRequest").Str
	}
	r := dialRedis(t, c.Host)
	r.pipeline("AUTH "+c.token+"\nGET a\nSET a shown\nSET a refused\nGET a\n", "+OK", "$-1")
	contains(t, b.cli("grant", "show", asked(1)), "SET a shown")
	b.cli("grant", "approve", asked(1), "--once")
	b.cli("grant", "deny", asked(2))
	r.pipeline("", "+OK", "-NOPERM keyvalet: the owner refused", "$5", "shown")

	// A command whose client has left is withdrawn, so that a late approval runs nothing.
	leaving := dialRedis(t, c.Host)
	leaving.pipeline("AUTH "+c.token+"\nDEL a\n", "+OK")
	id := asked(3)
	must(0, leaving.Close())
	eventually(t, "the request is withdrawn", func() bool { return b.operate("GET", "/api/grants/"+id, nil).get("status").Str != "pending" })

	r.pipeline("EXISTS a\nEXISTS a\nEXISTS a\n", ":1", ":1", "-ERR keyvalet: the grant allows 7 requests")
	statement := b.statements("redis")[0]
	why := b.cli("why", statement.Get("requestId").Str)
	contains(t, why, "Allowed by redis/write", "GET a", statement.Get("connection").Str)
	lacks(t, why, "under way")
	contains(t, b.cli("learn", c.grantID), "capability = ['redis/write']")
}

func TestUnderAskEachStatementAwaitsApproval(t *testing.T) {
	b, _ := startWithRedis(t)
	c := b.connectServer("--ask", "redis/write")
	r := dialRedis(t, c.Host)
	r.pipeline("AUTH "+c.token+"\nINCR a\nINCR a\n", "+OK")
	eventually(t, "the command awaits approval", func() bool { return len(b.audit("access.ask")) == 1 })
	b.cli("grant", "approve", b.audit("access.ask")[0].Get("detail.accessRequest").Str, "--ttl", "1h")
	r.pipeline("", ":1", ":2")
}

func TestADatabasesSecretNeverGoesOutOverHTTP(t *testing.T) {
	b, address := startWithRedis(t, "--allow-upstream", "http://127.0.0.1:1")
	token := b.token("cache")
	b.do("GET", "/v/cache/", token, nil).wantError(403, "policy_violation")
	b.envelope(token, "redis/write", object{"method": "GET", "path": "/"}).wantError(403, "policy_violation")
	b.operate("POST", "/aivault/capabilities", object{"id": "redis/http", "allow": object{"hosts": []string{address}, "methods": []string{"GET"}, "pathPrefixes": []string{"/"}}}).wantStatus(201)
	if got := b.do("GET", "/v/cache/", b.token("redis/http"), nil); got.StatusCode < 400 || got.Header.Get("Keyvalet-Error") == "" {
		t.Errorf("a custom capability got %d: %s", got.StatusCode, got.body)
	}
	b.operate("PATCH", "/aivault/credentials/cache", object{"hosts": []string{"other.example.com"}}).wantError(400, "invalid_request")
	b.up.sawNothing(t)

	// The token of another grant opens no connection to it.
	b.store("openai", "openai", openAIKey)
	_, resp, _ := b.dialSocket("/aivault/connections/cache", b.token("openai"))
	equal(t, "status", resp.StatusCode, 403)
	contains(t, string(must(io.ReadAll(resp.Body))), "does not grant a database")
}

func TestAProviderOfOnesOwnMayKeepAServersName(t *testing.T) {
	b := start(t)
	token := b.custom("redis", object{"type": "header", "headerName": "Authorization", "valueTemplate": "Bearer {{secret}}"}, "a-rest-token-0123456789")
	b.do("GET", "/v/redis/get/a", token, nil).wantStatus(200)
	lacks(t, b.cli("run", "-c", "redis", "--", "env"), "REDIS_URL")
}

func TestAPersonsDatabaseNeedsTheOperatorsException(t *testing.T) {
	t.Parallel()
	allowed, other := storetest.NewRedis(t).URL, storetest.NewRedis(t).URL
	b := newBroker(t, newUpstream(t), "--allow-upstream", allowed, "--allow-upstream", strings.Replace(other, "redis", "http", 1)).start()
	person := consolePerson(b, "ann@example.com", "REQUESTER")
	for id, secret := range map[string]string{"allowed": allowed, "other": other} {
		b.do("POST", "/aivault/credentials", person, object{"id": id, "secret": secret}).wantStatus(201)
	}
	equal(t, "the allowed one works", b.do("POST", "/aivault/credentials/allowed/test", person, nil).wantStatus(200).get("ok").Bool(), true)
	contains(t, b.do("POST", "/aivault/credentials/other/test", person, nil).wantError(403, "policy_violation").body, "--allow-upstream "+other)
	b.do("POST", "/aivault/credentials", person, object{"id": "files", "secret": "postgres://a:b@h.example.com/c?sslrootcert=/etc/ca.pem"}).wantError(403, "policy_violation")
}

func TestRedisTLSFollowsTheURL(t *testing.T) {
	b := start(t)
	cert, port := ca.issue("cache.example.com"), storetest.Port(t)
	storetest.NewRedis(t, "--tls-port", fmt.Sprint(port), "--tls-auth-clients", "no", "--tls-cert-file", b.write("redis.crt", certPEM(cert)), "--tls-key-file", b.write("redis.key", keyPEM(cert)))
	for i, c := range []struct {
		url   string
		works bool
	}{
		{"rediss://127.0.0.1:%d", true},
		{"rediss://localhost:%d", false}, // The certificate is for another name.
		{"rediss://localhost:%d?ssl_cert_reqs=none", true},
		{"redis://127.0.0.1:%d", false},
	} {
		id := fmt.Sprint("cache", i)
		b.cli("credential", "create", id, "--secret", fmt.Sprintf(c.url, port))
		equal(t, c.url+" works", b.try("", "credential", "test", id).status == 0, c.works)
	}
}

func TestEachOfSeveralDatabasesHasItsVariable(t *testing.T) {
	b := start(t)
	b.env = append(b.env, "DATABASE_URL=postgres://inherited:secret@h/d", "PGPASSWORD=inherited")
	b.cli("credential", "create", "shop", "--secret", "postgresql+psycopg://app:secret@db.example.com/shop?sslmode=require&schema=public")
	b.cli("credential", "create", "old-shop", "--secret", "mysql://app:secret@db.example.com/shop")
	lone := b.cli("run", "-c", "shop", "--", "env")
	contains(t, lone, "\nDATABASE_URL=postgresql+psycopg://app:avp_", "/shop?schema=public&sslmode=disable\n", "PGHOST=127.0.0.1", "PGPASSWORD=avp_")
	both := b.cli("run", "-c", "shop", "old-shop", "--", "env")
	contains(t, both, "DATABASE_URL_SHOP=postgresql", "DATABASE_URL_OLD_SHOP=mysql://", "MYSQL_PWD=avp_")
	lacks(t, lone+both, "inherited", "secret@", "db.example.com")
	lacks(t, both, "DATABASE_URL=")
	contains(t, b.try("", "token", "mint", "-c", "postgres/read").stderr, "--make-reader")
}

func TestTheConsoleAddsAndTestsADatabase(t *testing.T) {
	b := start(t)
	address := storetest.NewRedis(t).URL
	tab := openConsole(b, operatorToken)
	tab.visit("/console/credentials/new")
	tab.sees("Databases and SSH")
	tab.visit("/console/credentials/new/redis")
	tab.fill(`input[name=secret]`, "mysql://app:secret@db.example.com")
	tab.click("button.primary")
	tab.sees("the URL is for mysql")
	tab.fits("database-refused")
	tab.fill(`input[name=secret]`, address)
	tab.click("button.primary")
	tab.sees("Stored redis")
	tab.click(`form[action="/console/credentials/test"] button`)
	tab.sees("the log-in works")
	tab.fits("database-tested")
	b.redisCLI("SET <b>key</b> 1\nCONFIG GET x\n", "-c", "redis")
	tab.visit("/console/audit")
	tab.sees("SET <b>key</b> ?")
	tab.fits("database-audit")
}

func TestDoctorAndBackupsKnowDatabases(t *testing.T) {
	b, address := startWithRedis(t)
	b.cli("credential", "create", "shop", "--secret", "postgres://app:secret@"+address+"/shop?sslrootcert="+b.home+"/missing.pem")
	contains(t, b.try("", "doctor").stdout, "redis cache", address+" listens", "postgres shop", "root certificate")
	equal(t, "storing a reader", b.try("reader:its-password\r\n", "credential", "update", "shop", "--reader-stdin").status, 0)
	b.cli("credential", "update", "cache", "--deny-if", `redis.command == "DEL"`)

	b.cli("backup", b.home+"/backup")
	b.stop()
	must(0, os.Remove(b.dir+"/keyvalet.db"))
	b.cli("restore", b.home+"/backup")
	b.start()
	contains(t, b.redisCLI("PING\nDEL a\n", "-c", "cache"), "PONG", "a rule of the credential")
	equal(t, "the reader", b.operate("GET", "/aivault/credentials/shop", nil).get("reader").Str, "reader")

	// The reader's password does not follow the URL to another server.
	moved := b.operate("PATCH", "/aivault/credentials/shop", object{"secret": "postgres://app:guess@other.example.com/shop"}).wantStatus(200)
	equal(t, "the reader is still there", moved.get("reader").Exists(), false)
}
