package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
)

const eventsPerStream = 5

// ticker is the upstream's side of the open streams. No stream gets an event until the load generator asks for one.
type ticker struct {
	mu   sync.Mutex
	next chan struct{}
}

var events = ticker{next: make(chan struct{})}

func (t *ticker) serveStream(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "text/event-stream")
	for n := 0; ; n++ {
		t.mu.Lock()
		next := t.next
		t.mu.Unlock()
		_, _ = io.WriteString(w, numberedEvent(n))
		_ = http.NewResponseController(w).Flush()
		select {
		case <-next:
		case <-r.Context().Done():
			return
		}
	}
}

func (t *ticker) serveNext(http.ResponseWriter, *http.Request) {
	t.mu.Lock()
	defer t.mu.Unlock()
	close(t.next)
	t.next = make(chan struct{})
}

func numberedEvent(n int) string {
	return chatEvent(fmt.Sprintf(`[{"index":0,"delta":{"content":" word %d"}}]`, n))
}

// fetch makes a call with no body on a connection of its own, and returns the answer's body.
func (e endpoint) fetch(ctx context.Context, method, path string) (io.Reader, error) {
	c, err := e.dial(ctx, 4*patience)
	if err != nil {
		return nil, err
	}
	if _, err := c.Write(e.head(method, path, "text/plain", 0)); err != nil {
		return nil, err
	}
	return c.receive()
}

func expectEvent(stream io.Reader, n int) error {
	want := numberedEvent(n)
	got := make([]byte, len(want))
	if _, err := io.ReadFull(stream, got); err != nil {
		return fmt.Errorf("event %d was held back or lost: %w", n, err)
	}
	return is(want)(got)
}

// holdStreams opens many streams. It returns the memory that each adds, and how long an event takes to reach them all.
func holdStreams(ctx context.Context, r *rig, provider string, count int) (each int64, took series, err error) {
	idle, err := r.broker.restart(ctx)
	if err != nil {
		return 0, nil, err
	}
	ctx, hangUp := context.WithCancel(ctx)
	defer hangUp()
	direct, _ := r.endpoint(ctx, viaNothing, nil) // only minting can fail
	e, err := r.endpoint(ctx, viaKeyvalet, scope(provider))
	if err != nil {
		return 0, nil, err
	}
	streams := make([]io.Reader, count)
	opening, failed := errgroup.WithContext(ctx)
	opening.SetLimit(busyConnections)
	for i := 0; i < count && failed.Err() == nil; i++ {
		opening.Go(func() (err error) {
			if streams[i], err = e.fetch(ctx, "GET", "/v/"+provider+"/events"); err != nil {
				return fmt.Errorf("open stream %d: %w", i+1, err)
			}
			return expectEvent(streams[i], 0)
		})
	}
	if err := opening.Wait(); err != nil {
		return 0, nil, err
	}
	for n := 1; n <= eventsPerStream; n++ {
		began := time.Now()
		if _, err := direct.fetch(ctx, "POST", "/events/next"); err != nil {
			return 0, nil, err
		}
		for _, stream := range streams {
			if err := expectEvent(stream, n); err != nil {
				return 0, nil, err
			}
		}
		took = append(took, time.Since(began).Seconds()*1000)
	}
	_, peak, err := r.broker.memory()
	return (peak - idle) / int64(count), took, err
}

func benchStreams(ctx context.Context, r *rig, o options) error {
	const format = "%-16s %20s %28s\n"
	fmt.Printf("\n"+format, fmt.Sprintf("%d streams", o.streams), "peak RSS KiB each", "ms for an event to reach all")
	for _, upstream := range [][2]string{{"h1", "to HTTP/1.1"}, {"h2", "to HTTP/2"}} {
		each, took, err := holdStreams(ctx, r, upstream[0], o.streams)
		if err != nil {
			return fmt.Errorf("streams %s: %w", upstream[1], err)
		}
		fmt.Printf(format, upstream[1], fmt.Sprint(each>>10), took)
	}
	fmt.Println("\nEvery stream had each event before the next was sent.")
	return nil
}
