package grant

import (
	"context"
	"encoding/json"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

var operator = identity.Actor{ID: identity.OperatorID}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// startService is a broker's start: nothing is cached.
func startService(t testing.TB, db *store.DB) *Service {
	keys := must(seal.Unlock(t.Context(), db, seal.Master{Key: make([]byte, 32)}))
	log := must(audit.Open(t.Context(), db, keys))
	t.Cleanup(func() { _ = log.Close() })
	v := vault.New(db, keys, log, func(catalog.Auth, string) error { return nil })
	_, _ = v.Create(t.Context(), operator, vault.Input{ID: "openai", Secret: json.RawMessage(`"sk-1"`)}) // it exists after a restart
	return New(db, keys, log, v, catalog.New(db, keys, log))
}

func (s *Service) works(m *Minted) bool {
	_, err := s.Authenticate(context.Background(), m.Token)
	return err == nil
}

func chat() Request { return Request{Capabilities: []string{"openai/chat"}} }

func TestARunLivesForADayAndEndsWithItsConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := storetest.Open(t, "")
		s, request := startService(t, db), chat()
		plain := must(s.Mint(t.Context(), operator, request))
		request.Run = true
		run, abandoned := must(s.Mint(t.Context(), operator, request)), must(s.Mint(t.Context(), operator, request))
		ctx, leave := context.WithCancel(t.Context())
		go func() { _ = s.Attach(ctx, operator, run.Grant.ID, nil, func() {}) }()
		time.Sleep(DefaultTTL - time.Second)
		if !s.works(plain) || s.works(abandoned) {
			t.Error("a token ended early, or a run that never attached lives on")
		}
		time.Sleep(24 * time.Hour)
		synctest.Wait()
		if s.works(plain) || !s.works(run) || !startService(t, db).works(run) {
			t.Error("after a day only the run should live, for a restarted broker too")
		}
		leave()
		synctest.Wait()
		if s.works(run) {
			t.Error("the token outlived its run")
		}
	})
}

func TestEditingTheDatabaseMakesNoGrantAndMovesNoKey(t *testing.T) {
	storetest.Each(t, func(t *testing.T, db *store.DB) {
		s := startService(t, db)
		edit := func(query string, args ...any) *Service {
			if err := db.Write(t.Context(), store.Written, func(tx *store.Tx) error { return tx.Exec(query, args...) }); err != nil {
				t.Fatal(err)
			}
			keys := must(seal.Unlock(t.Context(), db, seal.Master{Key: make([]byte, 32)}))
			return New(db, keys, s.log, vault.New(db, keys, s.log, nil), s.catalog)
		}
		wide := must(s.Mint(t.Context(), operator, Request{Capabilities: []string{"openai"}}))
		a, b, revoked := must(s.Mint(t.Context(), operator, chat())), must(s.Mint(t.Context(), operator, chat())), must(s.Mint(t.Context(), operator, chat()))
		if err := s.Revoke(t.Context(), operator, revoked.Grant.ID, ""); err != nil {
			t.Fatal(err)
		}
		if edit(`UPDATE tokens SET grant_id = $1 WHERE id = $2`, wide.Grant.ID, a.TokenID).works(a) {
			t.Error("a token was moved to another grant")
		}
		if edit(`UPDATE grants SET sealed = (SELECT sealed FROM grants WHERE id = $1) WHERE id = $2`, wide.Grant.ID, b.Grant.ID).works(b) {
			t.Error("a grant took another's terms")
		}
		if after := edit(`UPDATE grants SET ends_at = $1`, int64(1)<<60); after.works(revoked) || !after.works(wide) {
			t.Error("a listing column decided whether a token works")
		}
		if _, err := edit(`UPDATE credentials SET provider = 'anthropic'`).vault.Get(t.Context(), operator.ID, "openai"); err == nil {
			t.Error("a key was pointed at another provider's hosts")
		}
	})
}

func TestAMadeUpTokenIsRefusedWithoutALookUp(t *testing.T) {
	db := storetest.Open(t, "")
	s := startService(t, db)
	token := must(s.Mint(t.Context(), operator, chat())).Token
	s.db = nil // any look-up would crash
	for i := range token {
		if _, err := s.Authenticate(t.Context(), token[:i]+string(token[i]^1)+token[i+1:]); !fault.Is(err, fault.TokenInvalid) {
			t.Errorf("with character %d changed: %v", i, err)
		}
	}
}

func TestAProviderScopeIsFixedWhenMintedAndLeavesOutKeyEndpoints(t *testing.T) {
	s := startService(t, storetest.Open(t, ""))
	add := func(id string, sensitive bool) {
		allow := catalog.Allow{Hosts: []string{"api.openai.com"}, Methods: []string{"GET"}, PathPrefixes: []string{"/"}}
		if err := s.catalog.Create(t.Context(), operator, &catalog.Capability{ID: id, Sensitive: sensitive, Allow: allow}); err != nil {
			t.Fatal(err)
		}
	}
	add("openai/my-keys", true)
	m := must(s.Mint(t.Context(), operator, Request{Capabilities: []string{"openai"}}))
	add("openai/later", false)
	g := must(s.Authenticate(t.Context(), m.Token)).Grant
	if !g.Allows("openai/chat", "openai", "") || g.Allows("openai/my-keys", "openai", "") || g.Allows("openai/later", "openai", "") {
		t.Errorf("got %v", g.Permits)
	}
}
