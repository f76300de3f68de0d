package lease

import (
	"context"
	"errors"
	"time"

	"github.com/keyvalet/keyvalet/internal/earn/lease/policy"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// Job is a sweep over what is due. All that it knows is in the database, so it is safe to repeat and to cut short.
type Job struct {
	Name     string
	Interval time.Duration
	Run      func(context.Context) error
}

// Jobs returns the periodic jobs.
func (s *Service) Jobs() []Job {
	return []Job{
		{"lease-scheduler", 10 * time.Second, s.schedule},
		{"issuance-retry", 10 * time.Second, s.retry},
		{"permission-sync", 5 * time.Minute, s.syncPermissions},
		{"vault-sync", 15 * time.Minute, s.withKeeper(s.syncRecords)},
		{"discovery", 15 * time.Minute, s.withKeeper(s.discover)},
		{"rotation-check", 6 * time.Hour, s.withKeeper(s.checkRotation)},
	}
}

// RunJob runs the named job now, for an admin.
func (s *Service) RunJob(ctx context.Context, actor identity.Actor, name string) error {
	if err := actor.RequireAdmin(); err != nil {
		return err
	}
	for _, j := range s.Jobs() {
		if j.Name == name {
			return s.DB.Exclusive(ctx, "job "+name, func() error { return j.Run(ctx) })
		}
	}
	return missing("job")
}

// errNothingDue rolls back a job's transaction, with its audit entry, when the job finds nothing to do.
var errNothingDue = errors.New("nothing is due")

func ignoreNothingDue(err error) error {
	if errors.Is(err, errNothingDue) {
		return nil
	}
	return err
}

// change lets a job edit a request that is still open, and stores it.
func (s *Service) change(ctx context.Context, event, id string, edit func(*audit.Tx, *request) error) error {
	return ignoreNothingDue(s.Log.Change(ctx, identity.System, event, func(tx *audit.Tx, e *audit.Entry) error {
		q, err := need(ctx, tx, s.requests, "request", id)
		if err == nil && !q.Status.Open() {
			err = errNothingDue
		}
		if err == nil {
			err = edit(tx, q)
		}
		if err != nil {
			return err
		}
		return s.save(tx, e, q)
	}))
}

// due returns the requests that expire, or need a reminder or another try, by a given time.
func (s *Service) due(ctx context.Context, now time.Time) ([]*request, error) {
	return s.requests.Where(ctx, s.DB, `WHERE due_at <= $1`, now.UnixMilli())
}

// schedule runs the desk's sweep, which ends every kind of request whose time is over, and then sends the reminders.
func (s *Service) schedule(ctx context.Context) error {
	sweepErr := s.Approvals.Sweep(ctx)
	due, listErr := s.due(ctx, time.Now())
	failures := []error{sweepErr, listErr}
	for _, q := range due {
		failures = append(failures, s.change(ctx, "lease.remind", q.ID, s.remind))
	}
	return errors.Join(failures...)
}

// remind tells the requester, once, that their lease ends soon.
func (s *Service) remind(tx *audit.Tx, q *request) error {
	if q.RemindAt.IsZero() || tx.Now.Before(q.RemindAt) {
		return errNothingDue
	}
	q.RemindAt = time.Time{}
	return s.tell(tx, q, "lease.ending", "ends soon, and can be renewed")
}

// retry asks Keeper again for the shares that it failed to make or remove.
func (s *Service) retry(ctx context.Context) error {
	due, err := s.due(ctx, time.Now())
	failures := []error{err}
	for _, q := range due {
		if q.retries() {
			failures = append(failures, s.tryKeeper(ctx, q.ID))
		}
	}
	failures = append(failures, s.removeDue(ctx, ``))
	return errors.Join(failures...)
}

// syncPermissions reads groups and the members of folders again, and then checks every open request. No failure stops the rest.
func (s *Service) syncPermissions(ctx context.Context) error {
	groupsErr := s.People.RefreshGroups(ctx)
	membersErr := s.withKeeper(s.syncMembers)(ctx)
	open, listErr := s.requests.Where(ctx, s.DB, `WHERE due_at IS NOT NULL`)
	failures := []error{groupsErr, membersErr, listErr}
	for _, q := range open {
		failures = append(failures, s.recheck(ctx, q))
	}
	return errors.Join(failures...)
}

// recheck ends a request whose requester may no longer see its record, or whose grant was revoked.
func (s *Service) recheck(ctx context.Context, open *request) error {
	who, err := s.person(ctx, open.RequesterID)
	if err != nil {
		return err
	}
	return s.change(ctx, "request.revoke", open.ID, func(tx *audit.Tx, q *request) error {
		revoked, err := s.grantRevoked(tx, q)
		if err != nil {
			return err
		}
		if revoked {
			return s.end(tx, q, policy.Release, reasonGrantRevoked)
		}
		d, err := s.evaluate(ctx, tx, cast{actor: who, requester: who}, q, policy.Issue)
		if err != nil {
			return err
		}
		if d.Inputs.Rules.Visibility.Admits(d.Inputs.Level) {
			return errNothingDue
		}
		return s.end(tx, q, policy.Release, "the requester lost the permission on its folder")
	})
}
