package audit

import (
	"errors"
	"runtime"
	"sync"
	"time"
)

const (
	// lingerTime is how long a job from Linger may wait for a call whose transaction it can share.
	lingerTime = 5 * time.Millisecond
	// retryInterval is the pause before jobs that failed are tried again.
	retryInterval = time.Second
	// quietBatches is how many callers in a row must have come alone before the next one writes its batch itself.
	quietBatches = 8
)

var errClosed = errors.New("the audit log is closed")

// queue gathers the work of concurrent calls into shared transactions. It never drops a job. It needs no bound of
// its own, because no call is sent while records cannot be written, and so no new results arrive.
type queue struct {
	wake                    chan struct{}
	done                    chan struct{}
	lingerTimer, retryTimer *time.Timer

	mu   sync.Mutex
	jobs []job
	// waiting counts the callers who wait now, and quiet counts the batches since two callers last waited at once.
	waiting, quiet int
	// lingering is set while lingerTimer runs, and retryDue when the jobs that were set aside should be tried again.
	lingering, retryDue, stopped bool

	// turn is locked while a batch is written, and guards the writer.
	turn   sync.Mutex
	writer batchWriter
}

// job is a part of a shared transaction.
type job struct {
	fn func(*Tx) error
	// result takes the outcome to the caller who waits. It is nil for a background job, for which nobody waits.
	result chan error
	// lingers is set for a background job that need not start a transaction at once.
	lingers bool
}

func (q *queue) start(commit func(func(*Tx) error) error) {
	q.writer.commit, q.wake, q.done = commit, make(chan struct{}, 1), make(chan struct{})
	q.lingerTimer = time.AfterFunc(time.Hour, q.signal)
	q.retryTimer = time.AfterFunc(time.Hour, func() {
		q.requestRetry()
		q.signal()
	})
	go func() {
		defer close(q.done)
		defer q.lingerTimer.Stop()
		defer q.retryTimer.Stop()
		for stopped := false; !stopped; {
			<-q.wake
			runtime.Gosched() // lets the calls that are about to queue join this batch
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

// requestRetry has the next batch begin with another try of the jobs that were set aside.
func (q *queue) requestRetry() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.retryDue = true
}

// add queues a background job.
func (q *queue) add(j job) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.stopped {
		return
	}
	q.jobs = append(q.jobs, j)
	if !j.lingers {
		q.signal()
	} else if !q.lingering {
		q.lingering = true
		q.lingerTimer.Reset(lingerTime)
	}
}

// wait queues fn and returns the outcome of its transaction.
func (q *queue) wait(fn func(*Tx) error) error {
	result := make(chan error, 1)
	q.mu.Lock()
	if q.stopped {
		q.mu.Unlock()
		return errClosed
	}
	q.jobs = append(q.jobs, job{fn: fn, result: result})
	q.waiting++
	if q.waiting > 1 {
		q.quiet = 0
	}
	alone := q.quiet >= quietBatches
	q.mu.Unlock()
	// For a caller who is alone, waking the queue's goroutine and being woken by it would take longer than the commit.
	if alone && q.turn.TryLock() {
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

// write commits all that is queued. The caller has locked the turn, and write unlocks it.
func (q *queue) write() (stopped bool) {
	defer q.turn.Unlock()
	q.mu.Lock()
	q.writer.take(q.jobs)
	clear(q.jobs)
	stopped, retry := q.stopped, q.retryDue
	q.jobs, q.lingering, q.retryDue, q.quiet = q.jobs[:0], false, false, q.quiet+1
	q.mu.Unlock()
	idle := q.writer.unwritten.Load() == 0
	q.writer.write(retry)
	// A timer that already runs is left alone, or a steady flow of calls would put the retry off for ever.
	if q.writer.unwritten.Load() > 0 && (idle || retry) {
		q.retryTimer.Reset(retryInterval)
	}
	return stopped
}
