package e2e

import (
	"context"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
)

// cluster is several nodes on one PostgreSQL. All go by the public URL, and a node's client reaches that node alone.
// The cluster's own client sends each request to the next node.
type cluster struct {
	*broker
	nodes    []*broker
	postgres storetest.PostgresServer
}

// newCluster prepares nodes without starting them.
func newCluster(t *testing.T, size int, publicURL string, flags ...string) *cluster {
	c, up := &cluster{postgres: storetest.NewPostgres(t)}, newUpstream(t)
	var addresses []string
	for range size {
		node := newBroker(t, up, append([]string{"--public-url", publicURL}, flags...)...)
		node.env = append(node.env, "KEYVALET_MASTER_KEY="+firstMasterKey, "KEYVALET_DATABASE_URL="+c.postgres.URL)
		node.client = clientOf(node.client, node.address)
		c.nodes, addresses = append(c.nodes, node), append(addresses, node.address)
	}
	c.broker = new(*c.nodes[0])
	c.url, c.client = publicURL, clientOf(c.client, addresses...)
	return c
}

// startCluster returns two running nodes, in a parallel test.
func startCluster(t *testing.T, flags ...string) *cluster {
	t.Parallel()
	return newCluster(t, 2, "http://localhost", flags...).startTogether()
}

// clientOf copies a client, and has it send each request to the next address, whatever the URL says.
func clientOf(client *http.Client, addresses ...string) *http.Client {
	var turn atomic.Int64
	dial := func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, addresses[int(turn.Add(1))%len(addresses)])
	}
	copied := *client
	copied.Transport = &http.Transport{DisableCompression: true, DisableKeepAlives: true, DialContext: dial, DialTLSContext: dial}
	return &copied
}

func (c *cluster) startTogether() *cluster {
	var all sync.WaitGroup
	for _, node := range c.nodes {
		all.Go(func() { node.start() })
	}
	all.Wait()
	if c.t.Failed() {
		c.t.FailNow()
	}
	return c
}

// numbers runs a query of one column on a connection of its own.
func (c *cluster) numbers(query string) []int {
	conn := must(pgx.Connect(c.t.Context(), c.postgres.URL))
	defer conn.Close(c.t.Context())
	return must(pgx.CollectRows(must(conn.Query(c.t.Context(), query)), pgx.RowTo[int]))
}

// freezePostgres stops the processes of the cluster's server, which keep their connections open.
func (c *cluster) freezePostgres() (thaw func()) {
	processes := c.numbers(`SELECT split_part(pg_read_file('postmaster.pid'), E'\n', 1)::int
		UNION ALL SELECT pid FROM pg_stat_activity WHERE pid <> pg_backend_pid()`)
	send := func(sig syscall.Signal) {
		for _, pid := range processes {
			_ = syscall.Kill(pid, sig) // a connection may have ended
		}
	}
	send(syscall.SIGSTOP)
	thaw = sync.OnceFunc(func() { send(syscall.SIGCONT) })
	c.t.Cleanup(thaw)
	return thaw
}

// balancer is nginx, with the example's configuration but for its addresses and files.
type balancer struct {
	*broker
	config  string
	process *exec.Cmd
}

func (c *cluster) behindNginx() balancer {
	program, err := exec.LookPath("nginx")
	if err != nil {
		storetest.Missing(c.t, "nginx")
	}
	n, certificate := balancer{broker: new(*c.broker)}, ca.issue("localhost")
	n.client = newBroker(c.t, c.up).client
	n.client.Transport.(*http.Transport).DisableKeepAlives = true // a reload closes idle connections
	n.config = strings.NewReplacer(
		"10.0.0.11:19790", c.nodes[0].address, "10.0.0.12:19790", c.nodes[1].address, "10.0.0.13:19790", c.nodes[2].address,
		"listen 443", "listen "+strings.TrimPrefix(c.url, "https://"),
		"/etc/keyvalet/tls.crt", n.write("tls.crt", certPEM(certificate)), "/etc/keyvalet/tls.key", n.write("tls.key", keyPEM(certificate)),
	).Replace(string(must(os.ReadFile("../examples/cluster/nginx.conf"))))
	n.write("keyvalet.conf", n.config)
	n.process = exec.Command(program, "-p", n.home, "-c", n.write("nginx.conf", `daemon off; pid nginx.pid; error_log nginx.log notice; events {}
		http { access_log off; client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp; include keyvalet.conf; }`))
	n.process.Stderr = c.t.Output()
	if err := n.process.Start(); err != nil {
		c.t.Fatal(err)
	}
	c.t.Cleanup(func() { _, _ = n.process.Process.Signal(syscall.SIGTERM), n.process.Wait() })
	eventually(c.t, "nginx has started", func() bool { return n.logged("start worker process ") > 0 })
	return n
}

func (n balancer) logged(text string) int {
	log, _ := os.ReadFile(filepath.Join(n.home, "nginx.log"))
	return strings.Count(string(log), text)
}

// without marks one node as down and all others as up, and waits until the old worker has finished its calls.
func (n balancer) without(address string) {
	const exited = "exited with code 0"
	before := n.logged(exited)
	n.write("keyvalet.conf", strings.Replace(n.config, "server "+address+" ", "server "+address+" down ", 1))
	equal(n.t, "reloading nginx", n.process.Process.Signal(syscall.SIGHUP), nil)
	eventually(n.t, "nginx has reloaded", func() bool { return n.logged(exited) > before })
}
