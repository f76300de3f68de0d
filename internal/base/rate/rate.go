// Package rate limits how often something happens in any one minute.
package rate

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// maxKeys bounds the memory that strangers can claim. Past it, new keys wait.
const maxKeys = 100_000

// Limit is one rate.
type Limit struct {
	// Of names what is limited, and is also its key unless Key is set. Raise is the command that changes it, if any.
	Key, Of, Raise string
	PerMinute      int
}

func (l Limit) key() string { return cmp.Or(l.Key, l.Of) }

// Address limits one kind of request from a client. With IPv6, one machine has a whole /64.
func Address(kind, address string, perMinute int) Limit {
	if addr, err := netip.ParseAddr(address); err == nil && addr.Is6() {
		address = netip.PrefixFrom(addr, 64).Masked().String()
	}
	return Limit{Key: kind + " from " + address, Of: "the limit for one address", PerMinute: perMinute}
}

// Windows holds the times at which each key was counted in the last minute. Its zero value is ready, and is one node's own.
// Shared windows count here too: that is what holds while Redis is down, and it keeps a flood away from Redis.
type Windows struct {
	shared *Shared
	name   string

	mu    sync.Mutex
	times map[string][]time.Time
	swept time.Time
}

// Check refuses what would pass any of the limits. For an exact limit, hold a lock that all nodes share until Count.
func (w *Windows) Check(now time.Time, limits ...Limit) *fault.Error {
	refusal := w.own(now, checking, limits)
	if refusal == nil {
		refusal, _ = w.shared.ask(w.name, checking, limits)
	}
	return refusal
}

// Count notes something that was allowed.
func (w *Windows) Count(now time.Time, limits ...Limit) {
	_ = w.own(now, counting, limits) // counting refuses nothing
	_, _ = w.shared.ask(w.name, counting, limits)
}

// Take is Check and Count in one step.
func (w *Windows) Take(limits ...Limit) error {
	if refusal := w.own(time.Now(), checking, limits); refusal != nil {
		return refusal
	}
	refusal, answered := w.shared.ask(w.name, taking, limits)
	if !answered {
		refusal = w.own(time.Now(), taking, limits)
	} else if refusal == nil {
		refusal = w.own(time.Now(), counting, limits)
	}
	if refusal != nil {
		return refusal
	}
	return nil
}

// own does a step on this node's windows.
func (w *Windows) own(now time.Time, do step, limits []Limit) (refusal *fault.Error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if do != counting {
		refusal = w.check(now, limits)
	}
	if do != checking && refusal == nil {
		w.count(now, limits)
	}
	return refusal
}

func (w *Windows) check(now time.Time, limits []Limit) *fault.Error {
	recent := func(t time.Time) bool { return now.Sub(t) < time.Minute }
	if len(limits) > 0 && !recent(w.swept) {
		maps.DeleteFunc(w.times, func(_ string, times []time.Time) bool { return !slices.ContainsFunc(times, recent) })
		w.swept = now
	}
	for _, l := range limits {
		times, known := w.times[l.key()]
		for len(times) > 0 && !recent(times[0]) {
			times = times[1:]
		}
		if known {
			w.times[l.key()] = times
		}
		switch {
		case l.PerMinute == 0 || !known && len(w.times) >= maxKeys:
			return l.refusal(time.Minute)
		case len(times) >= l.PerMinute:
			return l.refusal(time.Minute - now.Sub(times[len(times)-l.PerMinute]))
		}
	}
	return nil
}

func (l Limit) refusal(wait time.Duration) *fault.Error {
	refusal := fault.New(fault.RateLimited, "%s allows %d calls a minute", l.Of, l.PerMinute).Try("wait for Retry-After")
	if refusal.RetryAfter = wait; l.Raise != "" {
		refusal.Hint += ", or raise it: " + l.Raise
	}
	return refusal
}

func (w *Windows) count(now time.Time, limits []Limit) {
	if w.times == nil {
		w.times = map[string][]time.Time{}
	}
	for _, l := range limits {
		w.times[l.key()] = append(w.times[l.key()], now)
	}
}
