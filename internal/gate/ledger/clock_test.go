package ledger

import (
	"context"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

func (b *broker) works(m *grant.Minted) bool {
	_, err := b.Authenticate(context.Background(), m.Token)
	return err == nil
}

func chat() grant.Request { return grant.Request{Capabilities: []string{"openai/chat"}} }

func TestAClockThatJumpsRefillsNoBudgetAndUndoesNoRevocation(t *testing.T) {
	const jump = 90 * 24 * time.Hour
	path := filepath.Join(t.TempDir(), "test.db")
	// Each bubble's clock starts at the same moment, so a new one is a jump back.
	fromTheStart := func(fn func(*testing.T, *broker)) {
		synctest.Test(t, func(t *testing.T) {
			db := must(store.Open(t.Context(), path, ""))
			t.Cleanup(func() { _ = db.Close() })
			if err := db.Migrate(t.Context()); err != nil {
				t.Fatal(err)
			}
			s := startService(t, db)
			fn(t, s)
			if report := must(s.log.Verify(t.Context(), operator, "")); !report.OK {
				t.Error(report.Problem)
			}
		})
	}
	var claim Claim
	var revoked *grant.Minted
	fromTheStart(func(t *testing.T, service *broker) {
		s := newSpender(t, service, grant.Limits{Budget: budget(100, money.Day)}, money.Budget{})
		short := must(s.Mint(t.Context(), operator, chat()))
		spanning := s.reserve(70, "")
		time.Sleep(jump)
		if s.works(short) {
			t.Error("a token outlived a jump past its end")
		}
		s.settle(spanning, 70)
		s.settle(s.reserve(40, ""), 40)
		claim, revoked = s.claim, must(s.Mint(t.Context(), operator, chat()))
		s.ok(s.Revoke(t.Context(), operator, revoked.Grant.ID, ""))
	})
	fromTheStart(func(t *testing.T, service *broker) {
		s := &spender{service, t, claim}
		if s.works(revoked) || !s.works(must(s.Mint(t.Context(), operator, chat()))) {
			t.Error("before the time of its revocation a token works, or a new one does not")
		}
		s.reserve(31, fault.BudgetExceeded)
		time.Sleep(jump)
		s.expect(40, 0)
		s.reserve(61, fault.BudgetExceeded)
		s.settle(s.reserve(60, ""), 60)
	})
}
