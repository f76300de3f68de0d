package connection

import (
	"context"
	"crypto/tls"
	"net"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/dburl"
	"github.com/keyvalet/keyvalet/internal/base/egress"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/gate"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

// Session is a connection, or a part of one, that the gate has admitted. Its Context ends when its grant does.
type Session struct {
	*gate.Ticket
	caller *Caller
	// id is the request id of the session's own line in the audit log.
	id string
}

// Admit decides on a statement, and returns once it is on record. Nothing of the statement may be sent before that.
// After a refusal the session can go on, unless its Context has ended.
func (s *Session) Admit(statement *Statement) error { return s.AdmitUntil(s.Context(), statement) }

// AdmitUntil is Admit for a protocol whose clients can cancel a statement that awaits approval. ctx is derived from the session's Context.
func (s *Session) AdmitUntil(ctx context.Context, statement *Statement) error {
	action := s.caller.action(statement)
	action.Connection = s.id
	if err := s.AdmitStatement(ctx, action, awaited{content{statement, s.caller}, s}); err != nil {
		return &Refusal{fault.From(err), action.RequestID}
	}
	return nil
}

// awaited is a statement that is withdrawn if its client leaves while it awaits approval. Otherwise a late approval would run it for nobody.
type awaited struct {
	content
	session *Session
}

func (a awaited) Show(t *gate.Ticket) (*grant.HeldCall, error) {
	// SSH's connection is read all the time, by a goroutine of its own.
	if a.session.Credential.IsDatabase() {
		a.session.WatchClient()
	}
	return a.content.Show(t)
}

// WatchClient ends the session if the client leaves before the protocol next reads from it. Only the goroutine that reads may call it.
func (s *Session) WatchClient() {
	s.caller.watched.watch(func() { s.Cancel(context.Canceled) })
}

// Begin admits something that runs for a time under a capability of its own, such as a command on an SSH connection. It must be ended.
func (s *Session) Begin(statement *Statement, capabilities ...string) (*Session, error) {
	principal, err := s.Current()
	if err != nil {
		return nil, err
	}
	action := s.caller.action(statement)
	action.Connection, action.Request = s.id, &request{content{statement, s.caller}, capabilities}
	part, err := s.caller.admit(s.Context(), principal, action)
	if err != nil {
		return nil, &Refusal{fault.From(err), action.RequestID}
	}
	return part, nil
}

// End records how the session ended. cause is nil for an orderly end.
func (s *Session) End(cause error) {
	if ended, isOwn := context.Cause(s.Context()).(*fault.Error); isOwn { //nolint:errorlint // the gate cancels with the refusal itself
		cause = ended
	}
	s.Settle(gate.Result{Err: cause})
}

// Dial opens a connection to the session's server, with a deadline for logging in that the protocol must then clear.
func (s *Session) Dial() (net.Conn, error) { return s.dial(s.Context()) }

// DialAfterEnd is Dial for a session that has ended, and whose running statement must be stopped through a second connection.
func (s *Session) DialAfterEnd() (net.Conn, error) { return s.dial(context.WithoutCancel(s.Context())) }

func (s *Session) dial(ctx context.Context) (net.Conn, error) {
	out := s.caller.broker.Egress
	conn, err := out.DialServer(ctx, egress.Origin{Scheme: s.Credential.Protocol(), Host: s.Host})
	if err != nil {
		return nil, err
	}
	return conn, conn.SetDeadline(time.Now().Add(2 * out.ConnectTimeout()))
}

// Account is what a database's session logs in with.
type Account struct {
	*dburl.URL
	Mode dburl.TLSMode
	// Config is nil if the connection has no TLS.
	Config *tls.Config
}

// Account returns the reader for a capability that needs it, and otherwise the stored account.
func (s *Session) Account() (*Account, error) {
	u, err := s.Credential.Database(s.Capability.ID)
	if err != nil {
		return nil, err
	}
	settings, err := u.TLS()
	if err != nil {
		return nil, err
	}
	config, err := settings.Config(u.Host, s.caller.broker.Egress.Roots())
	return &Account{u, settings.Mode, config}, err
}

// LogInFailed words a failure to log in. The server's or a library's own message is kept, without the password.
func (a *Account) LogInFailed(cause error) error {
	said := cause.Error()
	if a.Password != "" {
		said = strings.ReplaceAll(said, a.Password, "[REDACTED]")
	}
	return fault.New(fault.UpstreamUnreachable, "logging in to %s failed: %s", a.Host, fault.Clip(said, 400)).
		Try("the credential's owner checks its URL, with `keyvalet credential test`")
}

// Refusal is the gate's refusal of a statement.
type Refusal struct {
	Fault *fault.Error
	// RequestID lets `keyvalet why` find the statement.
	RequestID string
}

func (r *Refusal) Error() string { return r.Fault.Error() }
func (r *Refusal) Unwrap() error { return r.Fault }
