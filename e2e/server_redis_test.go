package e2e

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
)

const redisPassword = "real/p@ss-0123456789"

// startWithRedis returns a broker with the credential "cache", for database 2 of a server whose default account needs no password and may do anything.
func startWithRedis(t *testing.T, flags ...string) (b *broker, address string) {
	b = start(t, flags...)
	address = strings.TrimPrefix(storetest.NewRedis(t, "--user", "app", "on", ">"+redisPassword, "~*", "&*", "+@all").URL, "redis://")
	b.cli("credential", "create", "cache", "--secret", "redis://app:real%2Fp%40ss-0123456789@"+address+"/2")
	return b, address
}

// redisCLI feeds commands to redis-cli under `keyvalet run`, and returns what it prints.
func (b *broker) redisCLI(commands string, flags ...string) string {
	b.t.Helper()
	o := b.try(commands, append(append([]string{"run", "-q"}, flags...), "--", "sh", "-c", `redis-cli --no-auth-warning -u "$REDIS_URL"`)...)
	return o.stdout + o.stderr
}

// rawRedis is a connection on which a test writes inline commands, and sees the replies' own bytes.
type rawRedis struct {
	net.Conn
	t     *testing.T
	lines *bufio.Reader
}

func dialRedis(t *testing.T, address string) rawRedis {
	conn := must(new(net.Dialer).DialContext(t.Context(), "tcp", address))
	t.Cleanup(func() { _ = conn.Close() })
	must(0, conn.SetDeadline(time.Now().Add(time.Minute)))
	return rawRedis{conn, t, bufio.NewReader(conn)}
}

// pipeline sends all the commands at once, and checks how each line of the replies begins.
func (r rawRedis) pipeline(commands string, replies ...string) {
	r.t.Helper()
	must(io.WriteString(r, commands))
	for _, want := range replies {
		if got, err := r.lines.ReadString('\n'); !strings.HasPrefix(got, want) {
			r.t.Fatalf("after %q: got %q (%v), want %q", commands, got, err, want)
		}
	}
}

func TestRedisWithoutThePassword(t *testing.T) {
	b, address := startWithRedis(t)
	contains(t, b.cli("credential", "test", "cache"), "works")
	equal(t, "replies", b.redisCLI("SET greeting 'a private value'\nGET greeting\nEVAL 'return 7' 0\n", "-c", "redis/write"), "OK\na private value\n7\n")
	dialRedis(t, address).pipeline("SELECT 2\nEXISTS greeting\n", "+OK", ":1")

	read := b.redisCLI("GET greeting\nDEL greeting\nEVAL_RO 'return 1' 0\n", "-c", "redis/read")
	contains(t, read, "a private value", "NOPERM keyvalet: redis/read does not have DEL", "redis/read does not have EVAL_RO", "keyvalet why ")
	for _, command := range []string{"CONFIG GET requirepass", "ACL LIST", "DEBUG SLEEP 0", "MIGRATE h 1 k 0 1", "REPLICAOF NO ONE", "SYNC", "MODULE LIST", "MONITOR", "SELECT 0", "FLUSHALL", "COPY a b DB 1"} {
		contains(t, b.redisCLI(command+"\n", "-c", "cache"), "keyvalet: ")
	}
	dialRedis(t, address).pipeline("SELECT 2\nEXISTS greeting\n", "+OK", ":1")

	var recorded []string
	for _, line := range b.statements("redis") {
		recorded = append(recorded, line.Get("decision").Str+" "+line.Get("statement").Str)
	}
	contains(t, strings.Join(recorded, "\n"), "allowed SET greeting ?", "allowed GET greeting", "refused DEL greeting")
	b.wantNowhere(t, redisPassword, "a private value")
	lacks(t, b.cli("run", "-c", "cache", "--", "env")+b.cli("credential", "show", "cache", "--json"), "0123456789")
}

func TestRedisKeepsItsOrderAndItsAccount(t *testing.T) {
	b, _ := startWithRedis(t)
	c := b.connectServer("-c", "cache", "--deny-if", `redis.keys.exists(k, k.startsWith("admin:"))`)
	dialRedis(t, c.Host).pipeline("GET a\nHELLO 3\nAUTH wrong\n", "-NOAUTH", "-NOAUTH", "-WRONGPASS")

	r := dialRedis(t, c.Host)
	r.pipeline("AUTH anyone "+c.token+"\nSET a 1\nMGET a admin:x\nINCR a\n", "+OK", "+OK", "-NOPERM keyvalet: a rule", ":2")
	// A transaction with a refused command is discarded whole.
	r.pipeline("MULTI\nINCR a\nSET admin:x 1\nEXEC\nINCR a\n", "+OK", "+QUEUED", "-NOPERM", "-EXECABORT", ":3")
	r.pipeline("AUTH default x\nHELLO 2 AUTH default x\nRESET\nINCR a\nCLIENT INFO\n", "-WRONGPASS", "-WRONGPASS", "+RESET", ":4", "$")
	contains(t, must(r.lines.ReadString('\n')), "user=app", "db=2")

	resp3 := dialRedis(t, c.Host)
	resp3.pipeline("HELLO 3 AUTH default "+c.token+" SETNAME me\nGET none\n", "%7")
	for line := ""; line != "_\r\n"; {
		line = must(resp3.lines.ReadString('\n'))
	}
	resp3.pipeline("SUBSCRIBE news\nCONFIG GET x\n", ">3", "$9", "subscribe", "$4", "news", ":1", "-NOPERM")
	r.pipeline("PUBLISH news hi\n", "\r\n", ":1")
	resp3.pipeline("", ">3", "$7", "message", "$4", "news", "$2", "hi")

	// Far more refusals than may wait at once keep their places too.
	var replies []string
	for i := range 300 {
		replies = append(replies, "-NOPERM", fmt.Sprint(":", i+1))
	}
	r.pipeline(strings.Repeat("GET admin:x\nINCR n\n", 300), replies...)
	r.pipeline("*2\r\n$3\r\nGET\r\n$99999999999\r\n", "-ERR keyvalet: the command has more than")
}

func TestRevokingClosesABlockedRedisConnection(t *testing.T) {
	b, address := startWithRedis(t)
	c := b.connectServer("-c", "cache")
	r := dialRedis(t, c.Host)
	r.pipeline("AUTH "+c.token+"\nPING\nBLPOP queue 0\n", "+OK", "+PONG")
	clients := func() string {
		return string(must(exec.Command("redis-cli", "-u", "redis://"+address, "CLIENT", "LIST").Output()))
	}
	eventually(t, "the command blocks", func() bool { return strings.Contains(clients(), "cmd=blpop") })
	b.cli("grant", "revoke", c.grantID)
	must(io.ReadAll(r.lines))
	eventually(t, "the server's connection is closed", func() bool { return !strings.Contains(clients(), "user=app") })
	eventually(t, "the end is on record", func() bool { return strings.Contains(b.cli("audit", "tail"), "revoked") })
}

// runNode runs a script that uses the database drivers under `keyvalet run`, and returns what it prints.
func (b *broker) runNode(script string, flags ...string) string {
	b.t.Helper()
	modules := must(filepath.Abs("testdata/databases/node_modules"))
	if found, _ := filepath.Glob(modules); found == nil {
		storetest.Missing(b.t, "e2e/testdata/databases/node_modules")
	}
	return b.cli(append(append([]string{"run", "-q"}, flags...), "--", "env", "NODE_PATH="+modules, "node", "-e", script)...)
}

func TestIORedis(t *testing.T) {
	b, _ := startWithRedis(t)
	equal(t, "what the program saw", b.runNode(`
		const Redis = require("ioredis");
		(async () => {
			const one = new Redis(process.env.REDIS_URL), other = new Redis(process.env.REDIS_URL);
			const large = Buffer.alloc(3 << 20, "-ERR\r\n$5\r\n");
			await one.set("large", large);
			const blocked = other.blpop("queue", 0);
			const results = await one.multi().incr("n").rpush("queue", "job").exec();
			const refused = await one.config("GET", "*").catch(e => e.message.split(" ")[0]);
			console.log(large.equals(await one.getBuffer("large")), results[0][1], (await blocked)[1], refused);
			await Promise.all([one.quit(), other.quit()]);
		})()`, "-c", "cache"), "true 1 job NOPERM\n")
}
