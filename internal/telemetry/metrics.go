// Package telemetry lets an operator see what a broker does: metrics, traces, and a log line for each request.
//
// All three get only words that the broker or its operator chose, and numbers. No path, query, header or body comes here.
package telemetry

import (
	"context"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/keyvalet/keyvalet/internal/audit"
	"github.com/keyvalet/keyvalet/internal/fault"
	"github.com/keyvalet/keyvalet/internal/money"
)

const probeTimeout = 2 * time.Second

// Telemetry is one node's. A nil one ignores calls.
type Telemetry struct {
	// Tracer is nil while tracing is off.
	Tracer      *Tracer
	LogRequests bool

	registry                        *prometheus.Registry
	requests, calls, results, spend *prometheus.CounterVec
	durations                       *prometheus.HistogramVec
}

// New returns telemetry with the metrics of requests, calls, the process and the Go runtime.
func New() *Telemetry {
	t := &Telemetry{registry: prometheus.NewRegistry()}
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		c := prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
		t.registry.MustRegister(c)
		return c
	}
	t.requests = counter("keyvalet_http_requests_total", "Requests answered.", "route", "status", "error")
	t.calls = counter("keyvalet_calls_total", "Calls allowed or refused.", "door", "decision", "error")
	t.results = counter("keyvalet_call_results_total", "Allowed calls that ended, by the upstream's status.", "door", "status", "error")
	t.spend = counter("keyvalet_spend_dollars_total", "What calls were charged.", "door")
	t.durations = prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Name: "keyvalet_call_duration_seconds", Help: "Time from an allowed call's arrival to its last byte.",
		Buckets: []float64{.005, .025, .1, .25, .5, 1, 2.5, 5, 10, 30, 60, 300},
	}, []string{"door"})
	t.registry.MustRegister(t.durations, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return t
}

// Gauge adds a number that is read at each scrape.
func (t *Telemetry) Gauge(name, help string, read func() int) {
	t.registry.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, func() float64 { return float64(read()) }))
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
	return promhttp.HandlerFor(t.registry, promhttp.HandlerOpts{DisableCompression: true, MaxRequestsInFlight: 4})
}

// class keeps an upstream from making a series for each status.
func class(status int) string {
	if status < 100 || status > 599 {
		return "none"
	}
	return [...]string{"1xx", "2xx", "3xx", "4xx", "5xx"}[status/100-1]
}

// Decided counts a call that was allowed, or else refused.
func (t *Telemetry) Decided(door string, refusal error) {
	switch {
	case t == nil:
	case refusal == nil:
		t.calls.WithLabelValues(door, audit.Allowed, "").Inc()
	default:
		t.calls.WithLabelValues(door, audit.Refused, string(fault.From(refusal).Code)).Inc()
	}
}

// Ended notes an allowed call's result.
func (t *Telemetry) Ended(ctx context.Context, door string, result *audit.Entry) {
	if t == nil {
		return
	}
	took, dollars := time.Duration(*result.DurationMs*float64(time.Millisecond)), 0.0
	t.results.WithLabelValues(door, class(result.Status), string(result.Error)).Inc()
	t.durations.WithLabelValues(door).Observe(took.Seconds())
	if result.Charge != nil && result.Cost > 0 {
		dollars = float64(result.Cost) / float64(money.Dollar)
		t.spend.WithLabelValues(door).Add(dollars)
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
