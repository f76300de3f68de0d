package main

import (
	"context"
	"fmt"
	"os"
	"slices"
	"time"
)

const busyConnections = 32

// row gathers a target's figures.
type row struct {
	target
	endpoint           endpoint
	calls              int
	rate, cpu, latency series // per second, µs, µs
}

func (r *row) load(ctx context.Context, connections int, duration time.Duration) (sample, error) {
	s, err := load(ctx, r.endpoint, r.target, connections, duration)
	if err != nil {
		return s, fmt.Errorf("%s: %w", r.name, err)
	}
	r.calls += len(s.latencies)
	return s, nil
}

func (r *row) round(ctx context.Context, duration time.Duration) error {
	// This first load is not measured. It opens the proxy's connections to the upstream.
	if _, err := r.load(ctx, busyConnections, duration/10); err != nil {
		return err
	}
	busy, err := r.load(ctx, busyConnections, duration)
	if err != nil {
		return err
	}
	single, err := r.load(ctx, 1, duration)
	if err != nil {
		return err
	}
	calls := float64(len(busy.latencies))
	r.rate = append(r.rate, calls/busy.elapsed.Seconds())
	r.cpu = append(r.cpu, busy.cpu.Seconds()*1e6/calls)
	r.latency = append(r.latency, median(single.latencies).Seconds()*1e6)
	return nil
}

// rows returns the baselines and the rows that the options choose, each with its token.
func (r *rig) rows(ctx context.Context, o options) ([]*row, error) {
	var rows []*row
	for _, t := range targets {
		if t.via == viaKeyvalet && (!o.wants(t.name) || t.postgres && o.databaseURL == "") {
			continue
		}
		e, err := r.endpointAt(ctx, r.brokerOf(t), t.via, t.grant)
		if err == nil && t.signIn != "" {
			e.token, err = r.broker.signIn(ctx, t.signIn)
		}
		if err == nil && t.consent != "" {
			e.token, err = r.broker.consent(ctx, t.consent)
		}
		if err == nil && t.tunnel {
			e, err = r.broker.tunnel(ctx, e, http1Host)
		}
		if err != nil {
			return nil, err
		}
		rows = append(rows, &row{target: t, endpoint: e})
	}
	return rows, nil
}

// benchCalls measures small calls. The rows take turns, so that a noisy moment on the machine does not fall on one row alone.
func benchCalls(ctx context.Context, rig *rig, o options) error {
	rows, err := rig.rows(ctx, o)
	if err != nil {
		return err
	}
	if !slices.ContainsFunc(rows, func(r *row) bool { return r.via == viaKeyvalet }) {
		return nil
	}
	for round := range o.rounds {
		fmt.Fprintf(os.Stderr, "round %d of %d\n", round+1, o.rounds)
		for _, r := range rows {
			if err := r.round(ctx, o.duration); err != nil {
				return err
			}
		}
	}
	printCalls(rows, o)
	calls, byBroker := 0, map[*broker]int{}
	for _, r := range rows {
		if r.via == viaKeyvalet {
			calls += r.calls
			byBroker[rig.brokerOf(r.target)] += r.calls
		}
	}
	for b, made := range byBroker {
		if err := b.checkAudit(ctx, made); err != nil {
			return err
		}
	}
	fmt.Printf("\nAudit: %d calls made, and as many recorded.\n", calls)
	return nil
}

func printCalls(rows []*row, o options) {
	fmt.Printf("\nMedians of %d rounds of %s; %d connections, but 1 for latency.\n\n", o.rounds, o.duration, busyConnections)
	const format = "%-16s %10s %22s %12s %10s %9s\n"
	fmt.Printf(format, "", "requests/s", "of nginx's (min-max)", "CPU µs/call", "median µs", "added µs")
	for _, r := range rows {
		cpu, added := "-", "-"
		if r.via != viaNothing {
			cpu, added = r.cpu.String(), r.latency.minus(rows[directRow].latency).String()
		}
		fmt.Printf(format, r.name, r.rate, r.rate.shareOf(rows[nginxRow].rate), cpu, r.latency, added)
	}
}
