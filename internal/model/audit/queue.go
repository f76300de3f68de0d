package audit

import (
	"errors"
	"log/slog"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// linger is how long a job that nobody is waiting for may wait for a transaction to share.
const linger = 5 * time.Millisecond

// queue gathers the work of concurrent calls into shared transactions. It drops nothing, and needs no
// bound of its own: while writes fail no call is sent, so no new results arrive.
type queue struct {
	commit func(func(*Tx) error) error
	wake   chan struct{}
	done   chan struct{}
	timer  *time.Timer
	// failed counts the jobs that must run again.
	failed atomic.Int64

	mu   sync.Mutex
	jobs []job
	// waiting counts the callers who wait now, and quiet the batches since two last did.
	waiting, quiet     int
	lingering, stopped bool

	// turn is held while a batch is written, and guards the rest.
	turn  sync.Mutex
	batch []job
	// The first so many jobs were in a transaction that failed, and yet may have landed with doubt as its last entry.
	doubted int
	doubt   link
}

type job struct {
	fn func(*Tx) error
	// result is nil if nobody waits.
	result chan error
	// lingers lets it wait for company.
	lingers bool
}

// quietBatches is how many callers in a row must have come alone before the next writes its own batch.
const quietBatches = 8

var errClosed = errors.New("the audit log is closed")

func (q *queue) start(commit func(func(*Tx) error) error) {
	q.commit, q.wake, q.done = commit, make(chan struct{}, 1), make(chan struct{})
	q.timer = time.AfterFunc(time.Hour, q.signal)
	go func() {
		defer close(q.done)
		defer q.timer.Stop()
		for stopped := false; !stopped; {
			<-q.wake
			runtime.Gosched() // lets calls that are about to queue join this batch
			q.turn.Lock()
			stopped = q.write()
		}
	}()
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

func (q *queue) add(j job) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.stopped {
		return
	}
	if q.jobs = append(q.jobs, j); !j.lingers {
		q.signal()
	} else if !q.lingering {
		q.lingering = true
		q.timer.Reset(linger)
	}
}

func (q *queue) wait(fn func(*Tx) error) error {
	result := make(chan error, 1)
	q.mu.Lock()
	if q.stopped {
		q.mu.Unlock()
		return errClosed
	}
	q.jobs = append(q.jobs, job{fn: fn, result: result})
	if q.waiting++; q.waiting > 1 {
		q.quiet = 0
	}
	alone := q.quiet >= quietBatches
	q.mu.Unlock()
	if alone && q.turn.TryLock() { // waking the writer and being woken by it takes longer than the commit
		q.write()
	} else {
		q.signal()
	}
	err := <-result
	q.mu.Lock()
	q.waiting--
	q.mu.Unlock()
	return err
}

// write commits all that is queued, and gives up the turn.
func (q *queue) write() (stopped bool) {
	defer q.turn.Unlock()
	q.mu.Lock()
	q.batch, stopped = append(q.batch, q.jobs...), q.stopped
	clear(q.jobs)
	q.jobs, q.lingering, q.quiet = q.jobs[:0], false, q.quiet+1
	q.mu.Unlock()
	if len(q.batch) == 0 {
		return stopped
	}
	var attempt link
	err := q.commit(func(tx *Tx) error {
		if err := q.resolveDoubt(tx); err != nil {
			return err
		}
		for _, j := range q.batch {
			if err := j.fn(tx); err != nil {
				return err
			}
		}
		if tx.rows != nil {
			attempt = tx.head
		}
		return nil
	})
	q.batch = finish(q.batch, err)
	if q.failed.Store(int64(len(q.batch))); len(q.batch) > 0 {
		if attempt.seq > 0 {
			q.doubted, q.doubt = len(q.batch), attempt
		}
		slog.Error("audit entries wait for storage to recover", "waiting", len(q.batch), "cause", err)
		q.timer.Reset(time.Second)
	}
	return stopped
}

func (q *queue) resolveDoubt(tx *Tx) error {
	if q.doubted == 0 {
		return nil
	}
	landed, err := tx.has(q.doubt)
	if landed {
		q.batch = slices.Delete(q.batch, 0, q.doubted)
	}
	if err == nil {
		q.doubted = 0
	}
	return err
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
