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

// maxKeys bounds the memory that strangers can make the windows use. While so many keys are counted, a new key is refused.
const maxKeys = 100_000

// Limit is one limit on how often something may happen in a minute.
type Limit struct {
	// Of names what is limited in a refusal, and also serves as the key unless Key is set. Raise is the command that changes the
	// limit, if there is one.
	Key, Of, Raise string
	PerMinute      int
}

func (l Limit) key() string { return cmp.Or(l.Key, l.Of) }

// Address limits one kind of request from a client's address. An IPv6 address counts as its whole /64, since one machine can use all
// of that.
func Address(kind, address string, perMinute int) Limit {
	if addr, err := netip.ParseAddr(address); err == nil && addr.Is6() {
		address = netip.PrefixFrom(addr, 64).Masked().String()
	}
	return Limit{Key: kind + " from " + address, Of: "the limit for one address", PerMinute: perMinute}
}

// Windows remembers the times at which each key was counted in the last minute. Its zero value is ready to use, and counts for this
// node alone. Windows that are shared through Redis count on the node too: that keeps the limits in force while Redis is down, and
// keeps a flood away from Redis.
type Windows struct {
	shared *Shared
	name   string

	mu    sync.Mutex
	times map[string][]time.Time
	swept time.Time
}

// Check refuses an action that would pass any of the limits, and counts nothing. For an exact limit, call Check and Count under one
// lock that all nodes share.
func (w *Windows) Check(now time.Time, limits ...Limit) *fault.Error {
	refusal := w.own(now, checking, limits)
	if refusal == nil {
		refusal, _ = w.shared.ask(w.name, checking, limits)
	}
	return refusal
}

// Count counts an action that was allowed.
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

// own checks or counts, as the step says, in this node's own windows.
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
	refusal.RetryAfter = wait
	if l.Raise != "" {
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
