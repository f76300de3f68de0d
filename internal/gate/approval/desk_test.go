package approval

import (
	"context"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/notify"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

var owner = identity.Actor{ID: identity.OperatorID}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// withDesk runs a test on a fake clock, with a token whose calls of openai/files await approval.
func withDesk(t *testing.T, test func(*testing.T, *Desk, grant.Pass)) {
	synctest.Test(t, func(t *testing.T) {
		ctx, db := context.WithoutCancel(t.Context()), storetest.Open(t, "")
		keys := must(seal.Unlock(ctx, db, seal.Master{Key: make([]byte, 32)}))
		log := must(audit.Open(ctx, db, keys))
		t.Cleanup(func() { must(0, log.Close()) })
		grants := grant.New(db, keys, log, vault.New(db, keys, log, nil), catalog.New(db, keys, log))
		minted := must(grants.Mint(ctx, owner, grant.Request{Ask: []string{"openai/files"}, TTLMs: new(time.Hour.Milliseconds())}))
		test(t, New(Config{Log: log, Grants: grants, Notify: notify.New(db, keys, "")}), must(grants.Authenticate(ctx, minted.Token)))
	})
}

// action is one that awaits approval, as the request with the given id.
type action struct {
	id   string
	done bool
	once bool
	err  error
}

func startAction(t *testing.T, d *Desk, pass grant.Pass, underAsk bool) *action {
	time.Sleep(time.Second) // The newest notice must be this action's.
	a, permit := &action{}, pass.Grant.Permits[0]
	permit.Ask = underAsk
	go func() {
		a.once, a.err = d.Await(t.Context(), pass, permit, &grant.HeldCall{Method: "GET"}, time.Minute)
		a.done = true
	}()
	synctest.Wait()
	a.id = strings.TrimPrefix(must(d.Notify.Inbox(t.Context(), owner.ID))[0].Path, "/access-requests/")
	return a
}

func advance(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func TestAnApprovalForATimeReleasesOnlyActionsThatWaitForTheirCapability(t *testing.T) {
	withDesk(t, func(t *testing.T, d *Desk, caller grant.Pass) {
		answered, alike, single := startAction(t, d, caller, true), startAction(t, d, caller, true), startAction(t, d, caller, false)
		must(d.Allow(t.Context(), owner, answered.id, grant.Allowance{ExpiresInSeconds: new(int64(600))}))
		advance(time.Second)
		for _, a := range []*action{answered, alike} {
			if !a.done || a.once || a.err != nil {
				t.Errorf("an action under --ask: %+v", a)
			}
		}
		if single.done {
			t.Fatalf("an action went ahead without its own answer: %+v", single)
		}
		must(d.Allow(t.Context(), owner, single.id, grant.Allowance{}))
		advance(time.Second)
		if !single.done || !single.once || single.err != nil {
			t.Errorf("the action that was allowed once: %+v", single)
		}
	})
}

func TestTheSweepEndsOnlyRequestsThatNobodyAnsweredInTime(t *testing.T) {
	withDesk(t, func(t *testing.T, d *Desk, caller grant.Pass) {
		ctx := t.Context()
		late, denied := startAction(t, d, caller, true), startAction(t, d, caller, true)
		early := must(d.Ask(ctx, caller, grant.AskInput{Capabilities: []string{"openai/chat"}}))
		must(d.Refuse(ctx, owner, denied.id))
		advance(time.Minute + time.Second)
		if !fault.Is(late.err, fault.PolicyViolation) || !fault.Is(denied.err, fault.PolicyViolation) {
			t.Errorf("the actions ended with %v and %v", late.err, denied.err)
		}
		if _, err := d.Allow(ctx, owner, late.id, grant.Allowance{}); !fault.Is(err, fault.Conflict) {
			t.Errorf("approving too late, ahead of the sweep: %v", err)
		}
		must(0, d.Sweep(ctx))
		for id, want := range map[string]Status{late.id: Expired, denied.id: Denied, early.ID: Pending} {
			if stored := must(d.Grants.Shared(ctx, id)).Status; Status(stored) != want {
				t.Errorf("a request is stored as %s, want %s", stored, want)
			}
		}
	})
}
