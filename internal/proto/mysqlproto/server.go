package mysqlproto

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha1" //nolint:gosec // the plug-in's padding is defined with it
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/dburl"
	"github.com/keyvalet/keyvalet/internal/proto/connection"
)

// server is the broker's connection to the database. The broker logs in by itself, because the connection must then have
// exactly the flags that the client chose, and MySQL's drivers choose their own.
type server struct {
	*peer
	greeting
	account *connection.Account
	secure  bool
	// tcp is the connection beneath any TLS.
	tcp net.Conn
}

// What caching_sha2_password says after a proof, and what asks for its public key.
const (
	proofAccepted  = 3
	passwordNeeded = 4
	keyRequest     = 2
)

// utf8mb4 is the character set of the broker's own connections.
const utf8mb4 = 45

// greet opens a connection and reads the server's greeting.
func greet(session *connection.Session, dial func() (net.Conn, error)) (*server, error) {
	account, err := session.Account()
	if err != nil {
		return nil, err
	}
	conn, err := dial()
	if err != nil {
		return nil, err
	}
	s := &server{peer: newPeer(conn), account: account, tcp: conn}
	message, err := s.read(maxLogInBytes, nil)
	if err == nil {
		s.greeting, err = parseGreeting(message)
	}
	if err != nil {
		s.close()
		return nil, account.LogInFailed(err)
	}
	return s, nil
}

func (s *server) close() { _ = s.tcp.Close() } // Nothing is left to send.

// logIn logs in with the client's flags and character set, and returns the server's OK message.
func (s *server) logIn(flags uint32, charset byte) ([]byte, error) {
	r := response{flags: flags&passedFlags&s.flags | neededFlags, charset: charset, user: s.account.User, database: s.account.Database}
	if r.database != "" {
		r.flags |= flagWithDatabase
	}
	accepted, err := s.respond(r)
	if err != nil {
		return nil, s.account.LogInFailed(err)
	}
	return accepted, s.tcp.SetDeadline(time.Time{})
}

func (s *server) respond(r response) ([]byte, error) {
	if s.account.Config != nil && s.flags&flagSSL != 0 {
		r.flags |= flagSSL
		if err := s.startTLS(r.head()); err != nil {
			return nil, err
		}
	} else if s.account.Mode >= dburl.Require {
		return nil, errors.New("the URL requires TLS, and the server does not offer it")
	}
	r.plugin = s.usualPlugin()
	r.proof, _ = prove(r.plugin, s.account.Password, s.nonce)
	answer := r.encode()
	// The longest log-in has a change of plug-in, a request for the password, the public key, and the OK.
	for range 5 {
		if answer != nil {
			if err := s.write(answer); err != nil {
				return nil, err
			}
		}
		message, err := s.read(maxLogInBytes, nil)
		if err != nil {
			return nil, err
		}
		if message[0] == okMessage {
			return message, nil
		}
		if answer, err = s.answer(message); err != nil {
			return nil, err
		}
	}
	return nil, errMalformed
}

// usualPlugin returns the greeting's plug-in if the broker has it. The server asks for another one if the account needs that.
func (g greeting) usualPlugin() string {
	if g.plugin == sha2Plugin {
		return sha2Plugin
	}
	return nativePlugin
}

func (s *server) startTLS(request []byte) error {
	if err := s.write(request); err != nil {
		return err
	}
	secured := tls.Client(s.tcp, s.account.Config)
	// The old peer is dropped with its buffer, so nothing that came in the clear is read as if it had come over TLS.
	sequence := s.sequence
	s.peer, s.secure = newPeer(secured), true
	s.sequence = sequence
	return secured.HandshakeContext(context.Background()) // The connection has the log-in's deadline.
}

// answer returns what to send for a message in the middle of a log-in, or nil for nothing.
func (s *server) answer(message []byte) ([]byte, error) {
	password := []byte(s.account.Password + "\x00")
	switch {
	case message[0] == errMessage:
		return nil, serverError(message)
	case message[0] == eofMessage:
		c := cursor{rest: message[1:]}
		plugin := c.text()
		s.nonce = c.bytes(nonceBytes)
		proof, known := prove(plugin, s.account.Password, s.nonce)
		if !known || c.short {
			return nil, fmt.Errorf("the account uses the plug-in %.60q, and only %s and %s are supported", plugin, sha2Plugin, nativePlugin)
		}
		return append([]byte{}, proof...), nil
	case bytes.Equal(message, []byte{moreMessage, proofAccepted}):
		return nil, nil
	case bytes.Equal(message, []byte{moreMessage, passwordNeeded}) && s.secure:
		return password, nil
	case bytes.Equal(message, []byte{moreMessage, passwordNeeded}):
		return []byte{keyRequest}, nil
	case message[0] == moreMessage:
		return encrypt(password, s.nonce, message[1:])
	}
	return nil, errMalformed
}

// encrypt hides the password from whoever only listens to a connection without TLS.
func encrypt(password, nonce, keyPEM []byte) ([]byte, error) {
	block, _ := pem.Decode(keyPEM)
	if block == nil {
		return nil, errMalformed
	}
	parsed, err := x509.ParsePKIXPublicKey(block.Bytes)
	key, isRSA := parsed.(*rsa.PublicKey)
	if err != nil || !isRSA {
		return nil, errMalformed
	}
	for i := range password {
		password[i] ^= nonce[i%len(nonce)]
	}
	return rsa.EncryptOAEP(sha1.New(), rand.Reader, key, password, nil) //nolint:gosec // as above
}

// open logs in for the broker's own statements.
func open(session *connection.Session, dial func() (net.Conn, error)) (*server, error) {
	s, err := greet(session, dial)
	if err != nil {
		return nil, err
	}
	if _, err := s.logIn(0, utf8mb4); err != nil {
		s.close()
		return nil, err
	}
	return s, s.tcp.SetDeadline(time.Now().Add(30 * time.Second))
}

// execute runs a statement of the broker's own, which yields no rows.
func (s *server) execute(statement string) error {
	s.sequence = 0
	if err := s.write(append([]byte{comQuery}, statement...)); err != nil {
		return err
	}
	message, err := s.read(maxLogInBytes, nil)
	if err == nil && message[0] == errMessage {
		return serverError(message)
	}
	return err
}

// quit ends a connection in the way that the server does not log as aborted.
func (s *server) quit() {
	s.sequence = 0
	_ = s.write([]byte{comQuit}) // The connection is closed in any case.
	s.close()
}
