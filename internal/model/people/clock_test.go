package people

import (
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

func TestAClockThatIsSetBackEndsOnlyWhatHadExpired(t *testing.T) {
	path, operator := filepath.Join(t.TempDir(), "test.db"), identity.Actor{ID: identity.OperatorID}
	// The clock of every bubble starts at the same moment, so each run after the first finds it set back.
	run := func(fn func(*testing.T, *Service)) {
		synctest.Test(t, func(t *testing.T) {
			db := must(store.Open(t.Context(), path, ""))
			defer db.Close()
			must(0, db.Migrate(t.Context()))
			keys := must(seal.Unlock(t.Context(), db, seal.Master{Key: make([]byte, 32)}))
			log := must(audit.Open(t.Context(), db, keys))
			defer log.Close()
			s := New(db, keys, log, grant.New(db, keys, log, vault.New(db, keys, log, nil), catalog.New(db, keys, log)))
			log.WatchClock()
			fn(t, s)
		})
	}
	var session, personal string
	var long *grant.Minted
	const shortToken = "0a0a"
	run(func(t *testing.T, s *Service) {
		ctx := t.Context()
		user := must(s.Create(ctx, operator, Input{Email: "ann@example.com"}))
		session, personal = must(s.BeginSession(ctx, user.ID)), must(s.NewToken(ctx, operator, user.ID)).Text
		long = must(s.grants.Mint(ctx, operator, grant.Request{Capabilities: []string{"openai/chat"}, TTLMs: new((30 * 24 * time.Hour).Milliseconds())}))
		must(0, s.log.Change(ctx, operator, "test", func(tx *audit.Tx, _ *audit.Entry) error {
			soon := tx.Now.Add(time.Hour)
			long.Grant.Permits = append(long.Grant.Permits, grant.Permit{Capability: "openai/files", Provider: "openai", Until: soon})
			must(0, s.grants.Save(tx, long.Grant))
			return s.grants.AddToken(tx, long.Grant.ID, shortToken, soon)
		}))
		time.Sleep(24 * time.Hour)
	})
	check := func(t *testing.T, s *Service) {
		ctx := t.Context()
		if _, err := s.Authenticate(ctx, Session, session); err == nil {
			t.Error("an expired log-in works again")
		}
		if _, err := s.grants.Check(ctx, shortToken); err == nil {
			t.Error("an expired token of a live grant works again")
		}
		must(s.Authenticate(ctx, Token, personal))
		for _, p := range must(s.grants.Authenticate(ctx, long.Token)).Grant.Permits {
			if p.Capability == "openai/files" && p.Live() {
				t.Error("a lapsed permit works again")
			}
		}
	}
	run(func(t *testing.T, s *Service) {
		check(t, s) // before anything is written
		fresh := must(s.BeginSession(t.Context(), identity.OperatorID))
		must(s.Authenticate(t.Context(), Session, fresh))
		check(t, s)
	})
	run(check)
}
