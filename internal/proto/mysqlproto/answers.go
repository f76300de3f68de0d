package mysqlproto

import (
	"io"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// This file follows the server's answers far enough to know where each ends. Rows stream through, whatever their size.

// The flags of the status at the end of an answer.
const (
	moreResults        = 1 << 3
	cursorExists       = 1 << 6
	noBackslashEscapes = 1 << 9

	// cursorKinds are the flags with which an execution asks for a cursor.
	cursorKinds = 0b111
)

// start is the beginning of a message, which is enough to tell its kind and read its status.
type start struct {
	bytes  [24]byte
	length int
}

func (s *start) head() []byte { return s.bytes[:min(s.length, len(s.bytes))] }

// isEOF tells the end of a list from a row that begins with the same byte, which is a far longer one.
func (s *start) isEOF() bool { return s.bytes[0] == eofMessage && s.length < 9 }

// statusOf returns the status in an OK or EOF message.
func statusOf(message []byte) uint16 {
	c := cursor{rest: message[1:]}
	if message[0] == eofMessage {
		c.bytes(2) // warnings
	} else {
		c.skipNumber() // rows
		c.skipNumber() // last id
	}
	return uint16(c.number(2))
}

// passMessage relays one message to the client.
func (r *relay) passMessage() (s start, _ error) {
	from := r.server.from
	for first, length := true, fullPacket; length == fullPacket; first = false {
		// The client gets what there is before the broker waits for more.
		if from.Buffered() == 0 {
			if err := r.client.to.Flush(); err != nil {
				return s, err
			}
		}
		var err error
		if length, err = r.server.readHeader(); err != nil {
			return s, err
		}
		if first {
			head, err := from.Peek(min(length, len(s.bytes)))
			if err != nil || length == 0 {
				return s, errMalformed
			}
			copy(s.bytes[:], head)
			s.length = length
		}
		r.client.writeHeader(length)
		if _, err := io.CopyN(r.client.to, from, int64(length)); err != nil {
			return s, err
		}
	}
	return s, nil
}

func (r *relay) flushed(err error) error {
	if err != nil {
		return err
	}
	return r.client.to.Flush()
}

// passUntilEnd relays a list of columns or rows. It reports whether an error ended it.
func (r *relay) passUntilEnd() (failed bool, _ error) {
	for {
		s, err := r.passMessage()
		if err != nil || s.bytes[0] == errMessage {
			return true, err
		}
		if s.isEOF() {
			r.status = statusOf(s.head())
			return false, nil
		}
	}
}

// passResults relays the answer to a query or an execution, which may have several results.
func (r *relay) passResults(wantsCursor bool) error {
	for {
		s, err := r.passMessage()
		switch {
		case err != nil || s.bytes[0] == errMessage:
			return err
		case s.bytes[0] == fileRequest:
			return fault.Policy("the server asked for a local file, which was not offered").Try("send the rows with INSERT")
		case s.bytes[0] == okMessage:
			r.status = statusOf(s.head())
		default:
			// The columns come first, and then the rows, unless those wait behind a cursor.
			failed, err := r.passUntilEnd()
			if !failed && (!wantsCursor || r.status&cursorExists == 0) {
				failed, err = r.passUntilEnd()
			}
			if failed {
				return err
			}
		}
		if r.status&moreResults == 0 {
			return nil
		}
	}
}

// passPrepared relays the answer to preparing a statement: its id, then its parameters and its columns, if it has any.
func (r *relay) passPrepared(text string) error {
	s, err := r.passMessage()
	if err != nil || s.bytes[0] == errMessage {
		return r.flushed(err)
	}
	c := cursor{rest: s.head()[1:]}
	id, columns, parameters := uint32(c.number(4)), c.number(2), c.number(2)
	if err := r.remember(id, text); err != nil {
		return err
	}
	for _, count := range []uint64{parameters, columns} {
		if count == 0 {
			continue
		}
		if _, err := r.passUntilEnd(); err != nil {
			return err
		}
	}
	return r.flushed(nil)
}
