// Package mysqlproto stands between a MySQL or MariaDB client and its server. It logs in on each side by itself, and checks each command.
package mysqlproto

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/proto/connection"
	"github.com/keyvalet/keyvalet/internal/proto/sqltext"
)

// logInTimeout is how long a client may take to prove that it has the token. The server waits no longer itself.
const logInTimeout = 10 * time.Second

// Protocol implements connection.Protocol.
type Protocol struct{}

// Serve implements connection.Protocol.
//
// The server speaks first, and clients need its version and its connection's id. So the connection is admitted and dialled
// before the client proves anything. The broker logs in only after that proof.
func (Protocol) Serve(ctx context.Context, caller *connection.Caller) {
	client := newPeer(caller)
	session, err := caller.Open(ctx, "mysql/write", "mysql/read")
	if err != nil {
		tell(client, err)
		return
	}
	err = serve(ctx, caller, client, session)
	if connection.CanExplain(err) {
		tell(client, err)
	} else {
		err = nil // One side has closed its connection.
	}
	session.End(err)
}

// tell sends a client the reason why its connection ends.
func tell(client *peer, reason error) {
	_ = client.conn.SetWriteDeadline(time.Now().Add(time.Second))
	message := errorMessage(reason)
	// In the place of a greeting, an error has no SQL state.
	if client.sequence == 0 {
		message = append(message[:3], message[9:]...)
	}
	_ = client.write(message) // The client may be gone.
}

func serve(ctx context.Context, caller *connection.Caller, client *peer, session *connection.Session) error {
	s, err := greet(session, session.Dial)
	if err != nil {
		return err
	}
	defer s.close()
	stop := context.AfterFunc(session.Context(), func() {
		s.close()
		_ = caller.Close()
	})
	defer stop()

	impatience := time.AfterFunc(logInTimeout, func() { session.Cancel(context.DeadlineExceeded) })
	r, err := awaitToken(client, s.greeting, caller.Token)
	impatience.Stop()
	if err == nil {
		err = sqltext.CheckCollation(r.charset)
	}
	if err == nil && r.database != "" {
		err = checkDatabase(r.database, s.account.Database)
	}
	if err != nil {
		if connection.CanExplain(err) {
			err = caller.Refuse(ctx, err)
		}
		return err
	}
	if s.account.Database == "" {
		s.account.Database = r.database
	}
	accepted, err := s.logIn(r.flags, r.charset)
	if err != nil {
		return err
	}
	if err := client.write(accepted); err != nil {
		return err
	}
	return newRelay(client, s, session, accepted).run()
}

// awaitToken greets a client as its server did, and returns its response once it has proved that it has the token.
// The user's name in the response chooses nothing: the mysql client sends the name of the local account unless it is told another.
func awaitToken(client *peer, g greeting, token string) (r response, _ error) {
	g.flags = g.flags&(passedFlags|flagLongPassword|flagLongAuthData) | neededFlags&^flagLongPassword | flagWithDatabase
	g.nonce, g.plugin = []byte(rand.Text()[:nonceBytes]), g.usualPlugin()
	if err := client.write(g.encode()); err != nil {
		return r, err
	}
	message, err := client.read(maxLogInBytes, nil)
	if err != nil {
		return r, err
	}
	if r, err = parseResponse(message); err != nil {
		return r, fault.Invalid("the client's log-in cannot be read").Try("turn off TLS in the client; the broker itself uses TLS to the server")
	}
	// A client that prefers another plug-in may have sent no proof, or one for its own.
	if r.plugin != g.plugin {
		if _, known := prove(r.plugin, token, g.nonce); !known {
			r.plugin = g.plugin
		}
		if err := client.write(fmt.Appendf([]byte{eofMessage}, "%s\x00%s\x00", r.plugin, g.nonce)); err != nil {
			return r, err
		}
		if r.proof, err = client.read(maxLogInBytes, nil); errors.Is(err, errMalformed) {
			return r, connection.ErrWrongPassword // An empty message is the proof of an empty password.
		} else if err != nil {
			return r, err
		}
	}
	if want, _ := prove(r.plugin, token, g.nonce); subtle.ConstantTimeCompare(r.proof, want) != 1 {
		return r, connection.ErrWrongPassword
	}
	if r.plugin == sha2Plugin {
		return r, client.write([]byte{moreMessage, proofAccepted})
	}
	return r, nil
}

// checkDatabase refuses another database than the one in the credential's URL. A URL that names none allows any.
func checkDatabase(wanted, own string) error {
	if own == "" || wanted == own {
		return nil
	}
	return fault.Policy("the credential is for the database %q, and no other can be chosen", own).Try("store a credential for the other database")
}

// LogIn implements connection.Protocol.
func (Protocol) LogIn(session *connection.Session) (string, error) {
	s, err := open(session, session.Dial)
	if err != nil {
		return "", err
	}
	s.quit()
	found := "server " + strings.TrimPrefix(s.version, "5.5.5-")
	if !s.secure {
		found += ", without TLS"
	}
	return found, nil
}

// MakeReader implements connection.ReaderMaker.
func (Protocol) MakeReader(session *connection.Session, user, password string) ([]string, error) {
	s, err := open(session, session.Dial)
	if err != nil {
		return nil, err
	}
	defer s.quit()
	if s.account.Database == "" {
		return nil, fault.Invalid("the credential's URL names no database for the reader to read").Try("add /DATABASE to it")
	}
	// In a GRANT, _ and % in a database's name would match other databases too.
	database := strings.NewReplacer("`", "``", `\`, `\\`, "_", `\_`, "%", `\%`).Replace(s.account.Database)
	reader := "'" + user + "'@'%'"
	create := func(password string) string { return "CREATE USER " + reader + " IDENTIFIED BY '" + password + "'" }
	allow := "GRANT SELECT, SHOW VIEW ON `" + database + "`.* TO " + reader
	shown := []string{create(connection.ShownPassword), allow}
	// Both are admitted before either is sent, so that a refusal leaves no account behind.
	for _, statement := range shown {
		verb, _, _ := strings.Cut(statement, " ")
		if err := session.Admit(&connection.Statement{Verb: verb, Masked: statement, Writes: true}); err != nil {
			return nil, err
		}
	}
	if err := s.execute(create(password)); err != nil {
		return shown, err
	}
	if err := s.execute(allow); err != nil {
		// These statements are in no transaction, so the first one is undone by hand.
		return shown, errors.Join(err, s.execute("DROP USER "+reader))
	}
	return shown, nil
}
