package people

import (
	"context"
	"encoding/hex"
	"slices"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// PasskeyInfo describes a passkey. Its ID is in hex.
type PasskeyInfo struct {
	ID        string    `json:"id"`
	AddedAt   time.Time `json:"addedAt,omitzero"`
	UsedAt    time.Time `json:"usedAt,omitzero"`
	SelfAdded bool      `json:"selfAdded"`
}

// ListPasskeys describes the actor's passkeys or, to an admin, anyone's.
func (s *Service) ListPasskeys(ctx context.Context, actor identity.Actor, ref string) ([]PasskeyInfo, error) {
	a, err := s.visible(ctx, s.db, actor, ref)
	if err != nil {
		return nil, err
	}
	all := []PasskeyInfo{}
	for _, p := range a.Passkeys {
		all = append(all, PasskeyInfo{hex.EncodeToString(p.ID), p.AddedAt, p.Challenged, p.SelfAdded})
	}
	return all, nil
}

// RemovePasskey removes one passkey and, since a thief may have used it, ends the person's log-ins, tokens and grants.
func (s *Service) RemovePasskey(ctx context.Context, actor identity.Actor, ref, id string) error {
	return s.log.Change(ctx, actor, "user.passkey.remove", func(tx *audit.Tx, e *audit.Entry) error {
		a, err := s.visible(ctx, tx, actor, ref)
		if err != nil {
			return err
		}
		i := slices.IndexFunc(a.Passkeys, func(p Passkey) bool { return hex.EncodeToString(p.ID) == id })
		switch {
		case i < 0:
			return fault.New(fault.NotFound, "there is no such passkey").Try("see them with: keyvalet user passkeys")
		case a.ID == actor.ID && !a.Passkeys[i].SelfAdded:
			return fault.Policy("this passkey is a second factor, which a log-in alone cannot remove").Try("ask another admin, or the operator")
		case len(a.Passkeys) == 1 && !a.Linked:
			// Without a passkey the account could be linked to a provider's log-in, which would inherit all that is in it.
			return fault.Policy("this passkey is the only way in to the account").Try("the operator replaces it with: keyvalet user invite")
		}
		a.Passkeys, e.Detail = slices.Delete(a.Passkeys, i, i+1), map[string]any{"userId": a.ID, "passkeyId": id}
		if err := s.shutOut(tx, a.ID); err != nil {
			return err
		}
		return s.save(tx, a)
	})
}
