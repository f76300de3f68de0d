// Package gate makes the one decision that every use of a secret passes, whatever its protocol:
//
//	resolve → rules → limits → approval → reserve → record → (the protocol sends and relays) → settle
//
// A protocol authenticates its caller to get a Principal, parses what the caller wants into an Action, and asks Admit for a
// Ticket. The ticket has the credential, says when the grant has ended, admits further actions inside its own, and is settled once.
package gate

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/descriptors"
	"github.com/keyvalet/keyvalet/internal/base/rate"
	"github.com/keyvalet/keyvalet/internal/gate/approval"
	"github.com/keyvalet/keyvalet/internal/gate/ledger"
	"github.com/keyvalet/keyvalet/internal/gate/share"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/telemetry"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

// Config is what a gate is made of.
type Config struct {
	Grants    *grant.Service
	Vault     *vault.Vault
	Catalog   *catalog.Catalog
	Log       *audit.Log
	Approvals *approval.Desk
	// Rates is nil without Redis, and Telemetry is nil until the broker serves.
	Rates     *rate.Shared
	Telemetry *telemetry.Telemetry

	// UpstreamTimeout is how long an action may pass with no byte moving in either direction.
	UpstreamTimeout time.Duration
	// AskTimeout is how long an action awaits approval.
	AskTimeout time.Duration
}

// Gate decides on actions.
type Gate struct {
	Config
	ledger   *ledger.Ledger
	windows  rate.Windows
	pool     *share.Pool
	watcher  watcher
	awaiting awaiting

	refusals    refusals
	tunnelLines share.Lines
	lookUpLines share.Lines
	badTokens   atomic.Int64
}

// New returns a gate.
func New(config Config) *Gate {
	checkToken := func(id string) error {
		_, err := config.Grants.Check(context.Background(), id)
		return err
	}
	return &Gate{
		Config:  config,
		ledger:  ledger.New(config.Grants.Book),
		windows: config.Rates.Windows("calls"),
		pool:    share.NewPool(share.LimitsFor(descriptors.Divide().Upstreams), checkToken),
		refusals: refusals{
			lines:      share.Lines{Burst: refusalBurst, Interval: refusalInterval},
			endedLines: share.Lines{Burst: endedBurst, Interval: endedInterval},
		},
		tunnelLines: share.Lines{Burst: plainTunnelBurst, Interval: plainTunnelInterval},
		lookUpLines: share.Lines{Burst: lookUpBurst, Interval: lookUpInterval},
	}
}

// Admit decides on an action that uses a credential. Whether it is allowed or refused, the decision is on record when Admit returns.
// A ticket must be settled.
func (g *Gate) Admit(ctx context.Context, p Principal, action *Action) (*Ticket, error) {
	t := g.newTicket(ctx, p, action)
	if action.OnlyOpens {
		return t.decide(t.takeConnection, t.parse, t.resolve, t.checkEpochs, t.prepare, t.estimate)
	}
	return t.decide(
		t.takeConnection,
		t.parse,
		t.resolve,
		t.checkEpochs,
		t.prepare,
		t.checkResources,
		t.checkRefs,
		t.checkRules,
		t.checkModels,
		t.estimate,
		t.awaitApproval,
		t.confirm,
	)
}

// AdmitLocal decides on an action that the broker answers by itself, such as listing a fixed set of models.
// No capability is needed, because nothing is sent, but the action is recorded and counts against every limit. It has no Request.
func (g *Gate) AdmitLocal(ctx context.Context, p Principal, action *Action) (*Ticket, error) {
	t := g.newTicket(ctx, p, action)
	t.counted = true
	return t.decide(t.takeConnection)
}

// Refuse records an action that its protocol could not understand or would not take, and returns the error for the caller.
func (g *Gate) Refuse(ctx context.Context, p Principal, action *Action, reason error) error {
	return g.newTicket(ctx, p, action).refuse(reason)
}

func (t *Ticket) refuse(reason error) error {
	defer t.release()
	return t.record(reason)
}

// Claim returns an empty claim on the principal's share, for what a protocol needs before it has a ticket.
func (g *Gate) Claim(p Principal) *share.Claim { return new(g.pool.Claim(p.taker())) }

// MemoryInUse returns the bytes that all grants have taken from their shares.
func (g *Gate) MemoryInUse() int64 { return g.pool.MemoryInUse() }

// firstRefusal runs the steps until one of them refuses.
func firstRefusal(steps ...func() error) error {
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

// decide runs the steps, and then reserves and records.
func (t *Ticket) decide(steps ...func() error) (*Ticket, error) {
	refusal := firstRefusal(steps...)
	decidedAt := time.Now()
	if err := t.record(refusal); err != nil {
		t.release()
		return nil, err
	}
	// The record may have waited long for its turn, and the grant may have ended meanwhile.
	if time.Since(decidedAt) > watchInterval {
		if _, _, err := t.recheck(); err != nil {
			t.Settle(Result{Err: err})
			return nil, err
		}
	}
	t.begin()
	return t, nil
}
