package audit

import (
	"errors"
	"log/slog"
	"runtime"
	"slices"
	"sync"
	"time"
)

// queue gathers the work of concurrent calls into shared transactions. It drops nothing, and needs no
// bound of its own: while writes fail no call is sent, so no new results arrive.
type queue struct {
	mu      sync.Mutex
	jobs    []job
	stopped bool
	wake    chan struct{}
	done    chan struct{}
}

type job struct {
	fn func(*Tx) error
	// result is nil if nobody waits.
	result chan error
}

var errClosed = errors.New("the audit log is closed")

func (q *queue) start(commit func(func(*Tx) error) error) {
	q.wake, q.done = make(chan struct{}, 1), make(chan struct{})
	go q.run(commit)
}

func (q *queue) stop() {
	q.mu.Lock()
	q.stopped = true
	q.mu.Unlock()
	q.signal()
	<-q.done
}

func (q *queue) signal() {
	select {
	case q.wake <- struct{}{}:
	default:
	}
}

func (q *queue) add(j job) bool {
	q.mu.Lock()
	open := !q.stopped
	if open {
		q.jobs = append(q.jobs, j)
	}
	q.mu.Unlock()
	q.signal()
	return open
}

func (q *queue) wait(fn func(*Tx) error) error {
	result := make(chan error, 1)
	if !q.add(job{fn, result}) {
		return errClosed
	}
	return <-result
}

func (q *queue) run(commit func(func(*Tx) error) error) {
	defer close(q.done)
	var batch []job
	// The first so many jobs were in a transaction that failed, and yet may have landed with this as its last entry.
	doubted, doubt := 0, link{}
	retry := time.AfterFunc(time.Hour, q.signal)
	defer retry.Stop()
	for stopped := false; !stopped; {
		<-q.wake
		runtime.Gosched() // lets calls that are about to queue join this batch
		q.mu.Lock()
		batch, stopped = append(batch, q.jobs...), q.stopped
		clear(q.jobs)
		q.jobs = q.jobs[:0]
		q.mu.Unlock()
		if len(batch) == 0 {
			continue
		}
		var attempt link
		err := commit(func(tx *Tx) error {
			if doubted > 0 {
				if landed, err := tx.has(doubt); err != nil {
					return err
				} else if landed {
					batch = slices.Delete(batch, 0, doubted)
				}
				doubted = 0
			}
			for _, j := range batch {
				if err := j.fn(tx); err != nil {
					return err
				}
			}
			if tx.rows != nil {
				attempt = tx.head
			}
			return nil
		})
		if batch = finish(batch, err); len(batch) > 0 {
			if attempt.seq > 0 {
				doubted, doubt = len(batch), attempt
			}
			slog.Error("audit entries wait for storage to recover", "waiting", len(batch), "cause", err)
			retry.Reset(time.Second)
		}
	}
}

// finish answers those who wait and returns the jobs that must run again.
func finish(batch []job, err error) []job {
	again := batch[:0]
	for _, j := range batch {
		if j.result != nil {
			j.result <- err
		} else if err != nil {
			again = append(again, j)
		}
	}
	clear(batch[len(again):])
	return again
}
