package app

import (
	"context"
	"fmt"
	"log/slog"
	"runtime/debug"
	"time"

	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// job is periodic work on whatever is due. It is safe to repeat, and to cut short.
type job struct {
	name     string
	interval time.Duration
	run      func(context.Context) error
}

const sweepInterval = 5 * time.Minute

// jobs lists the work that one node at a time does for all of them.
func (a *app) jobs() []job {
	all := []job{
		{"expired log-ins and personal tokens", sweepInterval, a.people.Sweep},
		{"expired OAuth flows", sweepInterval, a.logins.Sweep},
		{"old DPoP proofs", sweepInterval, a.consent.Sweep},
		{"old requests for grants", sweepInterval, a.broker.Grants.Sweep},
	}
	all = append(all, job{"old notifications", time.Hour, a.notify.Prune})
	for channel := range a.notify.Channels { // each channel has its own job, so that one which hangs delays no other
		all = append(all, job{"notify by " + channel, time.Second, func(ctx context.Context) error { return a.notify.Deliver(ctx, channel) }})
	}
	for _, j := range a.access.Jobs() {
		all = append(all, job{j.Name, j.Interval, j.Run})
	}
	if a.DatabaseURL != "" {
		all = append(all, job{"dead nodes", time.Second, func(ctx context.Context) error { return a.broker.Grants.ChargeLeftReservations(ctx, 4*time.Second) }})
	}
	if a.relay != nil {
		all = append(all, job{"sign-ins", 5 * time.Minute, a.relay.Sweep})
	}
	if months := a.retention(); months > 0 {
		all = append(all, job{"audit retention", time.Hour, func(ctx context.Context) error {
			_, err := a.log.Prune(ctx, identity.System, time.Now().AddDate(0, -months, 0))
			return err
		}})
	}
	return all
}

// retention returns for how many months audit entries are kept, or 0 for ever. Nothing is deleted unless the operator
// asked for it, or the broker relays for other people's apps.
func (a *app) retention() int {
	if a.SignIn.Mode != "apps" && !a.flags.Changed("audit-retention") {
		return 0
	}
	return a.AuditRetention
}

// localJobs lists the work that every node does for itself.
func (a *app) localJobs() []job {
	return []job{{"disk reserve", time.Second, a.db.Maintain}, {"clock", time.Second, a.log.KeepTime}}
}

// onOneNode makes a job wait while another node runs it.
func (a *app) onOneNode(j job) job {
	run := j.run
	j.run = func(ctx context.Context) error {
		return a.db.Exclusive(ctx, "job "+j.name, func() error { return run(ctx) })
	}
	return j
}

// repeat runs a job soon after the start, since a broker may not live for a whole interval, and then at its interval.
// A job that fails is reported until it succeeds again, and stops nothing else.
func (a *app) repeat(j job) {
	for wait := min(j.interval, 2*time.Second); ; wait = j.interval {
		select {
		case <-time.After(wait):
		case <-a.stopping.Done():
			return
		}
		err := j.runOnce(a.stopping)
		if a.stopping.Err() != nil {
			return
		}
		if a.failing.note(j.name, err) {
			slog.Error("a periodic job failed, and will run again", "job", j.name, "cause", err)
		}
	}
}

// runOnce turns a crash of the job into an error, so that it does not take the broker down.
func (j job) runOnce(ctx context.Context) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			slog.Error("a periodic job crashed", "job", j.name, "cause", cause, "stack", string(debug.Stack()))
			err = fmt.Errorf("it crashed: %v", cause)
		}
	}()
	return j.run(ctx)
}
