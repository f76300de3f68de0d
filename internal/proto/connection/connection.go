// Package connection has what the protocols of databases and SSH share: a caller's connection, its way through the gate, and the way to the server.
//
// `keyvalet run` and `keyvalet connect` listen on loopback, and carry each connection to the broker inside a WebSocket that shows the token.
// A broker on the same machine is handed the connection itself.
// Any program on the caller's machine can reach such a listener, so a protocol must also make its client prove that it has the token.
package connection

import (
	"context"
	"crypto/subtle"
	"net"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/egress"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/gate"
	"github.com/keyvalet/keyvalet/internal/gate/share"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

// greetingTimeout is how long a client may take to prove that it has the token.
const greetingTimeout = 30 * time.Second

// Protocol speaks to one kind of server, and to its clients.
type Protocol interface {
	// Serve talks to one client until either side ends. It tells the client of any refusal, in the protocol's own form.
	Serve(ctx context.Context, caller *Caller)
	// LogIn logs in to the session's server and leaves again. It returns a few words on what it found, such as the server's version.
	LogIn(session *Session) (string, error)
}

// Broker serves the connections to databases and SSH hosts.
type Broker struct {
	*gate.Gate
	Egress    *egress.Client
	Protocols map[string]Protocol
}

// Caller is a client's connection, from before it has proved anything.
type Caller struct {
	net.Conn
	// Token is the password that the client must know.
	Token string
	// Credential is the one that the connection is for. It tells a protocol what to expect of the client; log in only with a Session's.
	Credential *vault.Credential

	watched   *watchedConn
	broker    *Broker
	principal gate.Principal
	// greeting counts the connection against the grant's share until it has a ticket, and impatience closes it if it never gets one.
	greeting   *share.Claim
	impatience *time.Timer
}

// Expect returns a caller for one of the principal's credentials, or the refusal, which is then on record. The caller must be served or abandoned.
func (b *Broker) Expect(ctx context.Context, principal gate.Principal, token, requestID, credential string) (*Caller, error) {
	c := &Caller{Token: token, broker: b, principal: principal, greeting: b.Claim(principal)}
	err := c.find(ctx, credential)
	if err != nil {
		c.Abandon()
		return nil, b.Refuse(ctx, principal, &gate.Action{RequestID: requestID, Door: door, Credential: credential, Verb: verbConnect}, err)
	}
	return c, nil
}

func (c *Caller) find(ctx context.Context, id string) (err error) {
	if err := c.greeting.Take(share.Amount{Connections: 1}); err != nil {
		return err
	}
	g := c.principal.Grant
	if c.Credential, err = c.broker.Vault.Get(ctx, g.Owner, id); err != nil {
		return err
	}
	for _, p := range g.Permits {
		if c.broker.Protocols[c.Credential.Protocol()] != nil && g.Allows(p.Capability, c.Credential.Provider, id) {
			return nil
		}
	}
	return fault.Policy("the token does not grant a database or an SSH host with the credential %q", id).Try("get one with: keyvalet connect -c %s", id)
}

// Abandon gives up a caller whose connection never came.
func (c *Caller) Abandon() { c.greeting.Release() }

// Serve runs the credential's protocol on the client's connection, and closes that.
func (c *Caller) Serve(ctx context.Context, conn net.Conn) {
	defer c.Abandon()
	defer conn.Close()
	c.watched = newWatchedConn(conn)
	c.Conn = c.watched
	c.impatience = time.AfterFunc(greetingTimeout, func() { _ = conn.Close() })
	defer c.impatience.Stop()
	c.broker.Protocols[c.Credential.Protocol()].Serve(ctx, c)
}

// GrantID identifies the caller's grant.
func (c *Caller) GrantID() string { return c.principal.Grant.ID }

// IsToken reports whether a client's password is the token.
func (c *Caller) IsToken(password string) bool {
	return subtle.ConstantTimeCompare([]byte(password), []byte(c.Token)) == 1
}

// ErrWrongPassword is the refusal of a client that does not have the token.
var ErrWrongPassword = fault.New(fault.TokenInvalid, "the password is not the grant's token").Try("use the URL or the variables that `keyvalet run` or `keyvalet connect` gave")

// Refuse records that a client was turned away before it had a session, and returns the error to tell it.
func (c *Caller) Refuse(ctx context.Context, reason error) error {
	return c.broker.Refuse(ctx, c.principal, c.action(&Statement{Verb: verbConnect}), reason)
}

// Open admits the connection of a client that has proved itself. It takes the first of the capabilities that the grant has.
// Rules and approvals do not apply to the connection, but to each statement on it. The session must be ended.
func (c *Caller) Open(ctx context.Context, capabilities ...string) (*Session, error) {
	if c.impatience != nil {
		c.impatience.Stop()
	}
	c.greeting.Release()
	statement := &Statement{Verb: verbConnect}
	action := c.action(statement)
	action.OnlyOpens, action.Request = true, &request{content{statement, c}, capabilities}
	return c.admit(ctx, c.principal, action)
}

func (c *Caller) admit(ctx context.Context, principal gate.Principal, action *gate.Action) (*Session, error) {
	ticket, err := c.broker.Admit(ctx, principal, action)
	if err != nil {
		return nil, err
	}
	return &Session{Ticket: ticket, caller: c, id: action.RequestID}, nil
}

const (
	door        = "connection"
	verbConnect = "CONNECT"
)

func (c *Caller) action(s *Statement) *gate.Action {
	return &gate.Action{
		RequestID: c.broker.Log.NewRequestID(), Door: door, Protocol: c.Credential.Protocol(), Credential: c.Credential.ID,
		Verb: s.Verb, Statement: s.Masked, MayIdle: true,
	}
}
