// Bench measures what keyvalet costs, against a direct call and against nginx injecting the same header.
// It needs Linux and nginx, and stays on loopback.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"
)

type options struct {
	binary, dir, databaseURL    string
	against, againstDatabaseURL string
	rounds                      int
	duration                    time.Duration
	mebibytes                   int64
	only                        []string
	streams                     int
	scale, postgres             bool
	full                        sizes
}

func (o options) wants(name string) bool { return o.only == nil || slices.Contains(o.only, name) }

func parseOptions() (o options) {
	var names []string
	for _, t := range targets {
		if t.via == viaKeyvalet {
			names = append(names, t.name)
		}
	}
	for _, t := range transfers {
		names = append(names, t.name)
	}
	choices := strings.Join(names, ", ")
	cache, _ := os.UserCacheDir() // not the temporary folder, which is often in memory
	flag.StringVar(&o.binary, "binary", "", "the keyvalet to measure (default: build this tree)")
	flag.StringVar(&o.dir, "dir", cache, "where to make the scratch folder; it should be on disk")
	flag.StringVar(&o.databaseURL, "database-url", "", "an empty PostgreSQL database, for the rows that end in -pg")
	flag.StringVar(&o.against, "against", "", "only compare each row with the same row of this other keyvalet `binary`")
	flag.StringVar(&o.againstDatabaseURL, "against-database-url", "", "a second empty PostgreSQL database, for the other binary")
	flag.IntVar(&o.rounds, "rounds", 3, "interleaved rounds")
	flag.DurationVar(&o.duration, "duration", 4*time.Second, "length of one measurement")
	flag.Int64Var(&o.mebibytes, "size", 1024, "MiB in each transfer; 0 skips them")
	flag.IntVar(&o.streams, "streams", 0, "only hold so many streams open, and measure their memory")
	flag.BoolVar(&o.scale, "scale", false, "only compare a small broker with ones that hold much")
	flag.BoolVar(&o.postgres, "postgres", false, "only measure a PostgreSQL behind keyvalet, against PgBouncer")
	flag.IntVar(&o.full.credentials, "credentials", 10_000, "with -scale, the credentials in the fullest broker")
	flag.IntVar(&o.full.grants, "grants", 100_000, "with -scale, its grants")
	flag.IntVar(&o.full.auditRows, "audit-rows", 10_000_000, "with -scale, its audit rows")
	flag.Func("only", "comma-separated `rows` to compare with the baselines: "+choices, func(list string) error {
		for name := range strings.SplitSeq(list, ",") {
			if !slices.Contains(names, name) {
				return errors.New("choose from " + choices)
			}
			o.only = append(o.only, name)
		}
		return nil
	})
	flag.Parse()
	if o.rounds < 1 || o.duration <= 0 || o.mebibytes < 0 || o.streams < 0 || o.full.auditRows < 0 || min(o.full.credentials, o.full.grants) < 10 || flag.NArg() > 0 {
		fmt.Fprintln(os.Stderr, "bench: -rounds and -duration must be positive, -credentials and -grants at least 10, no number negative, and there are no arguments")
		os.Exit(2)
	}
	if o.against != "" && (o.databaseURL == "") != (o.againstDatabaseURL == "") {
		fmt.Fprintln(os.Stderr, "bench: with -against, give both -database-url and -against-database-url, or neither")
		os.Exit(2)
	}
	if o.scale && o.streams > 0 || o.postgres && (o.scale || o.streams > 0) {
		fmt.Fprintln(os.Stderr, "bench: give only one of -scale, -streams and -postgres")
		os.Exit(2)
	}
	return o
}

func main() {
	signal.Ignore(syscall.SIGPIPE) // so that `bench | head` also cleans up
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	var err error
	if dir := os.Getenv(upstreamVariable); dir != "" {
		err = serveUpstream(ctx, dir)
	} else {
		err = run(ctx, parseOptions())
		if ctx.Err() != nil {
			err = errors.New("interrupted")
		}
	}
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, o options) error {
	r := &rig{}
	defer r.close()
	if err := r.start(ctx, o); err != nil {
		return err
	}
	fmt.Printf("%s\n%s with its access log off; keyvalet with default settings, audit on\n", hardware(), r.nginxVersion)
	switch {
	case o.against != "":
		return benchAgainst(ctx, r, o)
	case o.streams > 0:
		return benchStreams(ctx, r, o)
	case o.postgres:
		return benchPostgres(ctx, r, o)
	case o.scale:
		return benchScale(ctx, r, o)
	}
	firstStart := r.broker.startup
	if err := benchCalls(ctx, r, o); err != nil {
		return err
	}
	if err := benchTransfers(ctx, r, o); err != nil {
		return err
	}
	idle, err := r.broker.restart(ctx)
	if err != nil {
		return err
	}
	fmt.Printf("\nIdle memory: %.1f MiB, of which %.1f is mapped files. Start to ready: %d ms on a new data folder, %d ms on the used one.\n",
		float64(idle)/mebibyte, float64(r.broker.fileMemory())/mebibyte, firstStart.Milliseconds(), r.broker.startup.Milliseconds())
	return nil
}
