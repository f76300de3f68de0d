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

// ChargeLeftHolds charges, whole, the holds of nodes that have been gone for the given time. A live node is gone for a moment when it reconnects.
// With no time it is for a node that starts, and so has no holds of its own. Calls of it must take turns.
func (s *Service) ChargeLeftHolds(ctx context.Context, goneFor time.Duration) error {
	absent := s.absent
	s.absent = map[int64]time.Time{} // after a failure, nobody is known to have been gone
	byNode := map[int64][]Hold{}
	var h Hold
	var node int64
	err := store.Each(ctx, s.db, `SELECT id, request_id, owner, day, grant_id, credential, model, amount, node FROM holds`, nil,
		[]any{&h.id, &h.requestID, &h.owner, &h.day, &h.grantID, &h.credential, &h.model, &h.Amount, &node}, func() error {
			if node != s.db.Node() || goneFor == 0 {
				byNode[node] = append(byNode[node], h)
			}
			return nil
		})
	if err != nil || len(byNode) == 0 {
		return err
	}
	live, err := s.db.Nodes()
	for node, holds := range byNode {
		if err == nil && (node == s.db.Node() || !slices.Contains(live, node)) {
			if s.absent[node] = cmp.Or(absent[node], time.Now()); time.Since(s.absent[node]) >= goneFor {
				err = s.chargeWhole(holds)
			}
		}
	}
	return err
}

func (s *Service) chargeWhole(left []Hold) error {
	return s.log.Commit(func(tx *audit.Tx) error {
		for _, h := range left {
			if open, err := store.One[int](tx.Context(), tx, `SELECT 1 FROM holds WHERE id = $1`, h.id); err != nil {
				return err
			} else if open == 0 {
				continue
			}
			charge := money.Charge{Model: h.model, Cost: h.Amount, Estimated: true}
			if err := s.Ledger.Settle(tx, &h, charge); err != nil {
				return err
			}
			err := tx.Append(audit.Entry{
				Event: audit.EventResult, Actor: identity.System.ID, RequestID: h.requestID, GrantID: h.grantID, Credential: h.credential,
				Charge: &charge, Error: fault.VaultUnavailable, Reason: "the broker died during the call, so its whole hold was charged",
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
}
