package app

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/keyvalet/keyvalet/internal/api/operator"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/store"
)

// failureLogInterval is how often a job that keeps failing is logged. The log may be on the disk that is full.
const failureLogInterval = time.Minute

// failingJobs remembers the periodic jobs whose last run failed.
type failingJobs struct {
	mu     sync.Mutex
	byName map[string]jobFailure
}

type jobFailure struct {
	cause    error
	loggedAt time.Time
}

// note records how a job's run ended, and reports whether that is a failure which should be logged.
func (f *failingJobs) note(name string, err error) (log bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err == nil {
		delete(f.byName, name)
		return false
	}
	if f.byName == nil {
		f.byName = map[string]jobFailure{}
	}
	failure := jobFailure{cause: err, loggedAt: f.byName[name].loggedAt}
	log = time.Since(failure.loggedAt) >= failureLogInterval
	if log {
		failure.loggedAt = time.Now()
	}
	f.byName[name] = failure
	return log
}

// failingJobs lists the periodic jobs and the background writes that fail now.
func (a *app) failingJobs() []operator.FailingJob {
	a.failing.mu.Lock()
	defer a.failing.mu.Unlock()
	var all []operator.FailingJob
	for name, failure := range a.failing.byName {
		all = append(all, operator.FailingJob{Name: name, Cause: failure.cause.Error()})
	}
	if err := a.log.Trouble(); err != nil {
		all = append(all, operator.FailingJob{Name: "background writes", Cause: err.Error()})
	}
	slices.SortFunc(all, func(a, b operator.FailingJob) int { return cmp.Compare(a.Name, b.Name) })
	return all
}

// ready reports why the broker cannot record calls now, and so would refuse them.
func (a *app) ready(ctx context.Context) error {
	if err := a.db.Ping(ctx); err != nil {
		return err
	}
	err := a.db.Writable(ctx)
	if errors.Is(err, store.ErrDiskFull) || errors.Is(err, store.ErrUnstored) {
		return fault.New(fault.VaultUnavailable, "%v", err).Try(makeRoom)
	}
	return err
}

const makeRoom = "make room on the data folder's disk, or delete old audit entries with: keyvalet audit prune"
