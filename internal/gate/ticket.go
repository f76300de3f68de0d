package gate

import (
	"context"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/gate/share"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

// Ticket is one action on its way through the gate and, once the action is admitted, the right to carry it out.
type Ticket struct {
	Principal Principal
	// Capability, Credential and Host are what the gate resolved the action to. The first two are nil if it uses no secret.
	Capability *catalog.Capability
	Credential *vault.Credential
	Host       string
	// Share counts what the action uses of its grant's share. It is released when the ticket is settled.
	Share share.Claim

	gate    *Gate
	action  *Action
	content Content
	source  Source
	// outer is the ticket of the connection on which this action is a message, or nil.
	outer *Ticket

	ctx     context.Context
	cancel  context.CancelCauseFunc
	started time.Time
	// moved is when a byte last went in either direction, as the time since started.
	moved atomic.Int64

	// reached has the names of the resources and refs that the action reaches, by kind. untold lists the kinds for which some are missing.
	reached map[string][]string
	untold  []string
	// rule is the rule that refuses the action or makes it await approval. matched lists all the rules that ask and are true of it.
	rule    string
	matched []string

	cost Cost
	// counted is set if the action counts against the grant's limits. It then has a reservation once it is recorded as allowed.
	counted     bool
	reservation *grant.Reservation
	// unasked lists the capabilities that the action relies on being allowed without approval.
	unasked []string
	closers []io.Closer
	settled sync.Once
}

func (g *Gate) newTicket(ctx context.Context, p Principal, action *Action) *Ticket {
	t := &Ticket{Principal: p, Share: g.pool.Claim(p.taker()), gate: g, action: action, content: action.Request, source: g.sourceOf(p), started: time.Now()}
	t.ctx, t.cancel = context.WithCancelCause(ctx)
	return t
}

// Context ends when the action must stop: its grant has ended, it has stalled, or its caller has left. context.Cause says why.
func (t *Ticket) Context() context.Context { return t.ctx }

// Cancel stops the action for a reason of the protocol's own.
func (t *Ticket) Cancel(reason error) { t.cancel(reason) }

// Touch tells the gate that bytes are still moving, so that the action is not taken to have stalled.
func (t *Ticket) Touch() { t.moved.Store(int64(time.Since(t.started))) }

// Source returns where the ticket's credential and capability came from.
func (t *Ticket) Source() Source { return t.source }

// Reserved returns the money that was set aside for the action.
func (t *Ticket) Reserved() money.Amount {
	if t.reservation == nil {
		return 0
	}
	return t.reservation.Amount
}

// CloseAtEnd has something that the action reads closed when the action is refused or settled.
func (t *Ticket) CloseAtEnd(c io.Closer) { t.closers = append(t.closers, c) }

func (t *Ticket) takeConnection() error { return t.Share.Take(share.Amount{Connections: 1}) }

func (t *Ticket) parse() error { return t.action.Request.Parse(t) }

func (t *Ticket) prepare() error { return t.content.Prepare(t) }

// begin starts watching an action that was admitted. A message is watched through its connection's ticket.
func (t *Ticket) begin() {
	if t.outer != nil {
		return
	}
	if t.cost.KnownAtEnd && t.Reserved() > 0 {
		t.cancel(nil)
		t.ctx, t.cancel = context.WithCancelCause(context.WithoutCancel(t.ctx))
	}
	t.Touch()
	t.gate.watcher.add(t)
}

func (t *Ticket) release() {
	t.gate.watcher.remove(t)
	t.cancel(nil)
	t.Share.Release()
	for _, c := range t.closers {
		_ = c.Close() // Nothing was written to it, so a failure loses nothing.
	}
}
