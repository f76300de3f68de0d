package lease

import (
	"context"
	"log/slog"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/earn/lease/policy"
	"github.com/keyvalet/keyvalet/internal/gate/approval"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

// This file ends the requests and leases that nobody released: when their time is over, or when their grant is revoked.

const (
	reasonExpired      = "its time is over"
	reasonGrantRevoked = "its grant was revoked"
)

// dueRequests shows the requests table to the desk's sweep.
type dueRequests struct{ service *Service }

func (d dueRequests) Due(ctx context.Context, now time.Time) ([]approval.Request, error) {
	found, err := d.service.due(ctx, now)
	var due []approval.Request
	for _, q := range found {
		due = append(due, &dueRequest{d.service, q})
	}
	return due, err
}

type dueRequest struct {
	service *Service
	request *request
}

func (d *dueRequest) Standing() approval.Standing { return d.request.standing() }

func (d *dueRequest) Reload(tx *audit.Tx) (err error) {
	d.request, err = need(tx.Context(), tx, d.service.requests, "request", d.request.ID)
	return err
}

func (d *dueRequest) Expire(tx *audit.Tx, entry *audit.Entry) error {
	if err := d.service.end(tx, d.request, policy.Expire, reasonExpired); err != nil {
		return err
	}
	return d.service.save(tx, entry, d.request)
}

// endWithGrant ends the lease to which a revoked grant belongs, in the transaction that revokes the grant.
func (s *Service) endWithGrant(tx *audit.Tx, g *grant.Grant) error {
	if g.Kind != grant.KindLease {
		return nil
	}
	q, err := s.requests.Get(tx.Context(), tx, g.Context["lease"])
	if err != nil {
		// A request that cannot be read must not keep its grant alive.
		slog.Error("the lease of a revoked grant could not be read", "grantId", g.ID, "cause", err)
		return nil
	}
	if q == nil || q.GrantID != g.ID || !q.current().Status.Open() {
		return nil
	}
	return s.release(tx, q, reasonGrantRevoked)
}

// grantRevoked reports whether a running lease has lost its grant. That happens if the grant was revoked
// where endWithGrant could not follow, as under an earlier release.
func (s *Service) grantRevoked(tx *audit.Tx, q *request) (bool, error) {
	if q.GrantID == "" || !q.Status.Leased() {
		return false, nil
	}
	g, err := s.Grants.Load(tx, q.GrantID)
	if fault.Is(err, fault.NotFound) {
		return true, nil
	}
	if err != nil {
		return false, err
	}
	return g.Status == grant.Revoked, nil
}

// endIfOver ends a request that the periodic jobs would end, so that nobody can act on it before they run. Its caller saves it.
func (s *Service) endIfOver(tx *audit.Tx, q *request) error {
	if q.overdue() {
		return s.end(tx, q, policy.Expire, reasonExpired)
	}
	revoked, err := s.grantRevoked(tx, q)
	if err != nil || !revoked {
		return err
	}
	return s.end(tx, q, policy.Release, reasonGrantRevoked)
}
