package mysqlproto

import (
	"fmt"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/gate/share"
	"github.com/keyvalet/keyvalet/internal/proto/connection"
	"github.com/keyvalet/keyvalet/internal/proto/sqltext"
)

// The commands that are passed on. All others, among them those that change the user or begin replication, are refused.
const (
	comQuit            = 0x01
	comInitDB          = 0x02
	comQuery           = 0x03
	comFieldList       = 0x04
	comStatistics      = 0x09
	comPing            = 0x0e
	comPrepare         = 0x16
	comExecute         = 0x17
	comSendLongData    = 0x18
	comCloseStatement  = 0x19
	comResetStatement  = 0x1a
	comSetOption       = 0x1b
	comFetch           = 0x1c
	comResetConnection = 0x1f
)

// preparedOverhead is what remembering a prepared statement costs besides its text.
const preparedOverhead = 128

// relay carries one command at a time to the server, and its whole answer back. So a refusal always stands in its right place,
// and the id of a prepared statement is never taken from another command's answer.
type relay struct {
	client  *peer
	server  *server
	session *connection.Session
	// status has the flags of the server's latest answer.
	status uint16
	// prepared has the text of each prepared statement, by its id.
	prepared map[uint32]string
}

func newRelay(client *peer, s *server, session *connection.Session, accepted []byte) *relay {
	return &relay{client: client, server: s, session: session, status: statusOf(accepted), prepared: map[uint32]string{}}
}

func (r *relay) run() error {
	for {
		var taken int64
		command, err := r.client.read(maxCommandBytes, func(bytes int) error {
			if bytes <= share.FreeBytes {
				return nil
			}
			// The message grows by copying, and its text is a copy too.
			taken += 3 * int64(bytes)
			return r.session.Share.Take(share.Amount{Memory: 3 * int64(bytes)})
		})
		if err != nil {
			return err
		}
		if command[0] == comQuit {
			r.server.quit()
			return nil
		}
		if refusal := r.admit(command); refusal != nil {
			err = r.client.write(errorMessage(refusal))
		} else {
			err = r.pass(command)
		}
		if err != nil {
			return err
		}
		r.session.Share.GiveBack(share.Amount{Memory: taken})
	}
}

func statementID(command []byte) uint32 { return uint32((&cursor{rest: command[1:]}).number(4)) }

// admit returns the refusal of a command, or nil. Preparing a statement does nothing yet, so it is each execution that passes the gate.
func (r *relay) admit(command []byte) error {
	switch command[0] {
	case comQuery:
		return r.admitText(string(command[1:]))
	case comExecute:
		text, known := r.prepared[statementID(command)]
		if !known {
			return fault.Invalid("no statement with that id is prepared").Try("prepare it first")
		}
		return r.admitText(text)
	case comInitDB:
		return r.session.Admit(&connection.Statement{Verb: "USE", Masked: "USE ?", Problem: checkDatabase(string(command[1:]), r.server.account.Database)})
	case comFieldList:
		return r.admitText("SHOW COLUMNS FROM `" + strings.ReplaceAll((&cursor{rest: command[1:]}).text(), "`", "``") + "`")
	case comStatistics, comPing, comPrepare, comSendLongData, comCloseStatement, comResetStatement, comSetOption, comFetch, comResetConnection:
		return nil
	}
	verb := fmt.Sprintf("COMMAND-%d", command[0])
	problem := fault.Policy("no grant has this command of MySQL's protocol, which may change the user or begin replication").Try("send SQL statements; to change the user, connect again")
	return r.session.Admit(&connection.Statement{Verb: verb, Masked: verb, Writes: true, Problem: problem})
}

func (r *relay) admitText(text string) error {
	dialect := sqltext.Dialect{MySQL: true, Backslashes: r.status&noBackslashEscapes == 0}
	for statement := range sqltext.Statements(text, dialect) {
		if statement.Verb == "USE" && statement.Problem == nil {
			name := strings.TrimSpace(statement.Masked[len("USE"):])
			statement.Problem = checkDatabase(strings.Trim(name, "`"), r.server.account.Database)
		}
		if err := r.session.Admit(statement); err != nil {
			return err
		}
	}
	return nil
}

// pass sends a command that was admitted, and relays its answer.
func (r *relay) pass(command []byte) error {
	r.server.sequence = 0
	if err := r.server.write(command); err != nil {
		return err
	}
	switch command[0] {
	case comQuery, comExecute:
		wantsCursor := command[0] == comExecute && len(command) > 5 && command[5]&cursorKinds != 0
		return r.stoppable(func() error { return r.passResults(wantsCursor) })
	case comPrepare:
		return r.passPrepared(string(command[1:]))
	case comFieldList, comFetch:
		_, err := r.passUntilEnd()
		return r.flushed(err)
	case comCloseStatement:
		r.forget(statementID(command))
		return nil
	case comSendLongData:
		return nil
	case comResetConnection:
		for id := range r.prepared {
			r.forget(id)
		}
	}
	s, err := r.passMessage()
	// A reset also restores sql_mode, which decides how the server reads a string.
	if err == nil && command[0] == comResetConnection && s.bytes[0] == okMessage {
		r.status = statusOf(s.head())
	}
	return r.flushed(err)
}

// stoppable relays a statement's answer. If the grant ends or the client leaves meanwhile, it stops the statement,
// which the server would otherwise run to its end.
func (r *relay) stoppable(relayAnswer func() error) error {
	r.session.WatchClient()
	err := r.flushed(relayAnswer())
	if err != nil && r.session.Context().Err() != nil {
		// If this fails, the server still ends the statement when it next writes to the closed connection.
		if other, openErr := open(r.session, r.session.DialAfterEnd); openErr == nil {
			_ = other.execute(fmt.Sprint("KILL ", r.server.connectionID))
			other.quit()
		}
	}
	return err
}

func (r *relay) remember(id uint32, text string) error {
	r.forget(id)
	if err := r.session.Share.Take(share.Amount{Memory: int64(len(text) + preparedOverhead)}); err != nil {
		return err
	}
	r.prepared[id] = text
	return nil
}

func (r *relay) forget(id uint32) {
	if text, known := r.prepared[id]; known {
		r.session.Share.GiveBack(share.Amount{Memory: int64(len(text) + preparedOverhead)})
		delete(r.prepared, id)
	}
}
