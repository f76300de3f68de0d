package app

import (
	"crypto/tls"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// newClientGrace is how long a new connection may take to send its first request before it counts as idle.
	newClientGrace = time.Second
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
		conn.idleSince.Store(now.Add(newClientGrace).UnixNano())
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

func (c *clientConn) Close() error {
	c.listener.mu.Lock()
	delete(c.listener.open, c)
	c.listener.mu.Unlock()
	return c.TCPConn.Close()
}

// noteClientState is the HTTP server's ConnState.
func noteClientState(conn net.Conn, state http.ConnState) {
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	client, ok := conn.(*clientConn)
	switch {
	case !ok || state == http.StateNew:
	case state == http.StateIdle:
		client.idleSince.Store(time.Now().UnixNano())
	default:
		client.idleSince.Store(0)
	}
}
