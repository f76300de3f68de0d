package main

import (
	"bytes"
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"
)

// patience is how long after its end a measurement may wait for answers.
const patience = 30 * time.Second

// sample is what one measurement saw.
type sample struct {
	latencies    []time.Duration // one for each call
	elapsed, cpu time.Duration
}

// load keeps each connection busy for the duration. No call is abandoned, so the count is exact.
func load(ctx context.Context, e endpoint, t target, connections int, duration time.Duration) (sample, error) {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	request := e.requests(t)
	conns := make([]connection, connections)
	for i := range conns {
		var err error
		if conns[i], err = e.dial(ctx, duration+patience); err != nil {
			return sample{}, err
		}
	}
	latencies := make([][]time.Duration, connections)
	var callers sync.WaitGroup
	cpuBefore := e.proxy.cpuTime()
	began := time.Now()
	for i, c := range conns {
		callers.Go(func() {
			var err error
			if latencies[i], err = c.repeat(request, t.check, began.Add(duration)); err != nil {
				fail(err)
			}
		})
	}
	callers.Wait()
	elapsed := time.Since(began)
	return sample{slices.Concat(latencies...), elapsed, e.proxy.cpuTime() - cpuBefore}, context.Cause(ctx)
}

// requests returns a function that gives the bytes of a target's next request.
func (e endpoint) requests(t target) func() []byte {
	write := func(e endpoint, path string) []byte {
		return append(e.head("POST", path, "application/json", int64(len(t.body))), t.body...)
	}
	if e.callers == nil {
		same := write(e, t.path)
		return func() []byte { return same }
	}
	return func() []byte {
		c := e.callers[rand.IntN(len(e.callers))]
		return write(endpoint{address: e.address, token: c.token}, "/v/"+c.credential+t.path)
	}
}

// repeat makes calls one after another until the time is up, and always at least one.
func (c connection) repeat(request func() []byte, check func([]byte) error, until time.Time) (latencies []time.Duration, err error) {
	var got bytes.Buffer
	for {
		sent := time.Now()
		if _, err := c.Write(request()); err != nil {
			return nil, err
		}
		body, err := c.receive()
		if err != nil {
			return nil, err
		}
		got.Reset()
		if _, err := got.ReadFrom(body); err != nil {
			return nil, err
		}
		done := time.Now()
		latencies = append(latencies, done.Sub(sent))
		if err := check(got.Bytes()); err != nil || done.After(until) {
			return latencies, err
		}
	}
}
