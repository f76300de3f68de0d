package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// database is a PostgreSQL with pgbench's tables, and a PgBouncer in front of it.
type database struct {
	dir, programs   string
	server, bouncer *process
}

func databaseURL(address string) string {
	return "postgres://bench@" + address + "/postgres?sslmode=disable"
}

const bouncerConfig = `[databases]
postgres = host=127.0.0.1 port=%s user=bench
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %s
unix_socket_dir =
auth_type = any
pool_mode = session
log_connections = 0
log_disconnections = 0
`

// start starts both servers. The database must be closed even if start fails.
func (db *database) start(ctx context.Context) (err error) {
	found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb")
	bouncer, err := exec.LookPath("pgbouncer")
	if err != nil {
		bouncer, err = exec.LookPath("/usr/sbin/pgbouncer")
	}
	if err != nil || found == nil {
		return errors.New("-postgres needs Debian's packages postgresql and pgbouncer")
	}
	db.programs = filepath.Dir(found[0])
	// The scratch folder is closed to the account under which the servers run.
	if db.dir, err = os.MkdirTemp("", "keyvalet-bench-pg"); err != nil {
		return err
	}
	serverPort, bouncerPort, err := twoFreePorts(ctx)
	if err != nil {
		return err
	}
	config, data := filepath.Join(db.dir, "pgbouncer.ini"), filepath.Join(db.dir, "data")
	if err := os.WriteFile(config, fmt.Appendf(nil, bouncerConfig, serverPort, bouncerPort), 0o600); err != nil {
		return err
	}
	// Neither server runs as root.
	var as []string
	if os.Geteuid() == 0 {
		as = []string{"setpriv", "--reuid=postgres", "--regid=postgres", "--clear-groups"}
		if err := db.run(ctx, "chown", "-R", "postgres", db.dir); err != nil {
			return err
		}
	}
	if err := db.run(ctx, slices.Concat(as, []string{found[0], "-D", data, "--no-sync", "-A", "trust", "-U", "bench", "--no-locale"})...); err != nil {
		return err
	}
	once := func(said, port string) func(string) string {
		return func(log string) string {
			if !strings.Contains(log, said) {
				return ""
			}
			return "127.0.0.1:" + port
		}
	}
	server := []string{filepath.Join(db.programs, "postgres"), "-D", data, "-F", "-h", "127.0.0.1", "-p", serverPort, "-k", "", "-N", strconv.Itoa(idleConnections + 100)}
	if db.server, err = launch(ctx, "postgres", db.dir, slices.Concat(as, server), nil, once("ready to accept connections", serverPort)); err != nil {
		return err
	}
	if db.bouncer, err = launch(ctx, "pgbouncer", db.dir, slices.Concat(as, []string{bouncer, config}), nil, once("process up", bouncerPort)); err != nil {
		return err
	}
	return db.run(ctx, filepath.Join(db.programs, "pgbench"), "-i", "-q", databaseURL(db.server.address))
}

func (db *database) run(ctx context.Context, command ...string) error {
	cmd := exec.CommandContext(ctx, command[0], command[1:]...)
	cmd.Dir = db.dir
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", strings.Join(command, " "), err, out)
	}
	return nil
}

func twoFreePorts(ctx context.Context) (first, second string, _ error) {
	var ports []string
	for range 2 {
		l, err := new(net.ListenConfig).Listen(ctx, "tcp", anyPort)
		if err != nil {
			return "", "", err
		}
		defer l.Close()
		ports = append(ports, strconv.Itoa(l.Addr().(*net.TCPAddr).Port))
	}
	return ports[0], ports[1], nil
}

func (db *database) close() {
	db.bouncer.stop()
	db.server.stop()
	_ = os.RemoveAll(db.dir)
}
