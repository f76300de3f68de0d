package proxy

import (
	"bufio"
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"sync"

	"github.com/keyvalet/keyvalet/internal/gate"
)

// tunnelConn is a caller's connection after CONNECT was answered.
type tunnelConn struct {
	net.Conn
	// early has the bytes that the client sent without waiting for the answer.
	early *bufio.Reader
}

func (c *tunnelConn) Read(p []byte) (int, error) {
	if c.early.Buffered() > 0 {
		return c.early.Read(p)
	}
	return c.Conn.Read(p)
}

// Tunnel is a connection to a host that the grant covers. The broker ends its TLS and serves the requests inside it.
type Tunnel struct {
	net.Conn
	ticket *gate.Tunnel
	// host is the one that the caller asked for, and pathPrefix goes before the path of each request.
	host, pathPrefix string
	token            string
}

// Close also gives the tunnel back to its grant's share.
func (t *Tunnel) Close() error {
	t.ticket.Close()
	return t.Conn.Close()
}

// Tunnels is a listener that hands tunnels back to the HTTP server. So HTTP/1.1, HTTP/2 and WebSockets inside a tunnel need no code of their own.
type Tunnels struct {
	opened chan net.Conn
	closed chan struct{}
	once   sync.Once
}

// NewTunnels returns the listener.
func NewTunnels() *Tunnels { return &Tunnels{opened: make(chan net.Conn), closed: make(chan struct{})} }

// Accept implements net.Listener.
func (l *Tunnels) Accept() (net.Conn, error) {
	select {
	case conn := <-l.opened:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

// Close implements net.Listener.
func (l *Tunnels) Close() error {
	l.once.Do(func() { close(l.closed) })
	return nil
}

// Addr implements net.Listener.
func (*Tunnels) Addr() net.Addr { return &net.TCPAddr{} }

type tunnelKey struct{}

// MarkTunnel returns the context for a connection, in which TunnelOf can find it if it is a tunnel.
func MarkTunnel(ctx context.Context, conn net.Conn) context.Context {
	if secure, ok := conn.(*tls.Conn); ok {
		if t, ok := secure.NetConn().(*Tunnel); ok {
			return context.WithValue(ctx, tunnelKey{}, t)
		}
	}
	return ctx
}

// TunnelOf returns the tunnel through which a request came, or nil.
func TunnelOf(r *http.Request) *Tunnel {
	t, _ := r.Context().Value(tunnelKey{}).(*Tunnel)
	return t
}
