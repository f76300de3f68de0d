package httpproto

import (
	"cmp"
	"context"
	"io"
	"net"
	"net/http"
	"regexp"
	"slices"

	"github.com/keyvalet/keyvalet/internal/base/egress"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

// Route says where the requests of a tunnel go. The zero Route means that the grant does not cover its host.
type Route struct{ Host, PathPrefix string }

// bucketHost is S3's other spelling of s3.REGION.amazonaws.com/BUCKET, which its SDKs prefer.
var bucketHost = regexp.MustCompile(`^(?:(.+)\.)?s3(\.[a-z0-9-]+)?\.amazonaws\.com$`)

// Route finds out whether a grant covers a normalised host.
func (b *Broker) Route(ctx context.Context, g *grant.Grant, host string) (Route, error) {
	routes := []Route{{Host: host}}
	if m := bucketHost.FindStringSubmatch(host); m != nil {
		if routes = append(routes, Route{Host: "s3" + cmp.Or(m[2], ".us-east-1") + ".amazonaws.com"}); m[1] != "" {
			routes[1].PathPrefix = "/" + m[1]
		}
	}
	for _, route := range routes {
		if found, err := b.accountsAt(ctx, g, route.Host); err != nil || len(found) > 0 {
			return route, err
		}
	}
	return Route{}, nil
}

// account is one credential's granted capabilities on a host. If none could be chosen, problem says why.
type account struct {
	credential *vault.Credential
	problem    error
	granted    []*catalog.Capability
}

func (b *Broker) accountsAt(ctx context.Context, g *grant.Grant, host string) (found []account, _ error) {
	seen := make([][2]string, 0, 8)
	for _, p := range g.Permits {
		if slices.Contains(seen, [2]string{p.Provider, p.Credential}) {
			continue
		}
		seen = append(seen, [2]string{p.Provider, p.Credential})
		all, err := b.Catalog.For(g.Owner).Of(ctx, p.Provider)
		if err != nil {
			return nil, err
		}
		var a account
		for _, c := range all {
			if c.MayGoTo(host) && g.Allows(c.ID, c.Provider, p.Credential) {
				a.granted = append(a.granted, c)
			}
		}
		if a.granted == nil {
			continue
		}
		if a.credential, a.problem = b.Vault.Choose(ctx, g.Owner, p.Provider, p.Credential, g.Scope()); a.problem != nil || a.credential.Reaches(host) {
			found = append(found, a)
		}
	}
	return found, nil
}

// chooseAccount names the credential of a call that came through a tunnel: the one whose capability covers it most closely.
// Of two that cover it alike, the one that was granted first.
func (f *flight) chooseAccount() error {
	accounts, err := f.broker.accountsAt(f.ctx, f.pass.Grant, f.call.Host)
	if err != nil {
		return err
	}
	if len(accounts) == 0 {
		return fault.Policy("the token no longer covers %s", f.call.Host).Try("see what it covers at GET /aivault/me")
	}
	chosen, longest := accounts[0], 0
	for _, a := range accounts {
		if c := catalog.Best(a.granted, f.call.Method, f.path); c != nil && c.Covers(f.path) > longest {
			chosen, longest = a, c.Covers(f.path)
		}
	}
	if chosen.problem == nil {
		f.call.Credential = chosen.credential.ID
	}
	return chosen.problem
}

// Pipe is a connection to a host that the grant does not cover. No secret goes through it. Relay must follow.
type Pipe struct {
	f        *flight
	upstream net.Conn
}

// OpenPipe checks, records and opens a plain tunnel to call.Host. It uses none of the grant's limits.
func (b *Broker) OpenPipe(ctx context.Context, pass grant.Pass, call *Call) (*Pipe, error) {
	f := newFlight(ctx, b, pass, call)
	call.Method = http.MethodConnect
	refusal := f.admitPipe()
	if err := f.record(f.callEntry(), nil, refusal); err != nil {
		f.release()
		return nil, err
	}
	f.touch()
	b.flights.add(f)
	upstream, err := b.Egress.Dial(f.ctx, f.host)
	if err != nil {
		f.endPipe(err)
		return nil, err
	}
	return &Pipe{f, upstream}, nil
}

func (f *flight) admitPipe() (err error) {
	if f.host, err = egress.NormalizeHost(f.call.Host); err != nil {
		return err
	}
	g := f.pass.Grant
	f.host = grant.Redact(f.host)
	switch {
	case !f.pass.Tunnels:
		return fault.Policy("the grant does not cover %s", f.host).Try("reach other hosts without the broker")
	case g.LockNetwork && !slices.ContainsFunc(g.AllowHosts, func(pattern string) bool { return catalog.HostMatches(pattern, f.host) }):
		return fault.Policy("the network is locked, and the grant does not cover %s", f.host).Try("the owner adds to `keyvalet run`: --allow-host %s", f.host)
	}
	_, err = f.broker.Egress.Check(f.ctx, f.host, false)
	return err
}

func (f *flight) endPipe(err error) {
	f.recordResult(f.resultEntry(audit.EventResult, f.started, err), nil)
	f.release()
}

// Relay copies both ways until the upstream or the grant ends, and then closes both. A nil caller has left already.
func (p *Pipe) Relay(caller net.Conn) {
	f := p.f
	defer p.upstream.Close()
	if caller == nil {
		f.endPipe(errCallerLeft)
		return
	}
	defer caller.Close()
	ended := make(chan struct{}, 2)
	go func() {
		_, err := io.Copy(p.upstream, moving{f, caller})
		if half, ok := p.upstream.(interface{ CloseWrite() error }); err != nil || !ok || half.CloseWrite() != nil {
			ended <- struct{}{}
		}
	}()
	go func() {
		_, _ = io.Copy(caller, moving{f, p.upstream}) // TLS tells the caller whether it was cut
		ended <- struct{}{}
	}()
	select {
	case <-ended:
		f.endPipe(nil)
	case <-f.ctx.Done():
		f.endPipe(f.explain(nil))
	}
}
