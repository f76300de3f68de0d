package egress

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"math"
	"net"
	"net/http"
	"os"
	"sync/atomic"
	"time"
)

// A small request to an HTTP/1.1 upstream is written and read on its caller's goroutine, with net/http's own writer and parser.
// http.Transport would hand it to two more goroutines and back, which costs about a sixth of a call's CPU time (docs/performance.md).

// maxDirectBody fits a socket's buffer, so an upstream that answers early cannot block the write.
const maxDirectBody = 32 << 10

var (
	errSpeaksHTTP2 = errors.New("the upstream prefers HTTP/2")
	errLongHeaders = errors.New("server response headers exceeded the limit")
)

func (c *Client) goesDirect(r *http.Request) bool {
	return canProbe && r.URL.Scheme == "https" && c.config.Proxy == nil && r.Header["Upgrade"] == nil &&
		(r.Body == nil || r.GetBody != nil && r.ContentLength > 0 && r.ContentLength <= maxDirectBody) && !c.pool.speaksHTTP2(r.URL.Host)
}

// directConn is a connection with no goroutine of its own.
type directConn struct {
	host      string
	socket    *socket
	secure    *tls.Conn
	in        *bufio.Reader
	out       *bufio.Writer
	idleSince time.Time
	// left is how much more may be read. It bounds an answer's headers.
	left int64
}

func (d *directConn) Read(p []byte) (int, error) {
	if d.left <= 0 {
		return 0, errLongHeaders
	}
	n, err := d.secure.Read(p[:min(int64(len(p)), d.left)])
	d.left -= int64(n)
	return n, err
}

// socket does not wait while it is probing.
type socket struct {
	net.Conn
	probing bool
}

func (s *socket) Read(p []byte) (int, error) {
	if s.probing {
		return readNow(s.Conn, p)
	}
	return s.Conn.Read(p)
}

// silent reports whether the upstream has neither hung up nor sent anything unasked, which the next call would take for its answer.
func (d *directConn) silent() bool {
	d.socket.probing, d.left = true, 1
	_, err := d.in.Peek(1)
	d.socket.probing = false
	return errors.Is(err, os.ErrDeadlineExceeded)
}

func (d *directConn) close() { _ = d.socket.Close() }

func (c *Client) dialDirect(ctx context.Context, host string) (*directConn, error) {
	conn, err := c.dial(ctx, "tcp", Origin{"https", host}.address())
	if err != nil {
		return nil, err
	}
	config := c.pool.tls.Clone()
	config.ServerName, _ = split(host)
	d := &directConn{host: host, socket: &socket{Conn: conn}}
	d.secure = tls.Client(d.socket, config)
	ctx, cancel := context.WithTimeout(ctx, c.config.ConnectTimeout)
	defer cancel()
	if err = d.secure.HandshakeContext(ctx); err == nil && d.secure.ConnectionState().NegotiatedProtocol == "h2" {
		c.pool.noteHTTP2(host)
		err = errSpeaksHTTP2
	}
	if err != nil {
		d.close()
		return nil, err
	}
	d.in, d.out = bufio.NewReader(d), bufio.NewWriter(d.secure)
	return d, nil
}

// sendDirect sends a request again only if a kept connection was dead, and the request either did not leave or is safe to repeat.
func (c *Client) sendDirect(r *http.Request) (*http.Response, error) {
	for again := true; ; again = false {
		var d *directConn
		var err error
		if again {
			d = c.pool.take(r.URL.Host)
		}
		kept := d != nil
		if !kept {
			if d, err = c.dialDirect(r.Context(), r.URL.Host); err != nil {
				return nil, err
			}
		}
		resp, repeatable, err := d.exchange(r, c.pool)
		if err == nil || !kept || !repeatable || r.Context().Err() != nil {
			return resp, err
		}
		if r.Body != nil {
			if r.Body, err = r.GetBody(); err != nil {
				return nil, err
			}
		}
	}
}

func (d *directConn) exchange(r *http.Request, pool *pool) (resp *http.Response, repeatable bool, err error) {
	body := &directBody{conn: d, pool: pool, unwatch: context.AfterFunc(r.Context(), d.close)}
	if err = r.Write(d.out); err == nil {
		err = d.out.Flush()
	}
	repeatable, d.left = err != nil, MaxAnswerHeaderBytes
	for err == nil && (resp == nil || resp.StatusCode < http.StatusOK && resp.StatusCode != http.StatusSwitchingProtocols) {
		resp, err = http.ReadResponse(d.in, r) // closing its body would read it to its end; the connection is closed instead
		repeatable = d.left == MaxAnswerHeaderBytes && (r.Method == http.MethodGet || r.Method == http.MethodHead || r.Method == http.MethodOptions)
	}
	if err != nil {
		body.finish(false)
		if d.left <= 0 {
			err = errLongHeaders
		}
		return nil, repeatable, err
	}
	d.left, body.source, body.reusable = math.MaxInt64, resp.Body, !resp.Close && !r.Close && resp.StatusCode >= http.StatusOK
	if resp.Body == http.NoBody {
		body.finish(true)
	} else {
		resp.Body = body
	}
	return resp, false, nil
}

// directBody gives its connection back at its end.
type directBody struct {
	source   io.Reader
	conn     *directConn
	pool     *pool
	unwatch  func() bool
	reusable bool
	finished atomic.Bool
	ended    error
}

func (b *directBody) Read(p []byte) (n int, _ error) {
	if b.ended == nil {
		if n, b.ended = b.source.Read(p); b.ended != nil {
			b.finish(b.ended == io.EOF) //nolint:errorlint // only a bare EOF is a whole body
		}
	}
	return n, b.ended
}

func (b *directBody) Close() error {
	b.finish(false)
	return nil
}

func (b *directBody) finish(whole bool) {
	if b.finished.Swap(true) {
		return
	}
	if b.unwatch() && whole && b.reusable {
		b.pool.put(b.conn)
	} else {
		b.conn.close()
	}
}
