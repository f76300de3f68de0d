package lease

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/earn/lease/policy"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/outside/keeper"
)

const (
	maxRetries = 3
	// keeperDeadline is how long Keeper may take to make a share. If no result is stored after twice that time,
	// the broker may have crashed, so a job removes the share by its name.
	keeperDeadline = 5 * time.Minute
)

var (
	backOff     = []time.Duration{30 * time.Second, time.Minute, 2 * time.Minute, 4 * time.Minute}
	errNoKeeper = fault.Invalid("Keeper is not set up on this broker").Try("see docs/keeper.md")
)

// awaitKeeper schedules the removal of a share that is about to be made. That is stored before Keeper is asked,
// so that a crash cannot leave a share that nobody knows of.
func (i *issuance) awaitKeeper(r *Record) {
	i.UID, i.RevokeAt = r.Source.UID, i.CreatedAt.Add(2*keeperDeadline)
}

func (s *Service) createShare(ctx context.Context, i *issuance, ends time.Time) (keeper.Share, error) {
	if s.Keeper == nil {
		return keeper.Share{}, errNoKeeper
	}
	ctx, cancel := context.WithTimeout(ctx, keeperDeadline)
	defer cancel()
	return s.Keeper.CreateShare(ctx, i.UID, i.ID, max(time.Until(ends), time.Minute))
}

// afterKeeper stores what came of asking for a share. The function then updates the request, and says whether
// the share is kept. Any other share is scheduled for removal.
func (s *Service) afterKeeper(ctx context.Context, event string, i *issuance, share keeper.Share, failure error, then func(*audit.Tx, *request) (keep bool, _ error)) error {
	return s.Log.Change(ctx, identity.System, event, func(tx *audit.Tx, e *audit.Entry) error {
		q, err := need(ctx, tx, s.requests, "request", i.RequestID)
		if err != nil {
			return err
		}
		keep, err := then(tx, q)
		if err != nil {
			return err
		}
		i.ShareID, i.RevokeAt = share.ID, tx.Now
		if keep {
			i.ShareLinkHash, i.RevokeAt = linkHash(share.URL), time.Time{}
		} else if keeper.Final(failure) { // Keeper refused, so there is no share to remove.
			i.RevokeAt, i.RevokedAt = time.Time{}, stamp(tx)
		}
		return s.saveWithIssuance(tx, e, q, i)
	})
}

func (s *Service) saveWithIssuance(tx *audit.Tx, e *audit.Entry, q *request, i *issuance) error {
	if err := s.issuances.Put(tx.Tx, i.ID, i); err != nil {
		return err
	}
	return s.save(tx, e, q)
}

// shareFromKeeper makes an issuance's share. A failure gives the use of the issuance token back.
func (s *Service) shareFromKeeper(ctx context.Context, i *issuance, ends time.Time) (string, error) {
	share, failure := s.createShare(ctx, i, ends)
	var refusal error
	err := s.afterKeeper(ctx, "issuance.share", i, share, failure, func(tx *audit.Tx, q *request) (bool, error) {
		switch status := q.current().Status; {
		case !status.Leased():
			refusal = errState(status)
		case keeper.Final(failure):
			refusal = errState(policy.Unfulfillable)
			return false, s.end(tx, q, policy.Fail, "Keeper refused: "+failure.Error())
		case failure != nil:
			q.IssuanceCount--
			refusal = fault.New(fault.UpstreamUnreachable, "Keeper made no share: %v", failure).Try("try again; this did not use up the issuance token")
		}
		return refusal == nil, nil
	})
	if err = cmp.Or(err, refusal); err != nil {
		return "", err
	}
	return share.URL, nil
}

// tryKeeper shows that a new lease can be issued, by making a share that nobody gets.
func (s *Service) tryKeeper(ctx context.Context, id string) error {
	var i *issuance
	err := s.Log.Change(ctx, identity.System, "lease.try", func(tx *audit.Tx, e *audit.Entry) error {
		q, err := need(ctx, tx, s.requests, "request", id)
		if err != nil || !q.retries() {
			return cmp.Or(err, errNothingDue)
		}
		r, err := need(ctx, tx, s.records, "record", q.RecordID)
		if err != nil {
			return err
		}
		i = &issuance{Issuance: Issuance{ID: rand.Text(), RequestID: id, CreatedAt: stamp(tx)}}
		i.awaitKeeper(r)
		q.RetryAt = i.RevokeAt // This keeps other jobs and nodes from trying at the same time.
		return s.saveWithIssuance(tx, e, q, i)
	})
	if err != nil {
		return ignoreNothingDue(err)
	}
	share, failure := s.createShare(ctx, i, time.Now())
	return s.afterKeeper(context.WithoutCancel(ctx), "lease.fulfil", i, share, failure, func(tx *audit.Tx, q *request) (bool, error) {
		q.RetryAt = time.Time{}
		switch {
		case q.Status != policy.Approved:
			return false, nil
		case failure == nil:
			return false, q.move(policy.Fulfil)
		case keeper.Final(failure) || q.Attempts >= maxRetries:
			return false, s.end(tx, q, policy.Fail, "Keeper made no share: "+failure.Error())
		}
		q.Reason, q.RetryAt = "Keeper made no share, and will be asked again: "+failure.Error(), tx.Now.Add(backOff[q.Attempts])
		q.Attempts++
		return false, nil
	})
}

// retries reports whether it is time to ask Keeper again to fulfil the lease.
func (q *request) retries() bool {
	return q.current().Status == policy.Approved && !q.RetryAt.IsZero() && !time.Now().Before(q.RetryAt)
}

// removeShare asks Keeper to remove a share. After any failure it schedules another try, until Keeper confirms.
func (s *Service) removeShare(ctx context.Context, id string) error {
	return s.DB.Exclusive(ctx, "issuance "+id, func() error {
		i, err := need(ctx, s.DB, s.issuances, "issuance", id)
		if err != nil || i.RevokeAt.IsZero() || time.Now().Before(i.RevokeAt) {
			return err
		}
		opened, failure := false, error(errNoKeeper)
		if s.Keeper != nil {
			opened, failure = s.Keeper.RemoveShare(ctx, i.UID, i.ID, i.ShareID)
		}
		return s.Log.Change(context.WithoutCancel(ctx), identity.System, "issuance.revoke", func(tx *audit.Tx, e *audit.Entry) error {
			q, err := need(tx.Context(), tx, s.requests, "request", i.RequestID)
			if err != nil {
				return err
			}
			e.Detail = map[string]any{"request": q.ID, "issuance": i.ID, "confirmed": failure == nil}
			if failure != nil {
				e.Reason, i.RevokeAt = failure.Error(), tx.Now.Add(backOff[min(i.Attempts, len(backOff)-1)])
				i.Attempts++
				return s.issuances.Put(tx.Tx, id, i)
			}
			i.RevokeAt, i.RevokedAt = time.Time{}, stamp(tx)
			if opened && i.ShareLinkHash != "" {
				if err := s.flagSeen(tx, q, i); err != nil {
					return err
				}
			}
			return s.issuances.Put(tx.Tx, id, i)
		})
	})
}

// attend makes at once the calls to Keeper that are due for one request. A periodic job repeats any that fail.
func (s *Service) attend(ctx context.Context, id string) {
	q, err := need(ctx, s.DB, s.requests, "request", id)
	if err == nil && q.retries() {
		err = s.tryKeeper(ctx, id)
	} else if err == nil && q.RecordType == FromKeeper {
		err = s.removeDue(ctx, `AND request_id = $2`, id)
	}
	if err != nil {
		slog.Error("ask Keeper about a lease; a job will try again", "request", id, "cause", err)
	}
}

// removeDue removes the shares that are due, narrowed by an optional SQL condition. One failure does not stop the others.
func (s *Service) removeDue(ctx context.Context, and string, args ...any) error {
	due, err := s.issuances.Where(ctx, s.DB, `WHERE due_at <= $1 `+and, append([]any{time.Now().UnixMilli()}, args...)...)
	for _, i := range due {
		err = errors.Join(err, s.removeShare(ctx, i.ID))
	}
	return err
}
