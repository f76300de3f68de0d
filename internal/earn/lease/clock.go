package lease

import (
	"github.com/keyvalet/keyvalet/internal/earn/lease/policy"
	"github.com/keyvalet/keyvalet/internal/model/audit"
)

// lapseExpired keeps the leases and requests that had expired from coming back when the clock is set back. A share link ends with its lease.
func (s *Service) lapseExpired(tx *audit.Tx, step audit.ClockSetBack) error {
	return s.requests.Rewrite(tx.Tx, func(q *request) bool {
		ends := q.ends()
		if !q.Status.Open() || !step.Lapse(&ends) {
			return false
		}
		if q.Status.Leased() {
			q.LeaseExpiresAt = ends // the sweep then revokes what the lease gave out
		} else {
			q.Status, q.EndedAt = policy.Expired, ends
		}
		return true
	}, `WHERE due_at IS NOT NULL`)
}
