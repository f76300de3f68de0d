package gate

import (
	"context"
	"slices"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/gate/share"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
)

// A plain tunnel counts against none of a grant's limits, and yet each one is recorded. These bound how fast a grant can open them.
const (
	plainTunnelBurst    = 2000
	plainTunnelInterval = 100 * time.Millisecond
)

var oneTunnel = share.Amount{Connections: 1, Tunnels: 1}

// Tunnel is the ticket of a connection to a host that the grant covers. Opening it uses no secret and is not recorded:
// each request inside it is an action, which chooses its own capability and credential. Close must follow.
type Tunnel struct {
	gate      *Gate
	principal Principal
	host      string
	share     share.Claim
}

// OpenTunnel takes a tunnel from the principal's share.
func (g *Gate) OpenTunnel(p Principal, host string) (*Tunnel, error) {
	tunnel := &Tunnel{gate: g, principal: p, host: host, share: g.pool.Claim(p.taker())}
	if err := tunnel.share.Take(oneTunnel); err != nil {
		return nil, err
	}
	return tunnel, nil
}

// current returns the principal as it is now. If the token has ended, that is recorded as the refusal of the action.
func (t *Tunnel) current(ctx context.Context, action *Action) (principal Principal, err error) {
	action.Host = t.host
	principal = t.principal
	if principal.Pass, err = t.gate.Grants.Check(ctx, principal.TokenID); err != nil {
		t.gate.RejectToken(ctx, action, err)
	}
	return principal, err
}

// Admit decides on a request inside the tunnel, under the grant as it is now.
func (t *Tunnel) Admit(ctx context.Context, action *Action) (*Ticket, error) {
	principal, err := t.current(ctx, action)
	if err != nil {
		return nil, err
	}
	return t.gate.Admit(ctx, principal, action)
}

// Refuse is Gate.Refuse for a request inside the tunnel. A token that has ended is the first reason, so that the tunnel is closed.
func (t *Tunnel) Refuse(ctx context.Context, action *Action, reason error) error {
	principal, err := t.current(ctx, action)
	if err != nil {
		return err
	}
	return t.gate.Refuse(ctx, principal, action, reason)
}

// Close gives the tunnel back to the principal's share. Calling it again does nothing.
func (t *Tunnel) Close() { t.share.Release() }

// AdmitPlainTunnel decides on a connection to action.Host, which the grant does not cover. No secret goes through it,
// and it counts against none of the grant's limits. checkAddress refuses a host that the broker may not dial.
func (g *Gate) AdmitPlainTunnel(ctx context.Context, p Principal, action *Action, checkAddress func() error) (*Ticket, error) {
	t := g.newTicket(ctx, p, action)
	t.Host = action.Host
	return t.decide(func() error { return t.Share.Take(oneTunnel) }, t.checkPlainHost, checkAddress, t.takeTunnelLine)
}

func (t *Ticket) checkPlainHost() error {
	g := t.Principal.Grant
	if !t.Principal.Tunnels {
		return fault.Policy("the grant does not cover %s", t.Host).Try("reach other hosts without the broker")
	}
	if g.LockNetwork && !slices.ContainsFunc(g.AllowHosts, func(pattern string) bool { return catalog.HostMatches(pattern, t.Host) }) {
		return fault.Policy("the network is locked, and the grant does not cover %s", t.Host).Try("the owner adds to `keyvalet run`: --allow-host %s", t.Host)
	}
	return nil
}

func (t *Ticket) takeTunnelLine() error {
	if t.gate.tunnelLines.Take(t.Principal.Grant.ID) {
		return nil
	}
	refusal := fault.New(fault.RateLimited, "the grant has opened tunnels faster than the audit log takes them").Try("reuse connections, or open them more slowly")
	refusal.RetryAfter = time.Second
	return refusal
}
