package app

import (
	"context"
	"log/slog"
	"time"

	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// job is a sweep over what is due. It is safe to repeat, and to cut short.
type job struct {
	name     string
	interval time.Duration
	run      func(context.Context) error
}

func (a *app) jobs() []job {
	all := []job{{"sweep", 5 * time.Minute, func(context.Context) error {
		a.people.Sweep()
		a.logins.Sweep()
		a.consent.Sweep()
		a.broker.Grants.Sweep()
		return nil
	}}}
	all = append(all, job{"old notifications", time.Hour, a.notify.Prune})
	for channel := range a.notify.Channels { // each on its own, so that one that hangs holds up no other
		all = append(all, job{"notify by " + channel, time.Second, func(ctx context.Context) error { return a.notify.Deliver(ctx, channel) }})
	}
	for _, j := range a.access.Jobs() {
		all = append(all, job{j.Name, j.Interval, j.Run})
	}
	if a.DatabaseURL != "" {
		all = append(all, job{"dead nodes", time.Second, func(ctx context.Context) error { return a.broker.Grants.ChargeLeftHolds(ctx, 4*time.Second) }})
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

// retention deletes nothing unasked, but where the log is of other people's apps.
func (a *app) retention() int {
	if a.SignIn.Mode != "apps" && !a.flags.Changed("audit-retention") {
		return 0
	}
	return a.AuditRetention
}

// repeat runs a job soon after the start, since a broker may never live a whole interval, and then at its interval.
func (a *app) repeat(j job) {
	for wait := min(j.interval, 2*time.Second); ; wait = j.interval {
		select {
		case <-time.After(wait):
		case <-a.stopping.Done():
			return
		}
		if err := a.db.Exclusive(a.stopping, "job "+j.name, func() error { return j.run(a.stopping) }); err != nil && a.stopping.Err() == nil {
			slog.Error("a periodic job failed, and will run again", "job", j.name, "cause", err)
		}
	}
}
