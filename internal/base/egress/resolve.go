package egress

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/store"
)

const (
	answerLifetime  = 30 * time.Second
	failureLifetime = time.Second
	// headStart is how long one address is tried alone before the next joins in (RFC 8305).
	headStart = 250 * time.Millisecond
)

// resolver remembers checked answers, so the check before a call and its dial see the same addresses.
type resolver struct {
	lookup  func(ctx context.Context, network, name string) ([]netip.Addr, error)
	timeout time.Duration
	answers *store.Cache[string, answer]
}

type answer struct {
	addrs []netip.Addr
	err   error
	until time.Time
}

func blocked(host string) *fault.Error {
	return fault.Policy("%s is a private, loopback, link-local or reserved address, or resolves to one", host).
		Try("for a local service, the operator starts the broker with --allow-upstream https://%s (or http://)", host)
}

// resolve returns a name's addresses, and refuses the name if any of them is not public.
func (r *resolver) resolve(ctx context.Context, name string) ([]netip.Addr, error) {
	load := func() (answer, error) {
		// The look-up serves every caller, so it goes on even if this one leaves.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), r.timeout)
		defer cancel()
		addrs, err := r.lookup(ctx, "ip", name)
		if err != nil {
			return answer{err: err, until: time.Now().Add(failureLifetime)}, nil
		}
		if slices.ContainsFunc(addrs, func(a netip.Addr) bool { return !Public(a) }) {
			addrs, err = nil, blocked(name)
		}
		return answer{addrs, err, time.Now().Add(answerLifetime)}, nil
	}
	a, _ := r.answers.Get(name, load) // The error is inside the answer.
	if time.Now().After(a.until) {
		r.answers.Forget(name)
		a, _ = r.answers.Get(name, load)
	}
	return a.addrs, a.err
}

// dialAny returns the first connection that any of the addresses accepts.
func dialAny(ctx context.Context, dialer *net.Dialer, addrs []netip.Addr, port string) (net.Conn, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type attempt struct {
		conn net.Conn
		err  error
	}
	results, finished := make(chan attempt), make(chan struct{})
	defer close(finished)
	last := errors.New("the name has no address")
	for next, running := 0, 0; next < len(addrs) || running > 0; {
		if next < len(addrs) {
			go func(addr netip.Addr) {
				conn, err := dialer.DialContext(ctx, "tcp", net.JoinHostPort(addr.Unmap().String(), port))
				select {
				case results <- attempt{conn, err}:
				case <-finished:
					if conn != nil {
						_ = conn.Close() // Another address has connected first.
					}
				}
			}(addrs[next])
			next, running = next+1, running+1
		}
		select {
		case a := <-results:
			if a.err == nil {
				return a.conn, nil
			}
			last, running = a.err, running-1
		case <-time.After(headStart):
		}
	}
	return nil, last
}
