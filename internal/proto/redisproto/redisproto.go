// Package redisproto stands between a Redis client and its server. It checks each command, and passes the replies on as they are, in RESP2 or RESP3.
package redisproto

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/proto/connection"
)

const bufferSize = 8 << 10

// Protocol implements connection.Protocol.
type Protocol struct{}

// Serve implements connection.Protocol.
func (Protocol) Serve(ctx context.Context, caller *connection.Caller) {
	fromClient := bufio.NewReaderSize(caller, bufferSize)
	first, err := awaitToken(ctx, caller, fromClient)
	if err != nil {
		tell(caller, err)
		return
	}
	session, err := caller.Open(ctx, "redis/write", "redis/read")
	if err != nil {
		tell(caller, err)
		return
	}
	err = errReset
	for errors.Is(err, errReset) {
		var server *server
		if server, err = logIn(session); err == nil {
			err = newRelay(caller, fromClient, session, server).run(first)
		}
		first = nil
	}
	if !connection.CanExplain(err) {
		err = nil // One side has closed its connection.
	}
	tell(caller, err)
	session.End(err)
}

// tell sends a client the reason why its connection ends, if there is one to tell.
func tell(client net.Conn, reason error) {
	if connection.CanExplain(reason) {
		_ = client.SetWriteDeadline(time.Now().Add(time.Second))
		_, _ = io.WriteString(client, errorReply(reason)) // The client may be gone.
	}
}

// errorReply words an error with the prefix that Redis gives to one of its kind.
func errorReply(err error) string {
	prefix := "-ERR "
	if fault.Is(err, fault.PolicyViolation) {
		prefix = "-NOPERM "
	} else if fault.Is(err, fault.TokenInvalid) {
		prefix = "-WRONGPASS "
	}
	return prefix + connection.Explain(err) + "\r\n"
}

// awaitToken answers commands until one shows the token, and returns that one, which is still to be answered.
func awaitToken(ctx context.Context, caller *connection.Caller, fromClient *bufio.Reader) ([]string, error) {
	for {
		words, err := readCommand(fromClient, bounds{words: 16, bytes: 16 << 10})
		if err != nil {
			return nil, err
		}
		password, _, given := takePassword(words)
		if given && caller.IsToken(password) {
			return words, nil
		}
		if given {
			return nil, caller.Refuse(ctx, connection.ErrWrongPassword)
		}
		if _, err := io.WriteString(caller, "-NOAUTH Authentication required. The password is the grant's token.\r\n"); err != nil {
			return nil, err
		}
	}
}

// takePassword returns the password in an AUTH or a HELLO, and a HELLO's other words. The user's name is passed over, since it chooses nothing.
func takePassword(words []string) (password string, rest []string, given bool) {
	switch upper(words[0]) {
	case "AUTH":
		return words[len(words)-1], nil, len(words) > 1
	case "HELLO":
		rest = slices.Clone(words[:min(len(words), 2)])
		for i := 2; i < len(words); i++ {
			// Only the name is passed on, so no arrangement of the words can carry an AUTH to the server.
			if option := upper(words[i]); option == "AUTH" && i+2 < len(words) {
				password, given = words[i+2], true
				i += 2
			} else if option == "SETNAME" && i+1 < len(words) {
				rest = append(rest, "SETNAME", words[i+1])
				i++
			}
		}
	}
	return password, rest, given
}

// server is a connection that is logged in.
type server struct {
	net.Conn
	from     *bufio.Reader
	to       *bufio.Writer
	database string
}

func logIn(session *connection.Session) (*server, error) {
	account, err := session.Account()
	if err != nil {
		return nil, err
	}
	conn, err := session.Dial()
	if err != nil {
		return nil, err
	}
	if account.Config != nil {
		conn = tls.Client(conn, account.Config)
	}
	s := &server{conn, bufio.NewReaderSize(conn, bufferSize), bufio.NewWriterSize(conn, bufferSize), cmp.Or(account.Database, account.Options.Get("db"), "0")}
	steps := [][]string{{"PING"}}
	if s.database != "0" {
		steps = [][]string{{"SELECT", s.database}}
	}
	// A server from before accounts takes only a password.
	if account.User != "" && account.User != "default" {
		steps = slices.Insert(steps, 0, []string{"AUTH", account.User, account.Password})
	} else if account.Password != "" {
		steps = slices.Insert(steps, 0, []string{"AUTH", account.Password})
	}
	for _, words := range steps {
		if err := s.ask(words); err != nil {
			_ = conn.Close() // The failure to log in is what matters.
			return nil, account.LogInFailed(err)
		}
	}
	return s, conn.SetDeadline(time.Time{})
}

// ask sends a command of the broker's own, whose reply is one line.
func (s *server) ask(words []string) error {
	if err := writeCommand(s.to, words...); err != nil {
		return err
	}
	line, err := readLine(s.from)
	// An account that may not PING has logged in all the same.
	if err != nil || strings.HasPrefix(string(line), "+") || words[0] == "PING" && strings.HasPrefix(string(line), "-NOPERM") {
		return err
	}
	// An error may quote the start of each of the command's words, and so a part of the password.
	said, _, _ := strings.Cut(strings.TrimPrefix(string(line), "-"), "with args")
	return errors.New(said)
}

// LogIn implements connection.Protocol.
func (Protocol) LogIn(session *connection.Session) (string, error) {
	s, err := logIn(session)
	if err != nil {
		return "", err
	}
	return "Redis, database " + s.database, s.Close()
}
