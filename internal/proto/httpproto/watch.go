package httpproto

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

// watchInterval is how soon a call that is under way notices that its grant has ended.
const watchInterval = 200 * time.Millisecond

// flights are the calls under way. One goroutine watches them all, so a call needs no timer of its own.
type flights struct {
	mu       sync.Mutex
	all      map[*flight]struct{}
	watching bool
}

func (s *flights) add(f *flight) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.all[f] = struct{}{}
	if !s.watching {
		s.watching = true
		go s.watch()
	}
}

func (s *flights) remove(f *flight) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.all, f)
}

func (s *flights) list() []*flight {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.all))
}

func (s *flights) watch() {
	for watching := true; watching; {
		time.Sleep(watchInterval)
		for _, f := range s.list() {
			f.inspect()
		}
		s.mu.Lock()
		s.watching = len(s.all) > 0
		watching = s.watching
		s.mu.Unlock()
	}
}

// inspect cancels a call that has stalled or is no longer allowed.
func (f *flight) inspect() {
	if limit := f.broker.UpstreamTimeout; time.Since(f.started)-time.Duration(f.moved.Load()) > limit {
		f.cancel(fault.New(fault.UpstreamUnreachable, "%s was silent for longer than --upstream-timeout (%s)", f.host, limit).
			Try("try again, or start the broker with a longer --upstream-timeout"))
	} else if _, _, err := f.recheck(); err != nil {
		f.cancel(fault.From(err))
	}
}

// recheck refuses a call whose token, credential or capability has ended or narrowed since it was resolved.
// It returns the pass and the credential as they are now.
func (f *flight) recheck() (pass grant.Pass, c *vault.Credential, err error) {
	pass, err = f.broker.Grants.Check(f.ctx, f.pass.TokenID)
	if err != nil || f.credential == nil { // a plain tunnel has only its token
		return pass, c, err
	}
	if f.call.Lent != nil {
		return pass, f.credential, nil
	}
	c, err = f.broker.Vault.Get(f.ctx, f.credential.Owner, f.credential.ID)
	if err != nil {
		return pass, c, err
	}
	named, err := f.catalog.Named(f.ctx, f.capability.ID)
	if err != nil {
		return pass, c, err
	}
	now := named[0]
	if !pass.Grant.Allows(now.ID, now.Provider, c.ID) || f.unanswered(pass.Grant) != "" {
		return pass, c, fault.Policy("the time for which %s was allowed is over", now.ID).Try("ask the owner again")
	}
	if !c.Reaches(f.host) || now != f.capability && (now.Host() != f.capability.Host() || catalog.Best(named, f.call.Method, f.path) == nil) {
		return pass, c, fault.Policy("the capability or the credential changed, and no longer covers the call").Try("see: keyvalet capability show %s", now.ID)
	}
	return pass, c, c.Usable(pass.Grant.Scope())
}

// Drain waits for the calls under way until ctx ends, then cuts off those that are left and waits for them to settle.
func (b *Broker) Drain(ctx context.Context) {
	stopped := fault.New(fault.VaultUnavailable, "the broker stopped, and the call outlasted --shutdown-timeout").Try("try again")
	for grace := 100; grace > 0 && len(b.flights.list()) > 0; time.Sleep(10 * time.Millisecond) {
		if ctx.Err() != nil {
			grace--
			for _, f := range b.flights.list() {
				f.cancel(stopped)
			}
		}
	}
}
