// Package telemetry lets an operator see what a broker does: metrics, traces, and a log line for each request.
//
// All three contain only numbers, and words that the broker or its operator chose. No path, query, header or body reaches this
// package.
package telemetry

import (
	"context"
	"io"
	"net/http"
	"sync"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/model/audit"
)

const (
	probeTimeout = 2 * time.Second
	maxScrapes   = 4
)

// Telemetry gathers the metrics and traces of one node. A nil Telemetry ignores the calls that it is told about.
type Telemetry struct {
	// Tracer is nil while tracing is off.
	Tracer      *Tracer
	LogRequests bool

	requests, calls, results, spend, durations *family

	started time.Time
	mu      sync.RWMutex
	gauges  []func(*page)
}

// New returns telemetry with the metrics of requests, calls, the process and the Go runtime.
func New() *Telemetry {
	return &Telemetry{
		requests: newFamily("keyvalet_http_requests_total", "Requests answered.", nil, "route", "status", "error"),
		calls:    newFamily("keyvalet_calls_total", "Calls allowed or refused.", nil, "door", "decision", "error"),
		results:  newFamily("keyvalet_call_results_total", "Allowed calls that ended, by the upstream's status.", nil, "door", "status", "error"),
		spend:    newFamily("keyvalet_spend_dollars_total", "What calls were charged.", nil, "door"),
		durations: newFamily("keyvalet_call_duration_seconds", "Time from an allowed call's arrival to its last byte.",
			[]float64{.005, .025, .1, .25, .5, 1, 2.5, 5, 10, 30, 60, 300}, "door"),
		started: time.Now(),
	}
}

// Gauge adds a number that is read at each scrape.
func (t *Telemetry) Gauge(name, help string, read func() int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.gauges = append(t.gauges, func(p *page) { p.single(name, "gauge", help, float64(read())) })
}

// Probe adds a gauge that is 1 if ping succeeds during the scrape.
func (t *Telemetry) Probe(name, help string, ping func(context.Context) error) {
	t.Gauge(name, help, func() int {
		ctx, cancel := context.WithTimeout(context.Background(), probeTimeout)
		defer cancel()
		if ping(ctx) != nil {
			return 0
		}
		return 1
	})
}

// Metrics serves the metrics to anyone who reaches it.
func (t *Telemetry) Metrics() http.Handler {
	scrapes := make(chan struct{}, maxScrapes)
	return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		select {
		case scrapes <- struct{}{}:
			defer func() { <-scrapes }()
			w.Header().Set("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
			_, _ = io.WriteString(w, t.scrape())
		default:
			http.Error(w, "too many scrapes at once; try again", http.StatusServiceUnavailable)
		}
	})
}

func (t *Telemetry) scrape() string {
	p := &page{}
	for _, f := range []*family{t.requests, t.calls, t.results, t.spend, t.durations} {
		f.write(p)
	}
	t.mu.RLock()
	defer t.mu.RUnlock()
	for _, write := range t.gauges {
		write(p)
	}
	writeRuntime(p)
	writeProcess(p, t.started)
	return p.String()
}

// class returns a status's class, such as 2xx, so that an upstream cannot make a series for each status.
func class(status int) string {
	if status < 100 || status > 599 {
		return "none"
	}
	return [...]string{"1xx", "2xx", "3xx", "4xx", "5xx"}[status/100-1]
}

// Decided counts a call that was allowed or, if refusal is not nil, refused.
func (t *Telemetry) Decided(door string, refusal error) {
	switch {
	case t == nil:
	case refusal == nil:
		t.calls.add(1, values{door, audit.Allowed, ""})
	default:
		t.calls.add(1, values{door, audit.Refused, string(fault.From(refusal).Code)})
	}
}

// Ended notes an allowed call's result.
func (t *Telemetry) Ended(ctx context.Context, door string, result *audit.Entry) {
	if t == nil {
		return
	}
	took, dollars := time.Duration(*result.DurationMs*float64(time.Millisecond)), 0.0
	t.results.add(1, values{door, class(result.Status), string(result.Error)})
	t.durations.add(took.Seconds(), values{door})
	if result.Charge != nil && result.Cost > 0 {
		dollars = float64(result.Cost) / float64(money.Dollar)
		t.spend.add(dollars, values{door})
	}
	if t.Tracer == nil {
		return
	}
	if parent, ok := ctx.Value(spanKey{}).(*span); ok {
		s := newSpan(parent.trace, parent.id[:], kindClient, time.Now().Add(-took))
		s.attributes = message{}.attribute(spanAttributes, "keyvalet.door", door).attribute(spanAttributes, "keyvalet.cost_usd", dollars)
		t.Tracer.end(s, "call "+door, result.RequestID, result.Status, result.Error, result.Error != "" || result.Status >= 400)
	}
}
