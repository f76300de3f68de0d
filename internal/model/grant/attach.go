package grant

import (
	"context"
	"log/slog"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// runLease is how long a run's grant lasts without being renewed. It ends the grant if the broker dies, and so cannot see the run end.
const runLease = time.Minute

func (g *Grant) extend(now time.Time) {
	g.ExpiresAt = now.Add(runLease).Truncate(time.Millisecond)
	if !g.NotAfter.IsZero() && g.NotAfter.Before(g.ExpiresAt) {
		g.ExpiresAt = g.NotAfter
	}
}

// Attach keeps a run's grant alive until ctx ends, and then revokes it. If stopping closes first, the grant
// is left for the run to attach to the next broker. ready is called once the run is attached.
func (s *Service) Attach(ctx context.Context, actor identity.Actor, id string, stopping <-chan struct{}, ready func()) error {
	g, err := s.owned(ctx, s.db, actor, id)
	if err != nil {
		return err
	}
	if g.Kind != KindRun || g.Status != Approved {
		return fault.New(fault.Conflict, "the grant is not a live run").Try("start the program again with: keyvalet run")
	}
	if _, taken := s.attached.LoadOrStore(id, true); taken {
		return fault.New(fault.Conflict, "a run is already attached to the grant").Try("start the program again with: keyvalet run")
	}
	defer s.attached.Delete(id)
	ready()
	renewal := time.NewTimer(time.Until(g.ExpiresAt) - runLease*2/3)
	defer renewal.Stop()
	for {
		select {
		case <-stopping:
			return nil
		case <-ctx.Done():
			return s.endRun(context.WithoutCancel(ctx), actor, id)
		case <-renewal.C:
			s.renew(ctx, id)
			renewal.Reset(runLease / 3)
		}
	}
}

func (s *Service) endRun(ctx context.Context, actor identity.Actor, id string) error {
	if g, err := s.load(ctx, s.db, id); err == nil && g.Status == Revoked {
		return nil
	}
	return s.Revoke(ctx, actor, id, "")
}

func (s *Service) renew(ctx context.Context, id string) {
	err := s.log.Separately(ctx, func(tx *audit.Tx) error {
		g, err := s.load(tx.Context(), tx, id)
		if err != nil || g.Status != Approved {
			return err
		}
		g.extend(tx.Now)
		return s.Save(tx, g)
	})
	if err != nil {
		slog.Error("renew a run's grant", "grantId", id, "cause", err)
	}
}
