package connection

import (
	"net"
	"sync"
)

// maxReadAhead bounds what is read of a client that goes on sending while its protocol waits.
const maxReadAhead = 16 << 10

// watchedConn can notice that its client has left while the protocol is not reading, because it waits for an approval or for the server.
// Only one goroutine reads Conn at a time: the protocol's, or a watcher that keeps what it reads for the protocol.
type watchedConn struct {
	net.Conn

	mu sync.Mutex
	// changed is signalled whenever the watcher has read something, or has ended.
	changed *sync.Cond
	// busy is set while anyone reads Conn, and wanted from the protocol's next read on.
	busy, wanted bool
	ahead        []byte
	failure      error
}

func newWatchedConn(conn net.Conn) *watchedConn {
	c := &watchedConn{Conn: conn}
	c.changed = sync.NewCond(&c.mu)
	return c
}

func (c *watchedConn) Read(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.wanted = true
	for c.busy && len(c.ahead) == 0 {
		c.changed.Wait()
	}
	if len(c.ahead) > 0 {
		n := copy(p, c.ahead)
		c.ahead = c.ahead[n:]
		return n, nil
	}
	if c.failure != nil {
		return 0, c.failure
	}
	c.busy = true
	defer func() { c.busy = false }()
	return c.readUnlocked(p)
}

func (c *watchedConn) readUnlocked(p []byte) (int, error) {
	c.mu.Unlock()
	defer c.mu.Lock()
	return c.Conn.Read(p)
}

// watch reads ahead until the protocol reads again, and calls left if the connection ends before that.
func (c *watchedConn) watch(left func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.wanted = false
	if c.busy {
		return // Whoever reads already will notice.
	}
	c.busy = true
	go func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		piece := make([]byte, 1<<10)
		for c.failure == nil && len(c.ahead) < maxReadAhead && !c.wanted {
			n, err := c.readUnlocked(piece)
			c.ahead, c.failure = append(c.ahead, piece[:n]...), err
			c.changed.Broadcast()
		}
		if c.failure != nil && !c.wanted {
			left()
		}
		c.busy = false
		c.changed.Broadcast()
	}()
}
