package pgproto

import (
	"bytes"
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/proto/connection"
)

// partingTime is how long the client has to take its last error, and the server to take a request to cancel, before both are cut off.
const partingTime = 500 * time.Millisecond

var errServerLeft = fault.New(fault.UpstreamUnreachable, "the database closed the connection").Try("connect again")

// relay joins a client and a server that have both logged in. One goroutine passes on the requests, and another the answers.
type relay struct {
	session                *connection.Session
	client, server         *peer
	clientConn, serverConn net.Conn
	serverKey              pgproto3.CancelRequest
	progress               progress
	// clientLeft is set once the client has said that it leaves, after which the server closes too.
	clientLeft atomic.Bool
}

func newRelay(session *connection.Session, clientConn net.Conn, client *peer, server *pgconn.HijackedConn) *relay {
	r := &relay{
		session: session, client: client, server: newPeer(server.Conn), clientConn: clientConn, serverConn: server.Conn,
		serverKey: pgproto3.CancelRequest{ProcessID: server.PID, SecretKey: server.SecretKey},
	}
	r.progress.changed.L = &r.progress.mu
	r.client.intake.waiting, r.server.intake.waiting = r.server.out, r.client.out
	return r
}

// run returns when the connection is over. The error is nil if the client ended it.
func (r *relay) run() error {
	ctx, end := context.WithCancelCause(r.session.Context())
	var both sync.WaitGroup
	both.Go(func() { end(newRequests(r).passAll()) })
	both.Go(func() {
		betweenMessages, err := r.passAnswers()
		// A buffer keeps its error, so flushing tells whether it was the client's side that failed.
		if !connection.CanExplain(err) && !r.clientLeft.Load() && r.client.out.Flush() == nil {
			err = errServerLeft
		}
		end(err)
		r.progress.end()
		// A server that leaves has sent its own last error.
		if reason := ownReason(ctx); reason != nil && betweenMessages && !errors.Is(reason, errServerLeft) {
			r.client.sendLastError(reason)
		}
		_ = r.clientConn.Close()
	})
	<-ctx.Done()
	_ = r.clientConn.SetDeadline(time.Now().Add(partingTime))
	_ = r.serverConn.SetDeadline(time.Now())
	// A server does not notice a closed connection while it runs a statement. A pooler forgets the cancel key once it does notice.
	defer time.AfterFunc(partingTime, func() { _ = r.serverConn.Close() }).Stop()
	r.cancelAtServer()
	_ = r.serverConn.Close()
	both.Wait()
	return ownReason(ctx)
}

// ownReason returns why the connection ended, or nil if that is only that the client left.
func ownReason(ended context.Context) error {
	reason := context.Cause(ended)
	if connection.CanExplain(reason) {
		return reason
	}
	return nil
}

// passAnswers copies the server's messages to the client until that fails, and reports whether the client got the last one whole.
func (r *relay) passAnswers() (betweenMessages bool, _ error) {
	for {
		h, err := r.server.readHeader()
		if err != nil {
			return true, err
		}
		refusal, err := r.noteAnswer(h)
		if err != nil {
			return true, err
		}
		if refusal == nil {
			err = r.server.pass(h, r.client)
		} else if err = r.server.skipBody(h); err == nil {
			err = r.client.send(refusal)
		}
		if err != nil {
			return false, err
		}
	}
}

// noteAnswer updates the progress. If the message is the error that stands for a refusal, it returns what to send in its place.
func (r *relay) noteAnswer(h header) (refusal *pgproto3.ErrorResponse, _ error) {
	if h.kind == 'D' || h.kind == 'd' { // DataRow, CopyData
		return nil, nil
	}
	body, err := r.server.peekBody(h)
	if err != nil {
		return nil, err
	}
	if h.kind == 'S' { // ParameterStatus
		name, rest, _ := cutString(body)
		value, _, _ := cutString(rest)
		return nil, r.progress.noteSetting(name, value)
	}
	r.progress.update(func(b *batch) {
		switch h.kind {
		case '1', '2', '3': // ParseComplete, BindComplete, CloseComplete
			b.answered++
			b.confirmed++
		case 'C': // CommandComplete
			b.answered++
			if changesPrepared(body) {
				b.confirmed++
			}
		case 'T', 'n', 'I', 's': // RowDescription, NoData, EmptyQueryResponse, PortalSuspended
			b.answered++
		case 'G': // CopyInResponse
			b.copying = true
		case 'E': // ErrorResponse
			if b.refusal != nil && !bytes.Contains(body, []byte("VFATAL\x00")) {
				refusal = errorResponse("ERROR", b.refusal)
			}
			b.failed, b.copying, b.refusal = true, false, nil
		case 'Z': // ReadyForQuery
			b.ready, b.outsideTransaction = true, string(body) == "I"
		}
	})
	return refusal, nil
}

// changesPrepared reports whether a command's tag is that of a statement which makes or removes prepared statements.
func changesPrepared(tag []byte) bool {
	switch string(tag) {
	case "PREPARE\x00", "DEALLOCATE\x00", "DEALLOCATE ALL\x00", "DISCARD ALL\x00":
		return true
	}
	return false
}

// cutString returns the string at the start of a message's body, which ends with a zero byte, and what follows it.
func cutString(body []byte) (text string, rest []byte, found bool) {
	before, rest, found := bytes.Cut(body, []byte{0})
	return string(before), rest, found
}
