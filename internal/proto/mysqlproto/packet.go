package mysqlproto

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/proto/connection"
)

const (
	// fullPacket is the length of a packet whose message goes on in the next one.
	fullPacket = 1<<24 - 1
	// maxLogInBytes bounds each message of a log-in, and maxCommandBytes each command.
	maxLogInBytes   = 32 << 10
	maxCommandBytes = 64 << 20
	bufferSize      = 8 << 10
)

// The first bytes of the server's messages.
const (
	okMessage   = 0x00
	moreMessage = 0x01
	fileRequest = 0xfb
	eofMessage  = 0xfe // During a log-in it asks for another plug-in.
	errMessage  = 0xff
)

var errMalformed = errors.New("a message is not valid in MySQL's protocol")

// peer is the connection to a client or to a server. Each message has the next number of its exchange.
type peer struct {
	conn     net.Conn
	from     *bufio.Reader
	to       *bufio.Writer
	sequence byte
}

func newPeer(conn net.Conn) *peer {
	return &peer{conn: conn, from: bufio.NewReaderSize(conn, bufferSize), to: bufio.NewWriterSize(conn, bufferSize)}
}

// readHeader returns the length of the next packet.
func (p *peer) readHeader() (int, error) {
	var header [4]byte
	if _, err := io.ReadFull(p.from, header[:]); err != nil {
		return 0, err
	}
	// A server that closes a connection says why in a packet with a number of its own, so only its length is relied on.
	p.sequence = header[3] + 1
	return int(binary.LittleEndian.Uint32(header[:]) & fullPacket), nil
}

func (p *peer) writeHeader(length int) {
	_, _ = p.to.Write([]byte{byte(length), byte(length >> 8), byte(length >> 16), p.sequence}) // A bufio.Writer keeps its first error, which Flush returns.
	p.sequence++
}

// read returns a whole message that is not empty. take, unless it is nil, is told of each packet's size before the packet is read.
func (p *peer) read(limit int, take func(bytes int) error) (message []byte, _ error) {
	for length := fullPacket; length == fullPacket; {
		var err error
		if length, err = p.readHeader(); err != nil {
			return nil, err
		}
		if len(message)+length > limit {
			return nil, fault.New(fault.TooLarge, "a message is larger than %d KiB", limit>>10).Try("send the data in several statements")
		}
		if take != nil {
			if err := take(length); err != nil {
				return nil, err
			}
		}
		message = slices.Grow(message, length)[:len(message)+length]
		if _, err := io.ReadFull(p.from, message[len(message)-length:]); err != nil {
			return nil, err
		}
	}
	if len(message) == 0 {
		return nil, errMalformed
	}
	return message, nil
}

func (p *peer) write(message []byte) error {
	for length := fullPacket; length == fullPacket; message = message[length:] {
		length = min(len(message), fullPacket)
		p.writeHeader(length)
		_, _ = p.to.Write(message[:length]) // Flush returns any error.
	}
	return p.to.Flush()
}

// cursor takes the fields from a message. Past its end it gives zeros and sets short, so a caller checks only once.
type cursor struct {
	rest  []byte
	short bool
}

func (c *cursor) bytes(n int) []byte {
	if n > len(c.rest) {
		c.rest, c.short = nil, true
		return nil
	}
	taken := c.rest[:n]
	c.rest = c.rest[n:]
	return taken
}

// number reads one of so many bytes, the lowest first.
func (c *cursor) number(size int) (n uint64) {
	for i, b := range c.bytes(size) {
		n |= uint64(b) << (8 * i)
	}
	return n
}

// skipNumber passes over a number whose first byte says how long it is.
func (c *cursor) skipNumber() {
	switch c.number(1) {
	case 0xfc:
		c.bytes(2)
	case 0xfd:
		c.bytes(3)
	case 0xfe:
		c.bytes(8)
	}
}

// text reads up to a zero byte, or to the end.
func (c *cursor) text() string {
	text, rest, _ := bytes.Cut(c.rest, []byte{0})
	c.rest = rest
	return string(text)
}

// serverError returns the error in a server's ERR message.
func serverError(message []byte) error {
	c := cursor{rest: message[1:]}
	code := c.number(2)
	if bytes.HasPrefix(c.rest, []byte("#")) {
		c.bytes(6)
	}
	return fmt.Errorf("%s (error %d)", c.rest, code)
}

// errorMessage returns one of the broker's errors as the ERR message of the nearest error of MySQL's.
func errorMessage(err error) []byte {
	code, state := uint16(1105), "HY000" // unknown error
	if fault.Is(err, fault.PolicyViolation) {
		code, state = 1227, "42000" // access denied to an operation
	} else if fault.Is(err, fault.TokenInvalid) {
		code, state = 1045, "28000" // access denied to an account
	}
	return append(binary.LittleEndian.AppendUint16([]byte{errMessage}, code), "#"+state+connection.Explain(err)...)
}
