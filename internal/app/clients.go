package app

import (
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/keyvalet/keyvalet/internal/api/proxy"
	"github.com/keyvalet/keyvalet/internal/api/wire"
)

const (
	// senderGrace is how long a connection may take over its first request, or over a body that no grant answers for, before it counts as idle.
	senderGrace = time.Second
	// roomInterval is how often a full listener looks for a connection to close.
	roomInterval = 5 * time.Millisecond
)

// clientListener bounds the connections that the broker's port has open. The gate limits what each grant has under way,
// but a connection between two requests belongs to no grant, and enough of those would use up the process's descriptors.
// When the listener is full, it closes the connection that has been idle for longest.
type clientListener struct {
	net.Listener
	limit  int
	closed atomic.Bool

	mu   sync.Mutex
	open map[*clientConn]struct{}
}

func limitClients(l net.Listener, limit int) *clientListener {
	return &clientListener{Listener: l, limit: limit, open: map[*clientConn]struct{}{}}
}

// Accept implements net.Listener. While every connection is busy it waits, and new ones queue in the kernel.
func (l *clientListener) Accept() (net.Conn, error) {
	accepted, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	conn := &clientConn{TCPConn: accepted.(*net.TCPConn), listener: l}
	for {
		added, idlest := l.add(conn)
		switch {
		case added:
			return conn, nil
		case idlest != nil:
			_ = idlest.Close()
		case l.closed.Load():
			_ = accepted.Close()
			return nil, net.ErrClosed
		default:
			time.Sleep(roomInterval)
		}
	}
}

// add counts a connection if there is room for it. Otherwise it returns the connection that has been idle for longest, if any is.
func (l *clientListener) add(conn *clientConn) (added bool, idlest *clientConn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	if len(l.open) < l.limit {
		conn.SetEvictable(true)
		l.open[conn] = struct{}{}
		return true, nil
	}
	earliest := now.UnixNano()
	for other := range l.open {
		if since := other.idleSince.Load(); since != 0 && since < earliest {
			idlest, earliest = other, since
		}
	}
	return false, idlest
}

// Close implements net.Listener.
func (l *clientListener) Close() error {
	l.closed.Store(true)
	return l.Listener.Close()
}

type clientConn struct {
	*net.TCPConn
	listener *clientListener
	// idleSince is in Unix nanoseconds. It is zero while the connection carries a request, a socket or a tunnel.
	idleSince atomic.Int64
}

// SetEvictable implements wire.Evictable.
func (c *clientConn) SetEvictable(evictable bool) {
	if evictable {
		c.idleSince.Store(time.Now().Add(senderGrace).UnixNano())
	} else {
		c.idleSince.Store(0)
	}
}

func (c *clientConn) Close() error {
	c.listener.mu.Lock()
	delete(c.listener.open, c)
	c.listener.mu.Unlock()
	return c.TCPConn.Close()
}

func clientOf(conn net.Conn) (*clientConn, bool) {
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	client, ok := conn.(*clientConn)
	return client, ok
}

// connContext is the HTTP server's ConnContext. A connection is a client's own, a tunnel, or one on the data folder's socket.
func connContext(ctx context.Context, conn net.Conn) context.Context {
	if client, ok := clientOf(conn); ok {
		return wire.WithEvictable(ctx, client)
	}
	return proxy.MarkTunnel(ctx, conn)
}

// noteClientState is the HTTP server's ConnState.
func noteClientState(conn net.Conn, state http.ConnState) {
	client, ok := clientOf(conn)
	switch {
	case !ok || state == http.StateNew:
	case state == http.StateIdle:
		client.idleSince.Store(time.Now().UnixNano())
	default:
		client.SetEvictable(false)
	}
}
