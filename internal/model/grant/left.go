package grant

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// ChargeLeftReservations charges in full the reservations of nodes that have died, since nobody knows what their actions cost.
//
// A live node seems gone for a moment when it reconnects, so a node counts as dead only once it has been gone for the given time.
// A node that is starting passes zero: it has no actions under way, so its own reservations are left over too.
// This method must not run twice at once.
func (s *Service) ChargeLeftReservations(ctx context.Context, goneFor time.Duration) error {
	// If this run fails, the next one starts without knowing how long any node has been gone, which errs on the side of waiting.
	absent := s.absent
	s.absent = map[int64]time.Time{}

	byNode := map[int64][]Reservation{}
	var r Reservation
	var node int64
	err := store.Each(ctx, s.db, `SELECT id, request_id, owner, day, grant_id, credential, model, amount, node FROM holds`, nil,
		[]any{&r.id, &r.RequestID, &r.Owner, &r.day, &r.GrantID, &r.Credential, &r.Model, &r.Amount, &node}, func() error {
			if node != s.db.Node() || goneFor == 0 {
				byNode[node] = append(byNode[node], r)
			}
			return nil
		})
	if err != nil || len(byNode) == 0 {
		return err
	}
	live, err := s.db.Nodes()
	if err != nil {
		return err
	}
	for node, reservations := range byNode {
		if node != s.db.Node() && slices.Contains(live, node) {
			continue
		}
		s.absent[node] = cmp.Or(absent[node], time.Now())
		if time.Since(s.absent[node]) < goneFor {
			continue
		}
		if err := s.chargeInFull(ctx, reservations); err != nil {
			return err
		}
	}
	return nil
}

func (s *Service) chargeInFull(ctx context.Context, left []Reservation) error {
	return s.log.Separately(ctx, func(tx *audit.Tx) error {
		for _, r := range left {
			open, err := store.One[int](tx.Context(), tx, `SELECT 1 FROM holds WHERE id = $1`, r.id)
			if err != nil {
				return err
			}
			if open == 0 {
				continue
			}
			charge := money.Charge{Model: r.Model, Cost: r.Amount, Estimated: true}
			if err := s.Book.Settle(tx, &r, charge); err != nil {
				return err
			}
			err = tx.Append(audit.Entry{
				Event: audit.EventResult, Actor: identity.System.ID, RequestID: r.RequestID, GrantID: r.GrantID, Credential: r.Credential,
				Charge: &charge, Error: fault.VaultUnavailable, Reason: "the broker died during the call, so all the money that it had reserved was charged",
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
}
