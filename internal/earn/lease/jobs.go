package lease

import (
	"cmp"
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

// RunJob runs one now, for an admin.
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

// errNothingDue undoes a job's transaction, with its audit entry, if someone else was first.
var errNothingDue = errors.New("nothing is due")

func ignoreNothingDue(err error) error {
	if errors.Is(err, errNothingDue) {
		return nil
	}
	return err
}

// change edits a request for a job.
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

func (s *Service) dueRequests(ctx context.Context) ([]*request, error) {
	return s.requests.Where(ctx, s.DB, `WHERE due_at <= $1`, time.Now().UnixMilli())
}

// schedule ends what has expired, and reminds those whose lease soon will.
func (s *Service) schedule(ctx context.Context) error {
	due, err := s.dueRequests(ctx)
	for _, q := range due {
		err = errors.Join(err, s.change(ctx, "request.expire", q.ID, func(tx *audit.Tx, q *request) error {
			if !q.overdue() {
				return errNothingDue
			}
			return s.end(tx, q, policy.Expire, "its time is over")
		}), s.change(ctx, "lease.remind", q.ID, func(tx *audit.Tx, q *request) error {
			if q.RemindAt.IsZero() || tx.Now.Before(q.RemindAt) {
				return errNothingDue
			}
			q.RemindAt = time.Time{}
			return s.tell(tx, q, "lease.ending", "ends soon, and can be renewed")
		}))
	}
	return err
}

// retry asks Keeper again for the shares that it failed to make or remove.
func (s *Service) retry(ctx context.Context) error {
	due, err := s.dueRequests(ctx)
	for _, q := range due {
		if q.retries() {
			err = errors.Join(err, s.tryKeeper(ctx, q.ID))
		}
	}
	return errors.Join(err, s.removeDue(ctx, ``))
}

// syncPermissions reads groups and folders' members again, and ends the requests of those who may no longer see their record.
func (s *Service) syncPermissions(ctx context.Context) error {
	err := errors.Join(s.People.RefreshGroups(ctx), s.withKeeper(s.syncMembers)(ctx))
	open, listErr := s.requests.Where(ctx, s.DB, `WHERE due_at IS NOT NULL`)
	for _, q := range open {
		who, failed := s.person(ctx, q.RequesterID)
		if failed == nil {
			failed = s.change(ctx, "request.revoke", q.ID, func(tx *audit.Tx, q *request) error {
				d, err := s.evaluate(ctx, tx, cast{actor: who, requester: who}, q, policy.Issue)
				if err != nil || d.Inputs.Rules.Visibility.Admits(d.Inputs.Level) {
					return cmp.Or(err, errNothingDue)
				}
				return s.end(tx, q, policy.Release, "the requester lost the permission on its folder")
			})
		}
		err = errors.Join(err, failed)
	}
	return errors.Join(err, listErr)
}
