package audit

import (
	"fmt"
	"log/slog"
	"slices"
	"sync/atomic"

	"github.com/keyvalet/keyvalet/internal/base/store"
)

const (
	// maxSetAside is how many background jobs may be set aside before calls are refused. So many failures are no
	// longer one job's fault, and calls must not go on for ever without their results on record.
	maxSetAside = 1000
	// failuresPerRetry ends a round of retries early, so that jobs which always fail delay calls only briefly.
	failuresPerRetry = 4
)

// batchWriter writes the queue's batches, and decides what becomes of the jobs in a transaction that failed.
//
// A caller who waits gets the error, and that job never runs twice. A background job is kept until it is stored. If the
// database is unavailable, it stays at the front of every batch, so no call is sent before the results of earlier calls are
// stored. If the job fails in a database that works, it is set aside and retried in transactions of its own.
type batchWriter struct {
	commit func(func(*Tx) error) error

	waiters              []job
	background, setAside []*backgroundJob

	// A commit whose answer was lost may have landed. The doubted jobs were in one, whose last entry would be doubt.
	doubted []*backgroundJob
	doubt   link

	// unwritten counts the background jobs that have failed and are not stored yet.
	unwritten atomic.Int64
	// trouble is nil unless jobs are set aside.
	trouble atomic.Pointer[error]
}

type backgroundJob struct {
	job
	stored bool
	// failure is why the job was set aside.
	failure error
}

func (j *backgroundJob) isStored() bool { return j.stored }

// outcome says how a transaction ended.
type outcome struct {
	err error
	// outage is set if the database, and no job, is at fault.
	outage bool
	// waitersRan is set once the first job of a caller who waits has run.
	waitersRan bool
}

func (w *batchWriter) take(jobs []job) {
	for _, j := range jobs {
		if j.result != nil {
			w.waiters = append(w.waiters, j)
		} else {
			w.background = append(w.background, &backgroundJob{job: j})
		}
	}
}

// write commits the jobs that were taken, and answers the callers who wait.
func (w *batchWriter) write(retry bool) {
	if retry {
		w.retrySetAside()
	}
	err := w.writeBatch()
	w.background = slices.DeleteFunc(w.background, func(j *backgroundJob) bool { return j.stored || j.failure != nil })
	w.setAside = slices.DeleteFunc(w.setAside, (*backgroundJob).isStored)
	if len(w.background) > 0 && (retry || w.unwritten.Load() == 0) {
		slog.Error("audit entries wait for storage to recover", "waiting", len(w.background), "cause", err)
	}
	w.unwritten.Store(int64(len(w.background) + len(w.setAside)))
	if len(w.setAside) == 0 {
		w.trouble.Store(nil)
	} else {
		w.trouble.Store(new(fmt.Errorf("%d background writes keep failing: %w", len(w.setAside), w.setAside[0].failure)))
	}
	for _, j := range w.waiters {
		j.result <- err
	}
	clear(w.waiters)
	w.waiters = w.waiters[:0]
}

// writeBatch returns the outcome for the callers who wait.
func (w *batchWriter) writeBatch() error {
	if len(w.background)+len(w.waiters) == 0 {
		return nil
	}
	if len(w.setAside) >= maxSetAside {
		if err := w.writeEachAlone(); err != nil {
			return err
		}
		return fmt.Errorf("too many results of calls could not be stored: %w", w.setAside[0].failure)
	}
	together := w.transact(w.background, w.waiters)
	if together.err == nil || together.outage || len(w.background) == 0 {
		return together.err
	}
	if err := w.writeEachAlone(); err != nil {
		return err
	}
	if together.waitersRan || len(w.waiters) == 0 {
		return together.err
	}
	return w.transact(nil, w.waiters).err
}

// writeEachAlone finds the background jobs that fail by giving each a transaction of its own, and sets those aside.
// It returns an error only if the database has become unavailable.
func (w *batchWriter) writeEachAlone() error {
	for _, j := range w.background {
		alone := w.transact([]*backgroundJob{j}, nil)
		if alone.outage {
			return alone.err
		}
		if alone.err != nil {
			j.failure, w.setAside = alone.err, append(w.setAside, j)
			slog.Error("a background write failed; it is set aside, and tried again every second", "cause", alone.err)
		}
	}
	return nil
}

// retrySetAside moves each job that fails again to the end of the line, so that every job gets its turn.
func (w *batchWriter) retrySetAside() {
	failures := 0
	for range len(w.setAside) {
		j := w.setAside[0]
		alone := w.transact([]*backgroundJob{j}, nil)
		if alone.outage {
			return
		}
		w.setAside = w.setAside[1:]
		if alone.err != nil {
			j.failure, w.setAside = alone.err, append(w.setAside, j)
			failures++
		}
		if failures == failuresPerRetry {
			return
		}
	}
}

// transact runs jobs in one transaction. The background jobs run first, so that a failure among them leaves the waiters' jobs unused.
func (w *batchWriter) transact(background []*backgroundJob, waiters []job) outcome {
	var o outcome
	var last link
	began := false
	o.err = w.commit(func(tx *Tx) error {
		if err := w.resolveDoubt(tx); err != nil {
			return err
		}
		began = true
		if err := runBackground(tx, background, len(waiters) > 0); err != nil {
			return err
		}
		for _, j := range waiters {
			o.waitersRan = true
			if err := j.fn(tx); err != nil {
				return err
			}
		}
		if tx.rows != nil {
			last = tx.head
		}
		return nil
	})
	if o.err == nil {
		for _, j := range background {
			j.stored = true
		}
		return o
	}
	if last.seq > 0 {
		w.doubted, w.doubt = slices.Clone(background), last
	}
	o.outage = !began || store.Unavailable(o.err)
	return o
}

func runBackground(tx *Tx, jobs []*backgroundJob, waitersFollow bool) error {
	onlyResults := true
	for _, j := range jobs {
		if j.stored {
			continue
		}
		if err := j.fn(tx); err != nil {
			return err
		}
		onlyResults = onlyResults && j.lingers
	}
	// PostgreSQL reports a failed statement only when it is sent. The results of calls are not worth that extra round trip.
	if waitersFollow && !onlyResults {
		return tx.Send()
	}
	return nil
}

// resolveDoubt looks up whether the last commit that failed has landed after all, so that its jobs do not run twice.
func (w *batchWriter) resolveDoubt(tx *Tx) error {
	if len(w.doubted) == 0 {
		return nil
	}
	landed, err := tx.has(w.doubt)
	if err != nil {
		return err
	}
	for _, j := range w.doubted {
		j.stored = j.stored || landed
	}
	w.doubted = nil
	return nil
}
