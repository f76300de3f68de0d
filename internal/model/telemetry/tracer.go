package telemetry

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/url"
	"sync/atomic"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

const (
	maxWaiting, maxBatch = 4096, 512
	batchInterval        = time.Second
	exportTimeout        = 10 * time.Second
	// lastExport is how long a broker that is stopping waits for the collector.
	lastExport = 2 * time.Second
)

// Tracer sends spans over OTLP/HTTP. If the collector is slow, it drops spans and never makes a call wait.
type Tracer struct {
	client        *http.Client
	endpoint      string
	headers       map[string]string
	resource      message
	ratio         float64
	followsParent bool

	waiting       chan message
	closing, done chan struct{}
	abandon       context.CancelFunc
	dropped       atomic.Int64
	// failing is set during an outage of the collector, so that the outage is logged only once.
	failing bool
}

// begin returns a request's span, or nil if it is not sampled.
func (t *Tracer) begin(traceparent string, now time.Time) *span {
	trace, parent, sampled := parseParent(traceparent)
	if parent == nil {
		_, _ = rand.Read(trace[:]) // it never fails
	}
	if parent == nil || !t.followsParent {
		sampled = float64(binary.BigEndian.Uint64(trace[8:])>>11) < t.ratio*(1<<53)
	}
	if !sampled {
		return nil
	}
	return newSpan(trace, parent, kindServer, now)
}

func (t *Tracer) end(s *span, name, requestID string, status int, code fault.Code, failed bool) {
	select {
	case t.waiting <- s.encode(name, requestID, status, code, failed):
	default:
		t.dropped.Add(1)
	}
}

// Dropped returns how many spans never reached the collector.
func (t *Tracer) Dropped() int { return int(t.dropped.Load()) }

func (t *Tracer) start() {
	t.waiting, t.closing, t.done = make(chan message, maxWaiting), make(chan struct{}), make(chan struct{})
	var ctx context.Context
	ctx, t.abandon = context.WithCancel(context.Background())
	go t.run(ctx)
}

func (t *Tracer) run(ctx context.Context) {
	defer close(t.done)
	ticker := time.NewTicker(batchInterval)
	defer ticker.Stop()
	var batch []message
	for {
		select {
		case s := <-t.waiting:
			if batch = append(batch, s); len(batch) < maxBatch {
				continue
			}
		case <-ticker.C:
		case <-t.closing:
			for range len(t.waiting) {
				batch = append(batch, <-t.waiting)
			}
			t.export(ctx, batch)
			return
		}
		t.export(ctx, batch)
		batch = nil
	}
}

func (t *Tracer) export(ctx context.Context, batch []message) {
	if len(batch) == 0 {
		return
	}
	scope := message{}.bytes(1, message{}.bytes(1, []byte("keyvalet")))
	for _, s := range batch {
		scope = scope.bytes(2, s)
	}
	err := t.post(ctx, message{}.bytes(1, message{}.bytes(1, t.resource).bytes(2, scope)))
	if quoting, ok := errors.AsType[*url.Error](err); ok {
		err = quoting.Err // the address is left out, since it may contain a key
	}
	if err != nil {
		t.dropped.Add(int64(len(batch)))
		if !t.failing {
			slog.Warn("spans are dropped until the collector takes them; a private one needs --allow-upstream", "cause", err)
		}
	}
	t.failing = err != nil
}

func (t *Tracer) post(ctx context.Context, body []byte) error {
	ctx, cancel := context.WithTimeout(ctx, exportTimeout)
	defer cancel()
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, t.endpoint, bytes.NewReader(body))
	if err != nil {
		return err
	}
	for name, value := range t.headers {
		r.Header.Set(name, value)
	}
	r.Header.Set("Content-Type", "application/x-protobuf")
	r.Header.Set("Accept", "application/x-protobuf")
	resp, err := t.client.Do(r)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	_, _ = io.CopyN(io.Discard, resp.Body, 64<<10) // only so that the connection can be used again
	if resp.StatusCode/100 != 2 {
		return fmt.Errorf("the collector answered %d", resp.StatusCode)
	}
	return nil
}

// Close sends the spans that are waiting, if the collector takes them within lastExport. A nil tracer has nothing to send.
func (t *Tracer) Close() {
	if t == nil {
		return
	}
	close(t.closing)
	defer t.abandon()
	defer time.AfterFunc(lastExport, t.abandon).Stop()
	<-t.done
}
