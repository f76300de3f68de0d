package grant

import (
	"slices"
	"time"

	"github.com/keyvalet/keyvalet/internal/model/audit"
)

// lapseExpired keeps the grants, permits and tokens that had expired from coming back when the clock is set back.
func (s *Service) lapseExpired(tx *audit.Tx, step audit.ClockSetBack) error {
	err := s.grants.Rewrite(tx.Tx, func(g *Grant) bool {
		changed := step.Lapse(&g.ExpiresAt)
		changed = step.Lapse(&g.NotAfter) || changed
		for i := range g.Permits {
			changed = step.Lapse(&g.Permits[i].Until) || changed
		}
		return changed
	}, `WHERE ends_at > $1`, step.To.UnixMilli())
	if err != nil {
		return err
	}
	return s.tokens.Rewrite(tx.Tx, func(t *token) bool { return step.Lapse(&t.ExpiresAt) },
		`WHERE grant_id IN (SELECT id FROM grants WHERE ends_at > $1)`, step.To.UnixMilli())
}

// asOf returns the grant without the permits that have lapsed by now but are live by the machine's clock.
// There are such permits only between a step back of that clock and the next transaction.
func (g *Grant) asOf(now time.Time) *Grant {
	revived := func(p Permit) bool { return !p.Until.IsZero() && !now.Before(p.Until) && p.Live() }
	if !slices.ContainsFunc(g.Permits, revived) {
		return g
	}
	narrowed := *g
	narrowed.Permits = slices.DeleteFunc(slices.Clone(g.Permits), revived)
	return &narrowed
}
