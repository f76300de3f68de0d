package pgproto

import (
	"context"
	"crypto/rand"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/proto/connection"
)

// cancelTimeout is how long the broker tries to deliver a request to cancel.
const cancelTimeout = 5 * time.Second

var errCancelled = stateError{fault.Invalid("the statement was cancelled before it was sent").Try("run it again"), "57014"} // query_canceled

// cancelKey is what a request to cancel must show. The server's own secret stays in the broker.
type cancelKey struct {
	grant string
	// process is the server's own number, because clients compare it with the sender of a notification.
	process uint32
	secret  string
}

// newCancelKey makes a random secret that is as long as the server's would be in that version of the protocol.
func newCancelKey(grant string, process, version uint32) cancelKey {
	secret := make([]byte, 32)
	if version < pgproto3.ProtocolVersion32 {
		secret = secret[:4]
	}
	_, _ = rand.Read(secret) // It never fails.
	return cancelKey{grant, process, string(secret)}
}

// cancel serves a request to cancel, which comes on a connection of its own and gets no answer.
func (p *Protocol) cancel(ctx context.Context, caller *connection.Caller, request *pgproto3.CancelRequest) {
	found, ok := p.relays.Load(cancelKey{caller.GrantID(), request.ProcessID, string(request.SecretKey)})
	if !ok {
		_ = caller.Refuse(ctx, fault.Policy("a request to cancel names no connection of this grant on this node").
			Try("behind a load balancer, send each client to one node, or use pg_cancel_backend"))
		return
	}
	r := found.(*relay)
	r.progress.stopAdmitting()
	r.cancelAtServer()
}

// cancelAtServer asks the server to stop the statement that it runs, if there is one. It works after the session has ended too.
// As in PostgreSQL itself, nobody is told whether that worked.
func (r *relay) cancelAtServer() {
	if !r.progress.isBusy() {
		return
	}
	ctx, stop := context.WithTimeout(context.WithoutCancel(r.session.Context()), cancelTimeout)
	defer stop()
	account, err := r.session.Account()
	if err != nil {
		return
	}
	conn, err := dial(ctx, r.session.DialAfterEnd, account)
	if err != nil {
		return
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if writeOpening(conn, &r.serverKey) == nil {
		// The server closes the connection once it has acted. A client waits for that, lest its next statement be the one that is stopped.
		_, _ = conn.Read(make([]byte, 1))
	}
}
