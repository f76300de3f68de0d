package app

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"hash/crc32"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"os"
	"sync"
	"time"

	"github.com/keyvalet/keyvalet/internal/api"
	"github.com/keyvalet/keyvalet/internal/base/descriptors"
)

// Limits on a client's connection.
const (
	maxHeaderBytes = 128 << 10
	headerTimeout  = 10 * time.Second
	// idleTimeout is longer than clients keep an idle connection, so that the client is the one who closes it.
	idleTimeout = 2 * time.Minute
)

func (a *app) listen(ctx context.Context) (net.Listener, error) {
	l, err := new(net.ListenConfig).Listen(ctx, "tcp", a.Listen)
	if err != nil && a.OnDemand > 0 && !a.flags.Changed("listen") {
		// Nobody chose the port, and commands learn the address from the broker itself, so any free port will do.
		// A port derived from the data folder is tried first, so that programs find the broker again after a restart.
		for _, port := range []uint32{20000 + crc32.ChecksumIEEE([]byte(a.DataDir))%10000, 0} {
			if l, err = new(net.ListenConfig).Listen(ctx, "tcp", fmt.Sprint("127.0.0.1:", port)); err == nil {
				break
			}
		}
	}
	if err != nil {
		return nil, fmt.Errorf("%w; choose another address with --listen", err)
	}
	if a.publicURL == nil {
		host, _, _ := net.SplitHostPort(a.Listen) // it was checked
		addr := l.Addr().(*net.TCPAddr)
		if addr.IP.IsUnspecified() {
			host = "localhost"
		}
		a.publicURL = &url.URL{Scheme: "http", Host: net.JoinHostPort(host, fmt.Sprint(addr.Port))}
		if a.tls != nil {
			a.publicURL.Scheme = "https"
		}
	}
	l = limitClients(l, descriptors.Divide().Clients)
	if a.tls != nil {
		l = tls.NewListener(l, &tls.Config{GetConfigForClient: a.tls.configFor, MinVersion: tls.VersionTLS12})
	}
	return l, nil
}

func (a *app) serve(ctx context.Context) error {
	port, err := a.listen(ctx)
	if err != nil {
		return err
	}
	defer port.Close()
	stopTelemetry, err := a.openTelemetry(ctx)
	if err != nil {
		return err
	}
	defer stopTelemetry()
	handler, err := a.handler(ctx)
	if err != nil {
		return err
	}
	a.log.WatchClock() // every service has registered its expiries by now
	if err := a.db.Maintain(ctx); err != nil {
		return err
	}
	socket, err := Folder(a.DataDir).listen(ctx)
	if err != nil {
		return fmt.Errorf("open the data folder's socket: %w", err)
	}
	defer os.Remove(Folder(a.DataDir).path(socketName))
	server := &http.Server{
		Handler: handler, MaxHeaderBytes: maxHeaderBytes, ReadHeaderTimeout: min(headerTimeout, a.ClientTimeout), IdleTimeout: idleTimeout,
		ConnContext: connContext, ConnState: noteClientState,
		// Otherwise net/http would answer OPTIONS * by itself, which could keep the tunnel of a revoked token open.
		DisableGeneralOptionsHandler: true,
	}
	tuneHeap(a.broker.MemoryInUse)
	var running sync.WaitGroup
	failed := make(chan error, 3)
	for _, l := range []net.Listener{port, socket, handler.Doors.Tunnels} {
		running.Go(func() {
			defer a.stop()
			if err := server.Serve(l); !errors.Is(err, http.ErrServerClosed) {
				failed <- err
			}
		})
	}
	running.Go(func() { a.every(time.Minute, a.broker.RecordCounts) })
	for _, j := range a.jobs() {
		running.Go(func() { a.repeat(a.onOneNode(j)) })
	}
	for _, j := range a.localJobs() {
		running.Go(func() { a.repeat(j) })
	}
	if a.OnDemand > 0 {
		running.Go(func() { a.every(a.OnDemand, a.stopWhenIdle(handler)) })
	}
	slog.Info("keyvalet is ready", "url", a.publicURL.String(), "dataDir", a.DataDir, "masterKeyIn", a.keys.Where())

	<-a.stopping.Done()
	ctx, cancel := context.WithTimeout(ctx, a.ShutdownTimeout)
	defer cancel()
	if server.Shutdown(ctx) != nil {
		slog.Warn("cutting off the calls that outlasted --shutdown-timeout")
	}
	a.broker.Drain(ctx)
	_ = server.Close() // only idle or cut connections are left
	running.Wait()
	a.broker.RecordCounts()
	slog.Info("keyvalet has stopped")
	close(failed)
	return <-failed
}

// every runs a periodic job until the broker stops.
func (a *app) every(interval time.Duration, job func()) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			job()
		case <-a.stopping.Done():
			return
		}
	}
}

func (a *app) stopWhenIdle(handler *api.Handler) func() {
	var seen int64
	return func() {
		live, err := a.broker.Grants.Live(a.stopping)
		requests, busy := handler.Activity()
		atConsole, consoleErr := a.people.AtConsole(a.stopping)
		if err == nil && consoleErr == nil && live == 0 && !atConsole && !busy && requests == seen {
			a.stop()
		}
		seen = requests
	}
}
