package api

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// paced limits how long a client may stall. It puts no limit on a request that keeps moving, however long.
type paced struct {
	http.ResponseWriter
	control *http.ResponseController
	timeout time.Duration
	http2   bool
	// status is the status of the answer, or 0 if none was set.
	status int

	// net/http ends a request's context in the same way for a client that left and for one that stalled. This context's cause tells them apart.
	cancel            context.CancelCauseFunc
	unfollow          func() bool
	readDue, writeDue atomic.Pointer[time.Time]

	// The upstream's transport reads the body on its own goroutine, even after the handler is done.
	mu   sync.Mutex
	body io.ReadCloser
	// ended is the error that every further Read returns.
	ended  error
	unread atomic.Bool
}

// pace wraps w, and r's body and context. Deadlines fail only on a connection that is already closed, which the next read or write reports.
func pace(w http.ResponseWriter, r *http.Request, timeout time.Duration) (*paced, *http.Request) {
	p := &paced{ResponseWriter: w, control: http.NewResponseController(w), timeout: timeout, http2: r.ProtoMajor == 2, ended: io.EOF}
	ctx, cancel := context.WithCancelCause(context.WithoutCancel(r.Context()))
	p.cancel = cancel
	p.unfollow = context.AfterFunc(r.Context(), func() { cancel(p.stall()) })
	r = r.WithContext(ctx)
	if r.ContentLength != 0 {
		p.body, p.ended, r.Body = r.Body, nil, pacedBody{p}
		p.unread.Store(true)
		if !p.http2 { // Under HTTP/1.1, net/http itself reads a body that the handler leaves unread.
			_ = p.control.SetReadDeadline(time.Now().Add(timeout))
		}
	}
	return p, r
}

// stall returns the error for a read or write that is overdue, or nil.
func (p *paced) stall() error {
	overdue := func(due *time.Time) bool { return due != nil && !time.Now().Before(*due) }
	switch {
	case overdue(p.readDue.Load()):
		return fault.Invalid("the request's body stalled for longer than --client-timeout (%s)", p.timeout).Try("send it without pauses, or raise the setting")
	case overdue(p.writeDue.Load()):
		return fault.Invalid("the caller took none of the answer for longer than --client-timeout (%s)", p.timeout).Try("read it without pauses, or raise the setting")
	}
	return nil
}

// deadline notes when the next read or write is due.
func (p *paced) deadline(due *atomic.Pointer[time.Time]) time.Time {
	at := time.Now().Add(p.timeout)
	due.Store(&at)
	return at
}

// Unwrap lets http.ResponseController reach the connection.
func (p *paced) Unwrap() http.ResponseWriter { return p.ResponseWriter }

func (p *paced) arm() { _ = p.control.SetWriteDeadline(p.deadline(&p.writeDue)) }

// disarm is called after each write, and returns that write's error.
func (p *paced) disarm(err error) error {
	if errors.Is(err, os.ErrDeadlineExceeded) {
		p.cancel(p.stall())
	}
	p.writeDue.Store(nil)
	if p.http2 { // Under HTTP/2 a deadline ends the stream even while nothing is being written.
		_ = p.control.SetWriteDeadline(time.Time{})
	}
	return err
}

// WriteHeader closes the connection afterwards if the request has not fully arrived. Otherwise net/http would wait for the rest before it answers.
func (p *paced) WriteHeader(status int) {
	if p.unread.Load() && !p.http2 {
		p.Header().Set("Connection", "close")
	}
	p.status = status
	p.ResponseWriter.WriteHeader(status)
}

func (p *paced) Write(data []byte) (int, error) {
	p.arm()
	n, err := p.ResponseWriter.Write(data)
	return n, p.disarm(err)
}

// FlushError is what http.ResponseController calls to flush.
func (p *paced) FlushError() error {
	p.arm()
	return p.disarm(p.control.Flush())
}

// finish ends the use of the body, and bounds net/http's last write.
func (p *paced) finish() {
	p.unfollow()
	p.cancel(nil)
	p.arm()
	if !p.mu.TryLock() {
		// A read is waiting for a body that nobody wants any more.
		_ = p.control.Flush()
		_ = p.control.SetReadDeadline(time.Now())
		p.mu.Lock()
	}
	defer p.mu.Unlock()
	p.ended = http.ErrBodyReadAfterClose
}

type pacedBody struct{ *paced }

func (b pacedBody) Read(data []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.ended != nil {
		return 0, b.ended
	}
	_ = b.control.SetReadDeadline(b.deadline(&b.readDue))
	n, err := b.body.Read(data)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = cmp.Or(b.stall(), err)
		b.cancel(err)
	} else if b.http2 {
		_ = b.control.SetReadDeadline(time.Time{})
	}
	b.readDue.Store(nil)
	b.ended = err
	b.unread.Store(!errors.Is(err, io.EOF))
	return n, err
}

func (pacedBody) Close() error { return nil }
