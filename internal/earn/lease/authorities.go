package lease

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/earn/lease/policy"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

const maxAuthorities = 100

// AuthorityInput gives people a say over a record. Supersedes ends an earlier authority in the same step.
type AuthorityInput struct {
	Kind       string           `json:"kind"`
	Principal  policy.Principal `json:"principal"`
	ValidFrom  time.Time        `json:"validFrom,omitzero"`
	ValidTo    time.Time        `json:"validTo,omitzero"`
	Supersedes string           `json:"supersedes,omitempty"`
}

// authorityRow is one entry in a record's history of authorities, and is never changed. A row without a Kind only ends an earlier row.
type authorityRow struct {
	ID       string `json:"id"`
	RecordID string `json:"recordId"`
	AuthorityInput
	By        string    `json:"by"`
	CreatedAt time.Time `json:"createdAt"`
}

// Authority is a row with what later rows say of it.
type Authority struct {
	authorityRow
	RevokedAt      time.Time `json:"revokedAt,omitzero"`
	SupersededByID string    `json:"supersededById,omitempty"`
}

// Valid reports whether the authority counts now.
func (a Authority) Valid() bool {
	now := time.Now()
	return a.RevokedAt.IsZero() && !now.Before(a.ValidFrom) && (a.ValidTo.IsZero() || now.Before(a.ValidTo))
}

func (s *Service) history(ctx context.Context, q store.Querier, recordID string) ([]Authority, error) {
	rows, err := s.authorities.Where(ctx, q, `WHERE record_id = $1`, recordID)
	endedBy := map[string]*authorityRow{}
	for _, row := range rows {
		endedBy[row.Supersedes] = row
	}
	all := []Authority{}
	for _, row := range rows {
		a := Authority{authorityRow: *row}
		if end := endedBy[row.ID]; end != nil {
			a.RevokedAt = end.CreatedAt
			if end.Kind != "" {
				a.SupersededByID = end.ID
			}
		}
		if row.Kind != "" && row.RecordID == recordID {
			all = append(all, a)
		}
	}
	slices.SortFunc(all, func(a, b Authority) int { return cmp.Or(a.CreatedAt.Compare(b.CreatedAt), cmp.Compare(a.ID, b.ID)) })
	return all, err
}

// Authorities returns a record's whole history to anyone who may see the record.
func (s *Service) Authorities(ctx context.Context, actor identity.Actor, recordID string) ([]Authority, error) {
	if _, err := s.Record(ctx, actor, recordID); err != nil {
		return nil, err
	}
	return s.history(ctx, s.DB, recordID)
}

// AddAuthority gives people a say over a record.
func (s *Service) AddAuthority(ctx context.Context, actor identity.Actor, recordID string, in AuthorityInput) (Authority, error) {
	if err := actor.RequireAdmin(); err != nil {
		return Authority{}, err
	}
	if err := oneOf("kind", &in.Kind, policy.AuthorityKinds); err != nil {
		return Authority{}, err
	}
	if err := checkPrincipal(&in.Principal); err != nil {
		return Authority{}, err
	}
	if !in.ValidTo.IsZero() && !in.ValidTo.After(in.ValidFrom) {
		return Authority{}, fault.Invalid("validTo is not after validFrom").Try("leave either out for no bound")
	}
	return s.appendAuthority(ctx, actor, "authority.add", recordID, in)
}

// RevokeAuthority ends an authority.
func (s *Service) RevokeAuthority(ctx context.Context, actor identity.Actor, recordID, id string) error {
	if err := actor.RequireAdmin(); err != nil {
		return err
	}
	_, err := s.appendAuthority(ctx, actor, "authority.revoke", recordID, AuthorityInput{Supersedes: cmp.Or(id, "none")})
	return err
}

func (s *Service) appendAuthority(ctx context.Context, actor identity.Actor, event, recordID string, in AuthorityInput) (a Authority, _ error) {
	err := s.Log.Change(ctx, actor, event, func(tx *audit.Tx, e *audit.Entry) error {
		if _, err := s.managed(tx, actor, recordID); err != nil {
			return err
		}
		all, err := s.history(ctx, tx, recordID)
		all = slices.DeleteFunc(all, func(a Authority) bool { return !a.RevokedAt.IsZero() })
		switch {
		case err != nil:
			return err
		case in.Supersedes != "" && !slices.ContainsFunc(all, func(a Authority) bool { return a.ID == in.Supersedes }):
			return missing("live authority")
		case in.Supersedes == "" && len(all) >= maxAuthorities:
			return fault.Invalid("a record may have %d authorities", maxAuthorities).Try("give one to a group")
		}
		a.authorityRow = authorityRow{uuid.NewString(), recordID, in, actor.ID, stamp(tx)}
		e.Detail = map[string]any{"authority": a.authorityRow}
		return s.authorities.Append(tx.Tx, a.ID, &a.authorityRow)
	})
	return a, err
}
