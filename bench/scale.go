package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/tidwall/gjson"
)

// filled is a broker with a data folder of some size, and its figures.
type filled struct {
	broker
	sizes
	name        string
	one, spread row // calls with a single token, and calls spread over all the grants' tokens
	idle        int64
}

func (f *filled) prepare(ctx context.Context) error {
	began := time.Now()
	if err := os.Mkdir(f.dir, 0o700); err != nil {
		return err
	}
	if err := os.Link(filepath.Join(f.dir, "..", certFile), filepath.Join(f.dir, certFile)); err != nil {
		return err
	}
	if err := f.setUp(ctx); err != nil {
		return err
	}
	f.stop()
	callers, err := f.fill(ctx, f.sizes)
	if err != nil {
		return fmt.Errorf("fill the %s data folder: %w", f.name, err)
	}
	fmt.Fprintf(os.Stderr, "filled the %s data folder in %s\n", f.name, time.Since(began).Round(time.Second))
	if f.idle, err = f.restart(ctx); err != nil {
		return err
	}
	call := target{name: f.name, path: "/call", body: question, check: is(answer)}
	f.one = row{target: call, endpoint: endpoint{address: f.address, proxy: f.process, callers: callers[:1]}}
	f.spread = row{target: call, endpoint: endpoint{address: f.address, proxy: f.process, callers: callers}}
	return nil
}

// verify checks the audit log in a new broker process, so that the peak memory is that of the check alone.
func (f *filled) verify(ctx context.Context) (entries int64, took time.Duration, peak int64, err error) {
	if _, err := f.restart(ctx); err != nil {
		return 0, 0, 0, err
	}
	var report gjson.Result
	began := time.Now()
	if err := f.operate(ctx, "GET", "/api/audit/verify", nil, func(line []byte) { report = gjson.ParseBytes(line) }); err != nil {
		return 0, 0, 0, err
	}
	took, entries = time.Since(began), report.Get("entries").Int()
	if least := int64(f.auditRows + 2*(f.one.calls+f.spread.calls)); !report.Get("ok").Bool() || entries < least {
		return 0, 0, 0, fmt.Errorf("the %s audit log should be whole and have at least %d entries: %s", f.name, least, report.Raw)
	}
	_, peak, err = f.memory()
	return entries, took, peak, err
}

// benchScale compares three brokers: a small one, one filled to a tenth of the given sizes, and one filled to the whole of them.
func benchScale(ctx context.Context, r *rig, o options) error {
	r.broker.stop()
	all := []*filled{
		{name: "small", sizes: sizes{10, 10, 0}},
		{name: "tenth", sizes: sizes{o.full.credentials / 10, o.full.grants / 10, o.full.auditRows / 10}},
		{name: "full", sizes: o.full},
	}
	defer func() {
		for _, f := range all {
			f.stop()
		}
	}()
	for _, f := range all {
		f.broker = r.broker
		f.dir = filepath.Join(r.dir, f.name)
		if err := f.prepare(ctx); err != nil {
			return err
		}
	}
	for round := range o.rounds {
		fmt.Fprintf(os.Stderr, "round %d of %d\n", round+1, o.rounds)
		for _, f := range all {
			for _, r := range []*row{&f.one, &f.spread} {
				if err := r.round(ctx, o.duration); err != nil {
					return err
				}
			}
		}
	}
	return printScale(ctx, all)
}

func printScale(ctx context.Context, all []*filled) error {
	const calls = "%-6s %-12s %10s %22s %12s %10s\n"
	fmt.Printf("\n"+calls, "", "passthrough", "requests/s", "of small's (min-max)", "CPU µs/call", "median µs")
	for _, f := range all {
		fmt.Printf(calls, f.name, "one token", f.one.rate, f.one.rate.shareOf(all[0].one.rate), f.one.cpu, f.one.latency)
		fmt.Printf(calls, f.name, "every token", f.spread.rate, f.spread.rate.shareOf(all[0].spread.rate), f.spread.cpu, f.spread.latency)
	}
	const rest = "%-6s %11v %9v %10v %9v %9v %15v %9v %16v\n"
	fmt.Printf("\n"+rest, "", "credentials", "grants", "audit rows", "start ms", "idle MiB", "calls' peak MiB", "verify", "verify peak MiB")
	for _, f := range all {
		startup := f.startup
		_, busy, err := f.memory()
		if err != nil {
			return err
		}
		entries, took, peak, err := f.verify(ctx)
		if err != nil {
			return err
		}
		fmt.Printf(rest, f.name, f.credentials, f.grants, entries, startup.Milliseconds(), f.idle/mebibyte, busy/mebibyte, took.Round(10*time.Millisecond), peak/mebibyte)
	}
	return nil
}
