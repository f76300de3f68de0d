package grant

import (
	"context"
	"maps"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// Terms expands a request's scopes into permits that are pinned to the actor's credential r.Credential.
// It also returns the context that puts a grant into that credential's workspace and group.
func (s *Service) Terms(ctx context.Context, actor identity.Actor, r Request) ([]Permit, map[string]string, error) {
	c, err := s.vault.Get(ctx, actor.ID, r.Credential)
	if err != nil {
		return nil, nil, err
	}
	if err := r.check(); err != nil {
		return nil, nil, err
	}
	g := &Grant{Owner: actor.ID, Context: map[string]string{"workspaceId": c.WorkspaceID, "groupId": c.GroupID}}
	maps.DeleteFunc(g.Context, func(_, value string) bool { return value == "" })
	err = s.expand(ctx, g, r)
	return g.Permits, g.Context, err
}

// CanLend refuses a grant whose owner or credential has gone since its terms were set.
func (s *Service) CanLend(tx *audit.Tx, g *Grant) error {
	permit := g.Permits[0]
	credential, err := s.vault.Choose(tx.Context(), g.Owner, permit.Provider, permit.Credential, g.Scope())
	if err != nil {
		return err
	}
	if permit.Epoch < credential.Epoch() {
		return fault.New(fault.CredentialNotFound, "the credential %q was deleted after the record was made", credential.ID).Try("its owner can make the record lend the new one")
	}
	return s.MayOwn(tx, g.Owner)
}

// Amend changes a grant that has not been revoked, in the caller's transaction.
func (s *Service) Amend(tx *audit.Tx, id string, edit func(*Grant)) error {
	g, err := s.load(tx.Context(), tx, id)
	if fault.Is(err, fault.NotFound) || err == nil && g.Status == Revoked { // A grant that never had a token is deleted a day after its end.
		return nil
	} else if err != nil {
		return err
	}
	edit(g)
	return s.Save(tx, g)
}

// Reissue makes one more token for a live grant. If tunnels is set, the token may open plain tunnels.
func (s *Service) Reissue(tx *audit.Tx, id string, tunnels bool) (*Minted, error) {
	g, err := s.load(tx.Context(), tx, id)
	if err != nil {
		return nil, err
	}
	if status := s.status(g, tx.Now); status != Approved {
		return nil, fault.New(fault.Conflict, "the lease's grant is %s", status).Try("ask the credential's owner")
	}
	m := &Minted{Grant: g}
	m.Token, m.TokenID, err = s.issue(tx, token{grantID: id, Tunnels: tunnels})
	return m, err
}
