// Package share gives each grant a bounded part of the broker's memory, connections and audit log, so that no token can starve the others.
//
// The counts are one node's own, because the resources are.
package share

import (
	"sync"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// Amount is so much of each resource.
type Amount struct {
	// Memory counts the bytes of large bodies, of their working copies, and of decompression windows.
	Memory int64
	// Connections counts the actions under way, and the tunnels that are open.
	Connections int64
	// Tunnels counts the tunnels alone.
	Tunnels int64
}

func (a Amount) plus(other Amount, times int64) Amount {
	return Amount{a.Memory + times*other.Memory, a.Connections + times*other.Connections, a.Tunnels + times*other.Tunnels}
}

// Limits says how much may be in use at one time: by one grant, by all the grants of one group, and by everyone.
type Limits struct{ Grant, Group, All Amount }

// LimitsFor returns the limits of a broker that can keep so many connections to upstreams in use.
func LimitsFor(upstreams int) Limits {
	const maxConnectionsPerGrant, maxTunnelsPerGrant = 8192, 512
	all := int64(upstreams)
	return Limits{
		Grant: Amount{Memory: 256 << 20, Connections: min(all*2/3, maxConnectionsPerGrant), Tunnels: maxTunnelsPerGrant},
		Group: Amount{Memory: 384 << 20, Connections: all * 5 / 6, Tunnels: all},
		All:   Amount{Memory: 512 << 20, Connections: all, Tunnels: all},
	}
}

// Taker names who takes a share.
type Taker struct {
	Grant string
	// Token is the id of the token that the caller showed.
	Token string
	// Group is set for a kind of grant of which one person can get any number, such as an app's sign-ins.
	// Without a limit on the group, that person could add up shares until nothing is left.
	Group string
}

// Pool counts what is in use.
type Pool struct {
	limits Limits
	// checkToken refuses a token that has ended.
	checkToken func(id string) error

	mu      sync.Mutex
	all     Amount
	byGrant map[string]Amount
	byGroup map[string]Amount
}

// NewPool returns a pool of which nothing is in use.
func NewPool(limits Limits, checkToken func(id string) error) *Pool {
	return &Pool{limits: limits, checkToken: checkToken, byGrant: map[string]Amount{}, byGroup: map[string]Amount{}}
}

// MemoryInUse returns the bytes that all claims have taken.
func (p *Pool) MemoryInUse() int64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.all.Memory
}

// Claim is what one action, or one connection, has taken from the pool. Release must follow.
type Claim struct {
	pool  *Pool
	taker Taker
	// taken and released are guarded by the pool's lock.
	taken    Amount
	released bool
}

// Claim returns a claim that has taken nothing yet.
func (p *Pool) Claim(taker Taker) Claim { return Claim{pool: p, taker: taker} }

var errReleased = fault.Invalid("the call has ended").Try("send it again")

// Take adds to the claim. If that would pass a limit it takes nothing, and refuses at once.
func (c *Claim) Take(more Amount) error {
	p := c.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	if c.released {
		return errReleased
	}
	if err := refuseExcess("the grant", p.byGrant[c.taker.Grant].plus(more, 1), p.limits.Grant); err != nil {
		return err
	}
	if c.taker.Group != "" {
		if err := refuseExcess("the app", p.byGroup[c.taker.Group].plus(more, 1), p.limits.Group); err != nil {
			return err
		}
	}
	if err := refuseExcess("the broker", p.all.plus(more, 1), p.limits.All); err != nil {
		return err
	}
	c.count(more, 1)
	return nil
}

// GiveBack returns a part of what the claim has taken.
func (c *Claim) GiveBack(part Amount) {
	c.pool.mu.Lock()
	defer c.pool.mu.Unlock()
	if !c.released {
		c.count(part, -1)
	}
}

// Release returns all that the claim has taken. Calling it again does nothing.
func (c *Claim) Release() {
	c.pool.mu.Lock()
	defer c.pool.mu.Unlock()
	c.count(c.taken, -1)
	c.released = true
}

// count adds or subtracts an amount everywhere. The caller has the pool's lock.
func (c *Claim) count(amount Amount, sign int64) {
	c.taken = c.taken.plus(amount, sign)
	c.pool.all = c.pool.all.plus(amount, sign)
	countUnder(c.pool.byGrant, c.taker.Grant, amount, sign)
	if c.taker.Group != "" {
		countUnder(c.pool.byGroup, c.taker.Group, amount, sign)
	}
}

func countUnder(counts map[string]Amount, key string, amount Amount, sign int64) {
	if sum := counts[key].plus(amount, sign); sum == (Amount{}) {
		delete(counts, key)
	} else {
		counts[key] = sum
	}
}

func refuseExcess(who string, wanted, limit Amount) error {
	var refusal *fault.Error
	switch {
	case wanted.Tunnels > limit.Tunnels:
		refusal = fault.New(fault.RateLimited, "%s has %d tunnels open", who, limit.Tunnels).Try("close some, or reuse them")
	case wanted.Connections > limit.Connections:
		refusal = fault.New(fault.RateLimited, "%s has %d calls and connections under way, which is all that it may have", who, limit.Connections).
			Try("let some of them end first; the operator can allow more by raising the broker's limit on open files (ulimit -n)")
	case wanted.Memory > limit.Memory:
		refusal = fault.New(fault.RateLimited, "%s may keep %d MiB of bodies in memory at once, and this one does not fit beside the others", who, limit.Memory>>20).
			Try("send fewer large requests at a time")
	default:
		return nil
	}
	refusal.RetryAfter = time.Second
	return refusal
}
