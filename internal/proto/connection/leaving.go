package connection

import (
	"net"
	"sync"
)

// maxReadAhead bounds what is read of a client that goes on sending while its protocol waits.
const maxReadAhead = 16 << 10

// watchedConn can notice that its client has left while the protocol is not reading, because it waits for an approval or for the server.
type watchedConn struct {
	net.Conn
	// reading is locked by whoever reads Conn. It guards ahead and failure, which the watcher has read for the protocol.
	reading sync.Mutex
	ahead   []byte
	failure error
	// wanted tells the watcher that the protocol reads again.
	wanted chan struct{}
}

func newWatchedConn(conn net.Conn) *watchedConn {
	return &watchedConn{Conn: conn, wanted: make(chan struct{}, 1)}
}

func (c *watchedConn) Read(p []byte) (int, error) {
	if !c.reading.TryLock() {
		c.wanted <- struct{}{}
		c.reading.Lock()
		// The watcher may have ended for another reason, and then has not taken the signal.
		select {
		case <-c.wanted:
		default:
		}
	}
	defer c.reading.Unlock()
	if len(c.ahead) > 0 {
		n := copy(p, c.ahead)
		c.ahead = c.ahead[n:]
		return n, nil
	}
	if c.failure != nil {
		return 0, c.failure
	}
	return c.Conn.Read(p)
}

// watch reads ahead until the protocol reads again, and calls left if the connection ends meanwhile.
func (c *watchedConn) watch(left func()) {
	if !c.reading.TryLock() {
		return // Whoever reads already will notice.
	}
	go func() {
		defer c.reading.Unlock()
		piece := make([]byte, 1<<10)
		for c.failure == nil && len(c.ahead) < maxReadAhead {
			var n int
			n, c.failure = c.Conn.Read(piece)
			c.ahead = append(c.ahead, piece[:n]...)
			if len(c.wanted) > 0 {
				return
			}
		}
		if c.failure != nil {
			left()
		}
	}()
}
