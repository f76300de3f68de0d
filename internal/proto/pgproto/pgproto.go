// Package pgproto speaks PostgreSQL's protocol: as a server to a client that has a token, and as a client to the real server.
//
// The two log-ins are separate, so the client never sees anything that was derived from the real password.
// After them, messages are passed on unchanged, and each statement goes through the gate before the message that runs it.
package pgproto

import (
	"context"
	"errors"
	"sync"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/proto/connection"
)

const (
	capabilityWrite = "postgres/write"
	capabilityRead  = "postgres/read"
)

// Protocol serves PostgreSQL's clients. Its zero value is ready for use.
type Protocol struct {
	// relays finds the *relay of an open connection by its cancelKey.
	relays sync.Map
}

// Serve talks to one client until either side ends.
func (p *Protocol) Serve(ctx context.Context, caller *connection.Caller) {
	client := newPeer(caller)
	first, err := readOpening(client)
	if request, isCancel := first.(*pgproto3.CancelRequest); isCancel {
		p.cancel(ctx, caller, request)
		return
	}
	var hello *greeting
	if err == nil {
		hello, err = greet(client, caller, first.(*pgproto3.StartupMessage))
	}
	if _, isRefusal := errors.AsType[*fault.Error](err); isRefusal {
		client.sendLastError(caller.Refuse(ctx, err))
	}
	if err != nil {
		return
	}
	session, err := caller.Open(ctx, capabilityWrite, capabilityRead)
	if err != nil {
		client.sendLastError(err)
		return
	}
	session.End(p.serveSession(session, caller, client, hello))
}

func (p *Protocol) serveSession(session *connection.Session, caller *connection.Caller, client *peer, hello *greeting) error {
	server, err := logIn(session, hello.settings)
	if err != nil {
		client.sendLastError(err)
		return err
	}
	defer server.Conn.Close()
	r := newRelay(session, caller, client, server)
	key := newCancelKey(session.Principal.Grant.ID, server.PID, hello.version)
	p.relays.Store(key, r)
	defer p.relays.Delete(key)

	welcome := []pgproto3.Message{&pgproto3.AuthenticationOk{}}
	for name, value := range server.ParameterStatuses {
		if err := r.progress.noteSetting(name, value); err != nil {
			client.sendLastError(err)
			return err
		}
		welcome = append(welcome, &pgproto3.ParameterStatus{Name: name, Value: value})
	}
	welcome = append(welcome, &pgproto3.BackendKeyData{ProcessID: key.process, SecretKey: []byte(key.secret)}, &pgproto3.ReadyForQuery{TxStatus: server.TxStatus})
	if err := client.send(welcome...); err != nil {
		return err
	}
	return r.run()
}

// LogIn logs in to the session's server, and returns its version.
func (*Protocol) LogIn(session *connection.Session) (string, error) {
	server, err := logIn(session, nil)
	if err != nil {
		return "", err
	}
	defer server.Conn.Close()
	server.Frontend.Send(&pgproto3.Terminate{})
	return "PostgreSQL " + server.ParameterStatuses["server_version"], server.Frontend.Flush()
}
