package pgproto

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/proto/connection"
)

const (
	// bufferBytes is the size of each of a connection's four buffers. A longer message passes through in pieces.
	bufferBytes = 4 << 10
	// maxMessageBytes is PostgreSQL's own limit.
	maxMessageBytes = 1 << 30
	headerBytes     = 5
)

// peer is the client's or the server's side of a connection.
type peer struct {
	intake intake
	in     *bufio.Reader
	out    *bufio.Writer
}

// intake is what a peer reads from. Reading may block, so it first sends whatever the other end may be waiting for.
type intake struct {
	io.Reader
	waiting *bufio.Writer
}

func (i *intake) Read(p []byte) (int, error) {
	if err := i.waiting.Flush(); err != nil {
		return 0, err
	}
	return i.Reader.Read(p)
}

func newPeer(conn io.ReadWriter) *peer {
	p := &peer{out: bufio.NewWriterSize(conn, bufferBytes)}
	p.intake = intake{conn, p.out}
	p.in = bufio.NewReaderSize(&p.intake, bufferBytes)
	return p
}

// header is the start of a message: its type, and the length of its body.
type header struct {
	kind   byte
	length int
}

func malformed(what string) error {
	return fault.Invalid("%s does not follow PostgreSQL's protocol", what).Try("connect with a PostgreSQL client, with sslmode=disable")
}

func (p *peer) readHeader() (header, error) {
	raw, err := p.in.Peek(headerBytes)
	if err != nil {
		return header{}, err
	}
	kind, length := raw[0], binary.BigEndian.Uint32(raw[1:])
	if length < 4 || length > maxMessageBytes {
		return header{}, malformed("a message's length")
	}
	_, err = p.in.Discard(headerBytes)
	return header{kind, int(length) - 4}, err
}

// peekBody returns as much of a message's body as fits the buffer, and leaves it unread.
func (p *peer) peekBody(h header) ([]byte, error) { return p.in.Peek(min(h.length, bufferBytes)) }

func (p *peer) skipBody(h header) error {
	_, err := p.in.Discard(h.length)
	return err
}

func (p *peer) writeHeader(h header) error {
	_, err := p.out.Write(binary.BigEndian.AppendUint32(append(p.out.AvailableBuffer(), h.kind), uint32(h.length+4)))
	return err
}

// pass copies a message, of which only the header has been read, to the other peer.
func (p *peer) pass(h header, to *peer) error {
	if err := to.writeHeader(h); err != nil {
		return err
	}
	for left := h.length; left > 0; {
		piece, err := p.in.Peek(min(left, max(p.in.Buffered(), 1)))
		if err != nil {
			return err
		}
		if _, err := to.out.Write(piece); err != nil {
			return err
		}
		left -= len(piece)
		_, _ = p.in.Discard(len(piece)) // These bytes are in the buffer.
	}
	return nil
}

// send writes messages of the broker's own into the buffer.
func (p *peer) send(messages ...pgproto3.Message) error {
	for _, message := range messages {
		encoded, err := message.Encode(p.out.AvailableBuffer())
		if err != nil {
			return err
		}
		if _, err := p.out.Write(encoded); err != nil {
			return err
		}
	}
	return nil
}

// sendLastError tells a client why its connection ends. The client may have left already, so a failure is not reported.
func (p *peer) sendLastError(reason error) {
	if p.send(errorResponse("FATAL", reason)) == nil {
		_ = p.out.Flush()
	}
}

// stateError gives a refusal the SQLSTATE by which drivers know the same error from a server.
type stateError struct {
	error
	state string
}

func (e stateError) Unwrap() error { return e.error }

// errorResponse words an error in the protocol's own form.
func errorResponse(severity string, reason error) *pgproto3.ErrorResponse {
	f := fault.From(reason)
	response := &pgproto3.ErrorResponse{
		Severity: severity, SeverityUnlocalized: severity, Code: "42501", // insufficient_privilege
		Message: "keyvalet: " + fault.Printable(f.Message), Hint: fault.Printable(f.Hint),
	}
	if refusal, ok := errors.AsType[*connection.Refusal](reason); ok {
		response.Detail = "For more, run: keyvalet why " + refusal.RequestID
	}
	if own, ok := errors.AsType[stateError](reason); ok {
		response.Code = own.state
	} else if f.Code == fault.TokenInvalid {
		response.Code = "28P01" // invalid_password
	} else if f.Code == fault.UpstreamUnreachable {
		response.Code = "08006" // connection_failure
	}
	return response
}
