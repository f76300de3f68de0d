package ledger

import (
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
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

// broker is what a broker has after it starts.
type broker struct {
	*grant.Service
	log    *audit.Log
	ledger *Ledger
}

func startService(t *testing.T, db *store.DB) *broker {
	keys := must(seal.Unlock(t.Context(), db, seal.Master{Key: make([]byte, 32)}))
	log := must(audit.Open(t.Context(), db, keys))
	t.Cleanup(func() { _ = log.Close() })
	grants := grant.New(db, keys, log, vault.New(db, keys, log, nil), catalog.New(db, keys, log))
	return &broker{grants, log, New(grants.Book)}
}

// spender makes calls under one grant. Its amounts are cents.
type spender struct {
	*broker
	t     *testing.T
	claim Claim
}

func budget(cents money.Amount, period money.Period) money.Budget {
	return money.Budget{MaxBudgetCents: new(money.Cents(cents * money.Cent)), Period: period}
}

func newSpender(t *testing.T, b *broker, limits grant.Limits, shared money.Budget) *spender {
	minted := must(b.Mint(t.Context(), operator, grant.Request{Capabilities: []string{"openai/chat"}, Limits: limits, TTLMs: new(grant.MaxTTL.Milliseconds())}))
	return &spender{b, t, Claim{Grant: minted.Grant, Credential: &vault.Credential{ID: "openai", Owner: operator.ID, Limits: shared}}}
}

func (s *spender) checkAndReserve(tx *audit.Tx) (*grant.Reservation, *fault.Error, error) {
	amount, refusal, err := s.ledger.Check(tx, s.claim)
	if refusal != nil || err != nil {
		return nil, refusal, err
	}
	reservation, err := s.ledger.Reserve(tx, s.claim, amount)
	return reservation, nil, err
}

func (s *spender) ok(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *spender) try(cents money.Amount, want fault.Code) (h *grant.Reservation, refusal *fault.Error) {
	s.t.Helper()
	s.claim.Worst = func(money.Amount) (money.Amount, string) { return cents * money.Cent, "" }
	s.ok(s.log.Commit(func(tx *audit.Tx) (err error) {
		h, refusal, err = s.checkAndReserve(tx)
		return err
	}))
	if refusal == nil && want != "" || refusal != nil && refusal.Code != want {
		s.t.Fatalf("reserving %d cents: %v, want %q", cents, refusal, want)
	}
	return h, refusal
}

func (s *spender) reserve(cents money.Amount, want fault.Code) *grant.Reservation {
	s.t.Helper()
	h, _ := s.try(cents, want)
	return h
}

func (s *spender) settle(h *grant.Reservation, cents money.Amount) {
	s.ok(s.log.Commit(func(tx *audit.Tx) error { return s.ledger.Settle(tx, h, money.Charge{Cost: cents * money.Cent}) }))
}

func (s *spender) expect(spent, held money.Amount) grant.View {
	s.t.Helper()
	v := must(s.Get(s.t.Context(), operator, s.claim.Grant.ID))
	if v.Spent != spent*money.Cent || v.Held != held*money.Cent {
		s.t.Fatalf("spent %s and held %s, want %d and %d cents", v.Spent, v.Held, spent, held)
	}
	return v
}

func TestTheLedger(t *testing.T) {
	storetest.Each(t, func(t *testing.T, db *store.DB) {
		service, dollar := startService(t, db), grant.Limits{Budget: budget(100, "")}
		t.Run("grants share their credential's cap", func(t *testing.T) {
			a, b := newSpender(t, service, dollar, budget(50, "")), newSpender(t, service, grant.Limits{}, budget(50, ""))
			h := a.reserve(40, "")
			b.reserve(11, fault.RateLimited)
			a.settle(h, 30)
			b.reserve(21, fault.BudgetExceeded)
			b.settle(b.reserve(20, ""), 20)
			a.reserve(1, fault.BudgetExceeded)
		})
		t.Run("a reservation settles once", func(t *testing.T) {
			s := newSpender(t, service, dollar, money.Budget{})
			h := s.reserve(60, "")
			s.expect(0, 60)
			s.reserve(41, fault.RateLimited)
			s.settle(h, 25)
			s.settle(h, 25)
			if _, refusal := s.try(76, fault.BudgetExceeded); !strings.Contains(refusal.Message, "$1.00, $0.25 is spent, and this call needs up to $0.76") {
				t.Error(refusal)
			}
			if rows := must(s.Usage(t.Context(), operator, grant.UsageQuery{GrantID: s.claim.Grant.ID})); s.expect(25, 0).UsageCount != 1 || rows[0].Calls != 1 {
				t.Errorf("one call was not counted once: %+v", rows)
			}
			s.settle(s.reserve(75, ""), 75)
			s.expect(100, 0)
		})
		t.Run("a failed transaction leaves nothing", func(t *testing.T) {
			s := newSpender(t, service, dollar, money.Budget{})
			s.settle(s.reserve(60, ""), 0)
			var lost *grant.Reservation
			_ = s.log.Commit(func(tx *audit.Tx) error {
				lost, _, _ = s.checkAndReserve(tx)
				return errors.New("the disk is full")
			})
			s.settle(lost, 60)
			s.expect(0, 0)
		})
		t.Run("an unbounded call reserves all that is free, and a crash charges reservations in full", func(t *testing.T) {
			s := newSpender(t, service, dollar, money.Budget{})
			h := s.reserve(30, "")
			s.claim.Unbounded = true
			s.reserve(1, "")
			s.expect(0, 100)
			s.reserve(0, fault.RateLimited)
			s.ok(s.ChargeLeftReservations(t.Context(), 0))
			s.ok(s.ChargeLeftReservations(t.Context(), 0))
			s.settle(h, 5)
			s.expect(100, 0)
		})
	})
}

func TestBudgetPeriodRollover(t *testing.T) {
	// The clock starts on 1 January 2000, at midnight UTC.
	for period, length := range map[money.Period]time.Duration{money.Day: 24 * time.Hour, money.Month: 31 * 24 * time.Hour} {
		for _, broker := range []string{"running", "stopped"} {
			t.Run(string(period)+" "+broker, func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					db := storetest.Open(t, "")
					s := newSpender(t, startService(t, db), grant.Limits{Budget: budget(100, period), MaxRequests: new(int64(2))}, budget(100, period))
					s.settle(s.reserve(70, ""), 70)
					time.Sleep(length - time.Second)
					s.reserve(31, fault.BudgetExceeded)
					spanning := s.reserve(30, "")
					s.reserve(0, fault.BudgetExceeded)
					if broker == "stopped" {
						s.ok(s.log.Close())
					}
					time.Sleep(time.Second)
					if broker == "stopped" {
						s.broker = startService(t, db)
						s.ok(s.ChargeLeftReservations(t.Context(), 0))
					}
					s.expect(0, 0)
					h := s.reserve(100, "")
					s.settle(spanning, 30)
					s.expect(0, 100)
					s.settle(h, 40)
					s.reserve(61, fault.BudgetExceeded)
					old := must(s.Usage(t.Context(), operator, grant.UsageQuery{Until: time.Now()}))
					if v := s.expect(40, 0); v.Lifetime.Spent != 140*money.Cent || v.Lifetime.Held != 0 || old[0].Cost != money.Dollar || old[0].Calls != 2 {
						t.Errorf("in all %+v, in the old period %+v", v.Lifetime, old)
					}
				})
			})
		}
	}
}
