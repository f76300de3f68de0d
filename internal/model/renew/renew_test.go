package renew

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
	"github.com/keyvalet/keyvalet/internal/model/audit"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// node is one broker's view of a stored token.
type node struct {
	*Renewer
	tokens *seal.Table[Status]
	// down makes saving fail, as it does on a node that has lost its database.
	down atomic.Bool
	// loaded, if set, is called after each reading of the token.
	loaded func()
}

func newNode(t *testing.T, db *store.DB) *node {
	ctx := context.WithoutCancel(t.Context())
	keys := must(seal.Unlock(ctx, db, seal.Master{Key: make([]byte, 32)}))
	log := must(audit.Open(ctx, db, keys))
	t.Cleanup(func() { must(0, log.Close()) })
	return &node{Renewer: New(db, keys, log), tokens: seal.NewTable[Status](db, keys, "state", nil)}
}

// provider counts the refreshes that it was asked for.
type provider struct {
	refreshes atomic.Int32
	failure   error
}

func (n *node) token(ctx context.Context, p *provider, rejected string) (string, error) {
	status, err := Do(ctx, n.Renewer, Job[Status]{
		Name: "the token", Event: "credential.refresh", Rejected: rejected,
		Load: func(ctx context.Context) (Status, Status, error) {
			stored, err := n.tokens.Get(ctx, n.db, "token")
			if n.loaded != nil {
				n.loaded()
			}
			if stored == nil {
				return Status{}, Status{}, err
			}
			return *stored, *stored, nil
		},
		Fetch: func(_ context.Context, _ Status, trustUntil time.Time) (Status, Save, error) {
			if p.failure != nil {
				return Status{}, nil, p.failure
			}
			next := Status{Access: fmt.Sprint("access ", p.refreshes.Add(1)), RenewAt: time.Now().Add(time.Hour), TrustUntil: trustUntil}
			return next, func(tx *audit.Tx, _ *audit.Entry) error {
				if n.down.Load() {
					return errors.New("the database is lost")
				}
				return n.tokens.Put(tx.Tx, "token", &next)
			}, nil
		},
	})
	return status.Access, err
}

func (n *node) want(t *testing.T, p *provider, rejected, want string) {
	t.Helper()
	if got, err := n.token(t.Context(), p, rejected); got != want || err != nil {
		t.Errorf("got %q, %v; want %q", got, err, want)
	}
}

func TestOneRefreshServesEveryoneAndARejectionBuysOnlyOneMore(t *testing.T) {
	storetest.Each(t, func(t *testing.T, db *store.DB) {
		n, p := newNode(t, db), &provider{}
		var callers sync.WaitGroup
		for range 20 {
			callers.Go(func() { n.want(t, p, "", "access 1") })
		}
		callers.Wait()
		n.want(t, p, "access 1", "access 2")
		n.want(t, p, "access 2", "access 2")
	})
}

func TestATokenIsNotUsedUntilItIsSavedAndIsNotFetchedAgain(t *testing.T) {
	storetest.Each(t, func(t *testing.T, db *store.DB) {
		n, p := newNode(t, db), &provider{}
		n.down.Store(true)
		for range 2 {
			if _, err := n.token(t.Context(), p, ""); !fault.Is(err, fault.VaultUnavailable) {
				t.Errorf("while storage is down: %v", err)
			}
		}
		n.down.Store(false)
		n.want(t, p, "", "access 1")
	})
}

func twoNodes(t *testing.T) (a, b *node) {
	url := storetest.Postgres(t)
	return newNode(t, storetest.Open(t, url)), newNode(t, storetest.Open(t, url))
}

func TestAnotherNodeWaitsForTheTokenOfOneThatLostTheDatabase(t *testing.T) {
	a, b := twoNodes(t)
	p := &provider{}
	a.down.Store(true)
	if _, err := a.token(t.Context(), p, ""); err == nil {
		t.Fatal("an unsaved token was handed out")
	}
	// The first node has its database back only once the second has seen that no token is stored. It gets no further call.
	b.loaded = func() { a.down.Store(false) }
	b.want(t, p, "", "access 1")
}

func TestAClaimEndsWithAFailedRefreshOrADeadNode(t *testing.T) {
	a, b := twoNodes(t)
	refusal := fault.New(fault.AuthFailed, "refused")
	if _, err := a.token(t.Context(), &provider{failure: refusal}, ""); !errors.Is(err, refusal) {
		t.Errorf("a refusal came back as %v", err)
	}
	if left := must(b.claims.rows.Get(t.Context(), b.db, claimID("the token"))); left != nil {
		t.Error("a failed refresh kept its claim")
	}
	must(0, a.claims.take(t.Context(), "the token"))
	b.claims.patience = 0
	b.want(t, &provider{}, "", "access 1")
}
