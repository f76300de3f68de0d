package storetest

import (
	"fmt"
	"net"
	"os/exec"
	"strconv"
	"testing"
	"time"
)

// Redis is a server on loopback for one test alone. It keeps its port, and none of its data, across Stop and Start.
type Redis struct {
	URL     string
	t       testing.TB
	port    string
	flags   []string
	process *exec.Cmd
}

// NewRedis starts a server with the given flags of redis-server.
func NewRedis(t testing.TB, flags ...string) *Redis {
	t.Helper()
	if _, err := exec.LookPath("redis-server"); err != nil {
		Missing(t, "Redis")
	}
	r := &Redis{t: t, port: strconv.Itoa(Port(t)), flags: flags}
	r.URL = fmt.Sprintf("redis://127.0.0.1:%s", r.port)
	t.Cleanup(r.Stop)
	r.Start()
	return r
}

// Start returns once the server listens.
func (r *Redis) Start() {
	r.t.Helper()
	r.process = exec.CommandContext(r.t.Context(), "redis-server", append([]string{"--bind", "127.0.0.1", "--port", r.port, "--save", "", "--dir", r.t.TempDir()}, r.flags...)...)
	if err := r.process.Start(); err != nil {
		r.t.Fatal(err)
	}
	for deadline := time.Now().Add(30 * time.Second); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		if conn, err := new(net.Dialer).DialContext(r.t.Context(), "tcp", "127.0.0.1:"+r.port); err == nil {
			_ = conn.Close()
			return
		}
	}
	r.t.Fatal("Redis did not start")
}

// Stop kills the server.
func (r *Redis) Stop() {
	if r.process != nil && r.process.Process != nil {
		_ = r.process.Process.Kill()
		_ = r.process.Wait()
	}
}
