package httpproto

import (
	"cmp"
	"context"
	"io"
	"net"
	"net/http"
	"regexp"

	"github.com/keyvalet/keyvalet/internal/base/egress"
	"github.com/keyvalet/keyvalet/internal/gate"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

// Route says where the requests inside a tunnel go. The zero Route means that the grant does not cover the tunnel's host.
type Route struct{ Host, PathPrefix string }

// bucketHost matches BUCKET.s3.REGION.amazonaws.com, which S3's SDKs prefer to s3.REGION.amazonaws.com/BUCKET. Either part may be missing.
var bucketHost = regexp.MustCompile(`^(?:(.+)\.)?s3(\.[a-z0-9-]+)?\.amazonaws\.com$`)

// Route returns the route for a tunnel to a normalised host.
func (b *Broker) Route(ctx context.Context, p gate.Principal, host string) (Route, error) {
	routes := []Route{{Host: host}}
	if m := bucketHost.FindStringSubmatch(host); m != nil {
		bucket, region := m[1], cmp.Or(m[2], ".us-east-1")
		byPath := Route{Host: "s3" + region + ".amazonaws.com"}
		if bucket != "" {
			byPath.PathPrefix = "/" + bucket
		}
		routes = append(routes, byPath)
	}
	for _, route := range routes {
		if covered, err := b.Covers(ctx, p, route.Host); err != nil || covered {
			return route, err
		}
	}
	return Route{}, nil
}

// ConnectAction describes a request for a tunnel to the gate.
func ConnectAction(requestID, host string) *gate.Action {
	return &gate.Action{RequestID: requestID, Door: "connect", Verb: http.MethodConnect, Host: host}
}

// Pipe is a plain tunnel: a connection to a host that the grant does not cover. No secret goes through it. Relay must follow.
type Pipe struct {
	ticket   *gate.Ticket
	upstream net.Conn
}

// OpenPipe has the gate admit a plain tunnel to the action's host, and dials it.
func (b *Broker) OpenPipe(ctx context.Context, p gate.Principal, action *gate.Action) (*Pipe, error) {
	host, err := egress.NormalizeHost(action.Host)
	if err != nil {
		return nil, b.Refuse(ctx, p, action, err)
	}
	// A token in a host's name must reach neither the log nor a name server.
	action.Host = grant.Redact(host)
	ticket, err := b.AdmitPlainTunnel(ctx, p, action, func() error {
		_, err := b.Egress.Check(ctx, action.Host, false)
		return err
	})
	if err != nil {
		return nil, err
	}
	upstream, err := b.Egress.Dial(ticket.Context(), ticket.Host)
	if err != nil {
		ticket.Settle(gate.Result{Err: err})
		return nil, err
	}
	return &Pipe{ticket, upstream}, nil
}

// Relay copies both ways until the upstream or the grant ends, and then closes both sides. The caller is nil if it has left already.
func (p *Pipe) Relay(caller net.Conn) {
	defer p.upstream.Close()
	if caller == nil {
		p.ticket.Settle(gate.Result{Err: errCallerLeft})
		return
	}
	defer caller.Close()
	ended := make(chan struct{}, 2)
	go func() {
		// A caller that has finished sending may still wait for the answer, so its end is passed on as a half-close.
		_, err := io.Copy(p.upstream, moving{p.ticket, caller})
		half, canHalfClose := p.upstream.(interface{ CloseWrite() error })
		if err != nil || !canHalfClose || half.CloseWrite() != nil {
			ended <- struct{}{}
		}
	}()
	go func() {
		_, _ = io.Copy(caller, moving{p.ticket, p.upstream}) // The caller's own TLS tells it whether the stream was cut.
		ended <- struct{}{}
	}()
	select {
	case <-ended:
		p.ticket.Settle(gate.Result{})
	case <-p.ticket.Context().Done():
		p.ticket.Settle(gate.Result{Err: whyCancelled(p.ticket)})
	}
}
