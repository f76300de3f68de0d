package redisproto

import (
	"bufio"
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"strconv"

	"github.com/keyvalet/keyvalet/internal/gate/share"
	"github.com/keyvalet/keyvalet/internal/proto/connection"
)

const (
	maxWords        = 1 << 20
	maxCommandBytes = 64 << 20
	// maxOwnReplies bounds the broker's own replies that wait for their turn. Past it, the client is not read until some are sent.
	maxOwnReplies = 64
)

// errReset ends a relay after a RESET. At the server that command would switch to the default account, so the broker logs in afresh instead.
var errReset = errors.New("the client has sent RESET")

// relay carries one client's commands to the server, and the replies back.
//
// A reply of the broker's own, such as a refusal, must come in its right place among the server's. So the server is sent a command that it
// does not know, and its error about that command is replaced. The server then also discards a transaction that had a refused command.
type relay struct {
	caller     *connection.Caller
	fromClient *bufio.Reader
	session    *connection.Session
	server     *server
	// unknown is the name of that command. The client never learns it, so no data of the client's can be taken for that error.
	unknown    string
	ownReplies chan string
}

func newRelay(caller *connection.Caller, fromClient *bufio.Reader, session *connection.Session, s *server) *relay {
	return &relay{caller, fromClient, session, s, "KEYVALET-" + rand.Text(), make(chan string, maxOwnReplies)}
}

// run relays until either side ends. first is a command that was read already, or nil.
func (r *relay) run(first []string) error {
	defer r.server.Close()
	stop := context.AfterFunc(r.session.Context(), func() {
		_ = r.server.Close()
		_ = r.caller.Close()
	})
	defer stop()
	replied := make(chan error, 1)
	go func() {
		err := r.passReplies()
		if !errors.Is(err, errReset) {
			r.session.Cancel(context.Canceled)
		}
		replied <- err
	}()
	err := r.passCommands(first)
	if errors.Is(err, errReset) {
		return <-replied
	}
	return err
}

func (r *relay) passCommands(words []string) (err error) {
	// A command's memory counts against the grant's share from where it passes the size that is free.
	var size, taken int64
	limit := bounds{words: maxWords, bytes: maxCommandBytes, take: func(bytes int) error {
		if size += int64(bytes); size <= share.FreeBytes {
			return nil
		}
		taken += int64(bytes)
		return r.session.Share.Take(share.Amount{Memory: int64(bytes)})
	}}
	for ; ; words = nil {
		if words == nil {
			if words, err = readCommand(r.fromClient, limit); err != nil {
				return err
			}
		}
		if err := r.passCommand(words); err != nil {
			return err
		}
		r.session.Share.GiveBack(share.Amount{Memory: taken})
		size, taken = 0, 0
	}
}

const resetReply = "+RESET\r\n"

func (r *relay) passCommand(words []string) error {
	password, hello, hasPassword := takePassword(words)
	switch name := upper(words[0]); {
	case (hasPassword || name == "AUTH") && !r.caller.IsToken(password):
		return r.reply(errorReply(r.caller.Refuse(r.session.Context(), connection.ErrWrongPassword)))
	case name == "AUTH":
		return r.reply("+OK\r\n")
	case name == "HELLO":
		return writeCommand(r.server.to, hello...)
	case name == "RESET":
		if err := r.reply(resetReply); err != nil {
			return err
		}
		return errReset
	}
	if err := r.session.Admit(statementOf(words, r.session.Capability.ID == "redis/write", r.server.database)); err != nil {
		return r.reply(errorReply(err))
	}
	return writeCommand(r.server.to, words...)
}

// reply sends the client a reply of the broker's own, after those of all its earlier commands.
func (r *relay) reply(text string) error {
	select {
	case r.ownReplies <- text:
		return writeCommand(r.server.to, r.unknown)
	case <-r.session.Context().Done():
		return context.Cause(r.session.Context())
	}
}

// passReplies needs no more of RESP than its lines, and the lengths of the strings between them.
func (r *relay) passReplies() error {
	from, to := r.server.from, bufio.NewWriterSize(r.caller, bufferSize)
	unknown := []byte(r.unknown)
	// A bufio.Writer keeps its first error, which Flush returns.
	for atLineStart := true; ; {
		if from.Buffered() == 0 {
			if err := to.Flush(); err != nil {
				return err
			}
		}
		line, err := from.ReadSlice('\n')
		if err != nil && !errors.Is(err, bufio.ErrBufferFull) {
			return err
		}
		whole := atLineStart && err == nil
		atLineStart = err == nil
		if whole && line[0] == '-' && len(r.ownReplies) > 0 && bytes.Contains(bytes.ToUpper(line), unknown) {
			own := <-r.ownReplies
			_, _ = to.WriteString(own)
			if own == resetReply {
				return errors.Join(errReset, to.Flush())
			}
			continue
		}
		_, _ = to.Write(line)
		if whole && bytes.IndexByte([]byte("$=!"), line[0]) >= 0 {
			// A string that is null has the length -1, and no bytes follow it.
			if size, err := strconv.ParseUint(string(bytes.TrimSpace(line[1:])), 10, 31); err == nil {
				if err := copyBytes(to, from, int(size)+2); err != nil {
					return err
				}
			}
		}
	}
}
