package lease

import (
	"slices"
	"time"

	"github.com/keyvalet/keyvalet/internal/earn/lease/policy"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/notify"
)

// revokeAll ends what a lease gave out, and flags the record for rotation if its secret was seen.
func (s *Service) revokeAll(tx *audit.Tx, q *request) error {
	all, err := s.issuancesOf(tx.Context(), tx, q.ID)
	for _, i := range all {
		if err == nil {
			err = s.revoke(tx, q, i)
		}
		if err == nil && !i.OpenedAt.IsZero() {
			err = s.flagSeen(tx, q, i)
		}
	}
	return err
}

// revoke ends one issuance. A share in Keeper is only marked, and removed afterwards, outside the transaction.
func (s *Service) revoke(tx *audit.Tx, q *request, i *issuance) error {
	switch {
	case !i.RevokedAt.IsZero() || !i.RevokeAt.IsZero():
		return nil
	case i.UID != "":
		i.RevokeAt = tx.Now
	case i.TokenID != "":
		if err := s.Grants.RevokeToken(tx, q.GrantID, i.TokenID); err != nil {
			return err
		}
		fallthrough
	default:
		i.Box, i.RevokedAt = nil, stamp(tx)
	}
	return s.issuances.Put(tx.Tx, i.ID, i)
}

func (s *Service) flagSeen(tx *audit.Tx, q *request, i *issuance) error {
	r, err := need(tx.Context(), tx, s.records, "record", q.RecordID)
	if err != nil || r.Source.Type == FromVault && r.Source.Revision != i.Revision { // The secret that was seen has been replaced already.
		return err
	}
	return s.flag(tx, r, q.RequesterEmail+" saw it, in a lease that ended on "+tx.Now.Format(time.DateOnly))
}

// flag marks a record for rotation, and tells those who look after it.
func (s *Service) flag(tx *audit.Tx, r *Record, reason string) error {
	if r.RotationDue != "" || r.Deleted {
		return nil
	}
	r.RotationDue = reason
	history, err := s.history(tx.Context(), tx, r.ID)
	if err != nil {
		return err
	}
	everyone, err := s.everyone(tx.Context())
	if err != nil {
		return err
	}
	m := notify.Message{To: []string{identity.OperatorID}, Event: "record.rotation-due", Title: r.Name + " should be rotated", Text: reason, Path: "/records/" + r.ID}
	for _, who := range everyone {
		if who.admin || slices.ContainsFunc(history, func(a Authority) bool {
			return a.Valid() && a.Kind != policy.AuthorityKinds[0] && a.Principal.Names(who.Person)
		}) {
			m.To = append(m.To, who.ID)
		}
	}
	if err := s.records.Put(tx.Tx, r.ID, r); err != nil {
		return err
	}
	if err := s.Notify.Send(tx.Tx, m); err != nil {
		return err
	}
	return tx.Append(audit.Entry{Event: m.Event, Actor: identity.System.ID, Detail: map[string]any{"recordId": r.ID}})
}
