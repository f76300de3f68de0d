package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/tidwall/gjson"
)

// The -postgres mode measures a database behind `keyvalet connect`, against the same database behind PgBouncer.

const (
	pgbenchClients  = 16
	idleConnections = 500
)

func benchPostgres(ctx context.Context, r *rig, o options) error {
	db := &database{}
	defer db.close()
	if err := db.start(ctx); err != nil {
		return err
	}
	if _, err := r.broker.post(ctx, "/aivault/credentials", object{"id": "db", "secret": databaseURL(db.server.address)}); err != nil {
		return err
	}
	if err := compareSelects(ctx, r, db, o); err != nil {
		return err
	}
	fmt.Printf("\n| Memory added | Broker | keyvalet connect |\n|---|--:|--:|\n")
	for _, load := range []struct {
		name, unit string
		divisor    float64
		run        func(context.Context, string, int64) (func(), error)
	}{
		{fmt.Sprintf("COPY of %d MiB in and out, at the peak", o.mebibytes), "MiB", mebibyte, copyBothWays},
		{fmt.Sprintf("Each of %d idle connections", idleConnections), "KiB", idleConnections << 10, openIdle},
	} {
		broker, carrier, err := memoryAdded(ctx, r, func(url string) (func(), error) { return load.run(ctx, url, o.mebibytes*mebibyte) })
		if err != nil {
			return err
		}
		fmt.Printf("| %s | %.1f %s | %.1f %[3]s |\n", load.name, float64(broker)/load.divisor, load.unit, float64(carrier)/load.divisor)
	}
	return nil
}

// connect starts `keyvalet connect`. The address of the process is its URL.
func (b *broker) connect(ctx context.Context) (*process, error) {
	command := []string{b.binary, "connect", "--data-dir", filepath.Join(b.dir, "sqlite"), "-c", "postgres/write"}
	return launch(ctx, "connect", b.dir, command, []string{"KEYVALET_MASTER_KEY=" + masterKey}, func(log string) string {
		first, _, isWhole := strings.Cut(log, "\n")
		if _, err := url.Parse(first); err != nil || !isWhole {
			return ""
		}
		return first
	})
}

var pgbenchResult = regexp.MustCompile(`(?s)actually processed: (\d+).*tps = ([\d.]+)`)

// selects runs `pgbench -S`, and returns how many transactions it made, and how many in a second.
func (db *database) selects(ctx context.Context, url string, duration time.Duration) (count int, rate float64, _ error) {
	seconds := strconv.Itoa(max(1, int(duration.Seconds())))
	out, err := exec.CommandContext(ctx, filepath.Join(db.programs, "pgbench"), "-n", "-S", "-c", strconv.Itoa(pgbenchClients), "-T", seconds, url).CombinedOutput()
	found := pgbenchResult.FindStringSubmatch(string(out))
	if err != nil || found == nil {
		return 0, 0, fmt.Errorf("pgbench failed: %s", out)
	}
	rate, err = strconv.ParseFloat(found[2], 64)
	return int(number(found[1])), rate, err
}

func compareSelects(ctx context.Context, r *rig, db *database, o options) error {
	carrier, err := r.broker.connect(ctx)
	if err != nil {
		return err
	}
	defer carrier.stop()
	type row struct {
		name, url string
		proxies   []*process
		rates     series
		count     int
	}
	bouncer := &row{name: "PgBouncer", url: databaseURL(db.bouncer.address), proxies: []*process{db.bouncer}}
	keyvalet := &row{name: "keyvalet", url: carrier.address, proxies: []*process{r.broker.process, carrier}}
	rows := []*row{{name: "Direct", url: databaseURL(db.server.address)}, bouncer, keyvalet}
	for range o.rounds {
		for _, row := range rows {
			count, rate, err := db.selects(ctx, row.url, o.duration)
			if err != nil {
				return err
			}
			row.count, row.rates = row.count+count, append(row.rates, rate)
		}
	}
	fmt.Printf("\n| pgbench -S, %d clients | Statements/s | Share of PgBouncer's (min-max) | CPU µs a statement |\n|---|--:|--:|--:|\n", pgbenchClients)
	for _, row := range rows {
		var cpu []string
		for _, p := range row.proxies {
			cpu = append(cpu, strconv.FormatInt(p.cpuTime().Microseconds()/int64(max(row.count, 1)), 10))
		}
		fmt.Printf("| %s | %s | %s | %s |\n", row.name, row.rates, row.rates.shareOf(bouncer.rates), strings.Join(cpu, " + "))
	}
	recorded := 0
	err = r.broker.operate(ctx, "GET", "/api/audit", nil, func(line []byte) {
		if strings.HasPrefix(gjson.GetBytes(line, "statement").Str, "SELECT abalance") {
			recorded++
		}
	})
	if err == nil && recorded < keyvalet.count {
		err = fmt.Errorf("%d statements were run, but the audit log has %d", keyvalet.count, recorded)
	}
	return err
}

// memoryAdded returns by how much a load raises the peak memory of a new broker and a new `keyvalet connect`, without their mapped files.
// The load returns a function that ends it.
func memoryAdded(ctx context.Context, r *rig, load func(url string) (func(), error)) (broker, carrier int64, _ error) {
	if _, err := r.broker.restart(ctx); err != nil {
		return 0, 0, err
	}
	connect, err := r.broker.connect(ctx)
	if err != nil {
		return 0, 0, err
	}
	defer connect.stop()
	processes := []*process{r.broker.process, connect}
	var added [2]int64
	for i, p := range processes {
		now, _, err := p.memory()
		if err != nil {
			return 0, 0, err
		}
		added[i] = p.fileMemory() - now
	}
	end, err := load(connect.address)
	defer end()
	if err != nil {
		return 0, 0, err
	}
	for i, p := range processes {
		_, peak, err := p.memory()
		if err != nil {
			return 0, 0, err
		}
		added[i] += peak - p.fileMemory()
	}
	return added[0], added[1], nil
}

// copyRow is one row of a COPY, and as a reader it repeats that row without end.
type copyRow struct{ offset int }

const copyRowBytes = 1024

func (c *copyRow) Read(p []byte) (int, error) {
	for i := range p {
		p[i] = 'x'
		if (c.offset+i+1)%copyRowBytes == 0 {
			p[i] = '\n'
		}
	}
	c.offset += len(p)
	return len(p), nil
}

func copyBothWays(ctx context.Context, url string, size int64) (end func(), _ error) {
	conn, err := pgconn.Connect(ctx, url)
	if err != nil {
		return func() {}, err
	}
	end = func() { _ = conn.Close(ctx) }
	// The server reads every row and keeps only those that differ from the one that was sent.
	in := fmt.Sprintf("CREATE TEMP TABLE sink (line text); COPY sink FROM STDIN WHERE line <> repeat('x', %d)", copyRowBytes-1)
	damaged, err := conn.CopyFrom(ctx, io.LimitReader(&copyRow{}, size), in)
	if err != nil {
		return end, err
	}
	out := fmt.Sprintf("COPY (SELECT repeat('x', %d) FROM generate_series(1, %d)) TO STDOUT", copyRowBytes-1, size/copyRowBytes)
	copied, err := conn.CopyTo(ctx, io.Discard, out)
	if err == nil && (damaged.RowsAffected() != 0 || copied.RowsAffected() != size/copyRowBytes) {
		err = errors.New("the rows of a COPY did not arrive as they were sent")
	}
	return end, err
}

// openIdle opens connections that have each run one statement.
func openIdle(ctx context.Context, url string, _ int64) (end func(), _ error) {
	var open []*pgconn.PgConn
	end = func() {
		for _, conn := range open {
			_ = conn.Close(ctx)
		}
	}
	for range idleConnections {
		conn, err := pgconn.Connect(ctx, url)
		if err != nil {
			return end, err
		}
		open = append(open, conn)
		if err := conn.Exec(ctx, "SELECT 1").Close(); err != nil {
			return end, err
		}
	}
	return end, nil
}
