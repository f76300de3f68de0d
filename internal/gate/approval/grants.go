package approval

import (
	"context"
	"time"

	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

// An app's request and a program's request are both stored as a grant that has no token yet. This file serves both.

// StandingOf returns where a request that is stored as a grant stands.
func StandingOf(g *grant.Grant) Standing {
	return Standing{Status: Status(g.Status), Deadline: g.ExpiresAt}
}

// Submit stores a new request as a pending grant, and tells its owner.
func (d *Desk) Submit(tx *audit.Tx, g *grant.Grant, notice Notice) error {
	g.Status = string(Pending)
	if err := d.Grants.Save(tx, g); err != nil {
		return err
	}
	notice.To = []string{g.Owner}
	return d.Announce(tx, notice)
}

// Answer applies an event to a request that is stored as a grant, or returns a *StatusError.
// After Approve the caller sets how long the approval lasts. The caller saves the grant.
func Answer(g *grant.Grant, event Event, now time.Time) error {
	next, err := StandingOf(g).At(now).After(event)
	if err != nil {
		return err
	}
	g.Status = string(next)
	switch next {
	case Denied:
		g.ExpiresAt = now.Truncate(time.Millisecond)
	case Revoked:
		g.RevokedAt = now.Truncate(time.Millisecond)
	}
	return nil
}

// sweepWindow is how far back the sweep looks for grants that were never answered. The grants table has no column for the
// status, so each row in the window must be opened. A request that is missed, because the broker was stopped, still
// reads as expired.
const sweepWindow = 2 * time.Minute

// grantSource finds the unanswered requests among the grants. An approved grant simply lapses, and needs no sweep.
type grantSource struct{ grants *grant.Service }

func (s *grantSource) Due(ctx context.Context, now time.Time) ([]Request, error) {
	unanswered, err := s.grants.Unanswered(ctx, now.Add(-sweepWindow), now)
	var due []Request
	for _, g := range unanswered {
		due = append(due, &grantRequest{grants: s.grants, grant: g})
	}
	return due, err
}

type grantRequest struct {
	grants *grant.Service
	grant  *grant.Grant
}

func (r *grantRequest) Standing() Standing { return StandingOf(r.grant) }

func (r *grantRequest) Reload(tx *audit.Tx) (err error) {
	r.grant, err = r.grants.Load(tx, r.grant.ID)
	return err
}

func (r *grantRequest) Expire(tx *audit.Tx, entry *audit.Entry) error {
	g := r.grant
	next, err := Status(g.Status).After(Expire)
	if err != nil {
		return err
	}
	g.Status = string(next)
	entry.Event, entry.GrantID = "grant.expire", g.ID
	if g.Ask != nil {
		entry.Event, entry.GrantID, entry.Detail = "access.expire", g.Ask.GrantID, map[string]any{"accessRequest": g.ID}
	}
	return r.grants.Save(tx, g)
}
