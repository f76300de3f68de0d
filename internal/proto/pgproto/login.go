package pgproto

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"maps"
	"net"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/keyvalet/keyvalet/internal/base/dburl"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/gate/share"
	"github.com/keyvalet/keyvalet/internal/proto/connection"
)

// This file has the broker's log-in at the server.

// blankConfig is needed because pgconn accepts only a configuration that it has parsed itself, filling the gaps from the environment
// and the home folder. This one leaves no gap. Its host and account are never used.
var blankConfig = sync.OnceValues(func() (*pgconn.Config, error) {
	return pgconn.ParseConfig(`host=server port=5432 user=none password=none dbname=none passfile='' connect_timeout=0 target_session_attrs=any
		sslmode=disable sslrootcert='' sslcert='' sslkey='' sslcertmode=allow sslnegotiation=postgres channel_binding=prefer require_auth=''
		min_protocol_version=3.0 max_protocol_version=3.0`)
})

// connect logs in with the session's account and a client's settings. The connection still has the deadline for logging in.
func connect(session *connection.Session, settings map[string]string, onNotice pgconn.NoticeHandler) (*pgconn.PgConn, error) {
	account, err := session.Account()
	if err != nil {
		return nil, err
	}
	stored, err := session.Credential.Database(capabilityWrite)
	if err != nil {
		return nil, err
	}
	blank, err := blankConfig()
	if err != nil {
		return nil, account.LogInFailed(errors.New("the broker's own PGSERVICE names a service that cannot be read"))
	}
	config := blank.Copy()
	config.User, config.Password, config.Database = account.User, account.Password, cmp.Or(stored.Database, stored.User)
	config.ChannelBinding = cmp.Or(account.Options.Get("channel_binding"), account.Options.Get("channelBinding"), "prefer")
	config.RequireAuth = account.Options.Get("require_auth")
	config.MaxProtocolMessageBodyLen, config.OnNotice = share.FreeBytes, onNotice
	config.RuntimeParams = map[string]string{}
	maps.Copy(config.RuntimeParams, settings)
	if options := account.Options.Get("options"); options != "" {
		config.RuntimeParams["options"] = options
	}
	conn, err := dial(session.Context(), session.Dial, account)
	if err != nil {
		return nil, err
	}
	config.LookupFunc = func(_ context.Context, host string) ([]string, error) { return []string{host}, nil }
	config.DialFunc = func(context.Context, string, string) (net.Conn, error) { return conn, nil }
	server, err := pgconn.ConnectConfig(session.Context(), config)
	if err != nil {
		_ = conn.Close()
		return nil, account.LogInFailed(innerCause(err))
	}
	return server, nil
}

// innerCause removes pgconn's two outer errors, which name the host of blankConfig.
func innerCause(err error) error {
	if said, ok := errors.AsType[*pgconn.PgError](err); ok {
		return said
	}
	for range 2 {
		err = cmp.Or(errors.Unwrap(err), err)
		if joined, ok := err.(interface{ Unwrap() []error }); ok {
			err = joined.Unwrap()[0]
		}
	}
	return err
}

// logIn returns a connection on which the server awaits the first query.
func logIn(session *connection.Session, settings map[string]string) (*pgconn.HijackedConn, error) {
	server, err := connect(session, settings, nil)
	if err != nil {
		return nil, err
	}
	conn := server.Conn()
	// pgconn may have read ahead, and what it has read would be lost.
	if err := server.SyncConn(session.Context()); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	if err := conn.SetDeadline(time.Time{}); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return server.Hijack()
}

// dial opens a connection to the server, with TLS as the account's URL asks.
func dial(ctx context.Context, open func() (net.Conn, error), account *connection.Account) (net.Conn, error) {
	conn, err := open()
	if err != nil || account.Config == nil {
		return conn, err
	}
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	secured, err := startTLS(ctx, conn, account)
	if err != nil {
		_ = conn.Close()
		return nil, account.LogInFailed(err)
	}
	return secured, nil
}

func startTLS(ctx context.Context, conn net.Conn, account *connection.Account) (net.Conn, error) {
	if err := writeOpening(conn, &pgproto3.SSLRequest{}); err != nil {
		return nil, err
	}
	// Exactly one byte is read, so that nothing which came before the handshake can be taken for an answer from within it.
	var answer [1]byte
	if _, err := io.ReadFull(conn, answer[:]); err != nil {
		return nil, err
	}
	switch {
	case answer[0] == 'S':
		config := account.Config.Clone()
		config.NextProtos = []string{"postgresql"}
		secured := tls.Client(conn, config)
		return secured, secured.HandshakeContext(ctx)
	case answer[0] != 'N':
		return nil, fault.Invalid("the server does not answer as PostgreSQL does")
	case account.Mode > dburl.Prefer:
		return nil, fault.Invalid("the server has no TLS, and the URL demands it")
	}
	return conn, nil
}

func writeOpening(conn net.Conn, message pgproto3.FrontendMessage) error {
	packet, err := message.Encode(nil)
	if err != nil {
		return err
	}
	_, err = conn.Write(packet)
	return err
}
