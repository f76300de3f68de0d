package gate

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

// watchInterval is how soon an action that is under way notices that its grant has ended.
const watchInterval = 200 * time.Millisecond

// watcher knows the tickets of the actions under way. One goroutine looks at all of them, so an action needs no timer of its own.
type watcher struct {
	mu      sync.Mutex
	tickets map[*Ticket]struct{}
	running bool
}

func (w *watcher) add(t *Ticket) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.tickets == nil {
		w.tickets = map[*Ticket]struct{}{}
	}
	w.tickets[t] = struct{}{}
	if !w.running {
		w.running = true
		go w.run()
	}
}

func (w *watcher) remove(t *Ticket) {
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.tickets, t)
}

func (w *watcher) list() []*Ticket {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Collect(maps.Keys(w.tickets))
}

// run ends when no action is under way, so that an idle broker wakes for nothing.
func (w *watcher) run() {
	for running := true; running; {
		time.Sleep(watchInterval)
		for _, t := range w.list() {
			t.inspect()
		}
		w.mu.Lock()
		w.running = len(w.tickets) > 0
		running = w.running
		w.mu.Unlock()
	}
}

// inspect cancels an action that has stalled or is no longer allowed.
func (t *Ticket) inspect() {
	silence := time.Since(t.started) - time.Duration(t.moved.Load())
	if limit := t.gate.UpstreamTimeout; silence > limit && !t.action.MayIdle {
		t.cancel(fault.New(fault.UpstreamUnreachable, "%s was silent for longer than --upstream-timeout (%s)", t.Host, limit).
			Try("try again, or start the broker with a longer --upstream-timeout"))
	} else if _, _, err := t.recheck(); err != nil {
		t.cancel(fault.From(err))
	}
}

// recheck refuses an action whose token, credential or capability has ended or narrowed since the action was resolved.
// Otherwise it returns the principal and the credential as they are now.
func (t *Ticket) recheck() (principal Principal, credential *vault.Credential, err error) {
	if t.outer != nil {
		return t.outer.recheck()
	}
	principal = t.Principal
	if principal.Pass, err = t.gate.Grants.Check(t.ctx, principal.TokenID); err != nil {
		return principal, nil, err
	}
	if t.Credential == nil {
		return principal, nil, nil
	}
	if credential, err = t.source.Credential(t.ctx, t.Credential.ID); err != nil {
		return principal, nil, err
	}
	named, err := t.source.Named(t.ctx, t.Capability.ID)
	if err != nil {
		return principal, nil, err
	}
	g, capability := principal.Grant, named[0]
	if !g.Allows(capability.ID, capability.Provider, credential.ID) || t.needsApproval(g) != "" {
		return principal, nil, fault.Policy("the time for which %s was allowed is over", capability.ID).Try("ask the owner again")
	}
	if err := g.Reaches(capability, credential); err != nil {
		return principal, nil, err
	}
	stillCovers := capability == t.Capability || capability.Host() == t.Capability.Host() && t.action.Request.Fit(capability, nil) > 0
	if !stillCovers || !credential.Reaches(t.Host) {
		return principal, nil, fault.Policy("the capability or the credential changed, and no longer covers the call").Try("see: keyvalet capability show %s", capability.ID)
	}
	return principal, credential, credential.Usable(g.Scope())
}

// UnderWay returns how many calls, sockets and plain tunnels are open.
func (g *Gate) UnderWay() int { return len(g.watcher.list()) }

// Drain waits for the actions under way until ctx ends. It then cancels those that are left, and gives them a second to settle.
func (g *Gate) Drain(ctx context.Context) {
	const pause = 10 * time.Millisecond
	stopped := fault.New(fault.VaultUnavailable, "the broker stopped, and the call outlasted --shutdown-timeout").Try("try again")
	for grace := time.Second; grace > 0 && g.UnderWay() > 0; time.Sleep(pause) {
		if ctx.Err() == nil {
			continue
		}
		grace -= pause
		for _, t := range g.watcher.list() {
			t.cancel(stopped)
		}
	}
}
