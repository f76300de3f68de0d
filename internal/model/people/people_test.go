package people

import (
	"context"
	"testing"

	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func open(t *testing.T, db *store.DB) *Service {
	ctx := context.WithoutCancel(t.Context())
	keys := must(seal.Unlock(ctx, db, seal.Master{Key: make([]byte, 32)}))
	log := must(audit.Open(ctx, db, keys))
	t.Cleanup(func() { must(0, log.Close()) })
	return New(db, keys, log, grant.New(db, keys, log, vault.New(db, keys, log, nil), catalog.New(db, keys, log)))
}

func TestTheOperatorsInvitationShutsOutAnAdminWhoTookTheAccount(t *testing.T) {
	storetest.Each(t, func(t *testing.T, db *store.DB) {
		ctx, s := t.Context(), open(t, db)
		log, grants := s.log, s.grants
		admin, operator := identity.Actor{ID: "admin", Role: identity.Admin}, identity.Actor{ID: identity.OperatorID}

		user := must(s.Create(ctx, admin, Input{Email: "a@example.com"}))
		must(s.AddPasskey(ctx, must(s.Invite(ctx, admin, user.ID)).Text, []byte("the admin's"), []byte("{}")))
		session := must(s.BeginSession(ctx, user.ID))
		minted := must(grants.Mint(ctx, must(s.Authenticate(ctx, Session, session)), grant.Request{Capabilities: []string{"openai"}}))
		must(0, s.Sweep(ctx))
		must(0, grants.Sweep(ctx))
		must(0, log.Flush())
		must(grants.Authenticate(ctx, minted.Token))

		must(s.AddPasskey(ctx, must(s.Invite(ctx, operator, user.ID)).Text, []byte("their own"), []byte("{}")))
		_, passkeys, _ := s.Passkeys(ctx, user.ID)
		_, sessionErr := s.Authenticate(ctx, Session, session)
		if _, tokenErr := grants.Authenticate(ctx, minted.Token); len(passkeys) != 1 || string(passkeys[0].ID) != "their own" || sessionErr == nil || tokenErr == nil {
			t.Errorf("the admin kept a way in: %d passkeys, %v, %v", len(passkeys), sessionErr, tokenErr)
		}
	})
}
