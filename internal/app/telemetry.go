package app

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"

	"github.com/keyvalet/keyvalet/internal/api"
	"github.com/keyvalet/keyvalet/internal/model/telemetry"
)

func (c *config) parseMetrics() {
	if c.MetricsListen != "" {
		host, _, err := net.SplitHostPort(c.MetricsListen)
		c.require(err == nil, "metrics-listen", "it takes HOST:PORT, like 127.0.0.1:19791")
		c.require(err != nil || api.IsLoopback(host) || c.AllowRemote, "metrics-listen", "an address other than loopback needs --allow-remote")
	}
}

// openTelemetry gives the broker its metrics and traces, until stop is called.
func (a *app) openTelemetry(ctx context.Context) (stop func(), err error) {
	t := telemetry.New()
	t.LogRequests, a.broker.Telemetry = a.LogRequests, t
	t.Gauge("keyvalet_open_streams", "Calls, streams, sockets and tunnels under way.", a.broker.UnderWay)
	t.Gauge("keyvalet_audit_backlog", "Results of calls that wait to be written to the audit log.", a.log.Backlog)
	t.Probe("keyvalet_database_up", "Whether the database answers.", a.db.Ping)
	t.Probe("keyvalet_ready", "Whether calls can be recorded, as /readyz says.", a.ready)
	t.Gauge("keyvalet_failing_jobs", "Background jobs whose last run failed.", func() int { return len(a.failingJobs()) })
	if a.redis != nil {
		t.Probe("keyvalet_redis_up", "Whether Redis answers.", a.redis.Check)
	}
	server := &http.Server{ReadHeaderTimeout: headerTimeout, ReadTimeout: headerTimeout, WriteTimeout: a.ClientTimeout, IdleTimeout: idleTimeout}
	if a.MetricsListen != "" {
		l, err := new(net.ListenConfig).Listen(ctx, "tcp", a.MetricsListen)
		if err != nil {
			return nil, fmt.Errorf("%w; choose another address with --metrics-listen", err)
		}
		mux := http.NewServeMux()
		mux.Handle(api.MetricsRoute, t.Metrics())
		server.Handler = mux
		go func() {
			if err := server.Serve(l); !errors.Is(err, http.ErrServerClosed) {
				slog.Error("metrics are no longer served", "cause", err)
			}
		}()
		slog.Info("metrics are served", "url", "http://"+l.Addr().String()+"/metrics")
	}
	// OpenTelemetry's variables may be meant for another program, so a mistake in them never stops start-up.
	if t.Tracer, err = telemetry.TracerFromEnvironment(a.broker.Egress.HTTP(true), Version()); err != nil {
		slog.Warn("tracing is off", "cause", err)
	} else if t.Tracer != nil {
		t.Gauge("keyvalet_dropped_spans", "Spans that never reached the collector, since the start.", t.Tracer.Dropped)
	}
	return func() {
		_ = server.Close() // a scrape that is cut off is repeated
		t.Tracer.Close()
	}, nil
}
