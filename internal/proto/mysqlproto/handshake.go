package mysqlproto

import (
	"bytes"
	"crypto/sha1" //nolint:gosec // mysql_native_password is defined with it
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"
	"slices"
)

// The capability flags that matter here.
const (
	flagLongPassword     = 1 << 0
	flagWithDatabase     = 1 << 3
	flagProtocol41       = 1 << 9
	flagSSL              = 1 << 11
	flagSecureConnection = 1 << 15
	flagPluginAuth       = 1 << 19
	flagLongAuthData     = 1 << 21

	// neededFlags are those of every log-in that the broker makes.
	neededFlags = flagLongPassword | flagProtocol41 | flagSecureConnection | flagPluginAuth
	// passedFlags are the only others that a client and its server can agree on: found rows, long flags, ignoring spaces, being interactive,
	// transactions, several statements, several results of both kinds, and session tracking. None of them changes where a message ends.
	// So there is no compression, no LOAD DATA LOCAL, and no query attributes.
	passedFlags = 1<<1 | 1<<2 | 1<<8 | 1<<10 | 1<<13 | 1<<16 | 1<<17 | 1<<18 | 1<<23
)

const (
	nativePlugin = "mysql_native_password"
	sha2Plugin   = "caching_sha2_password"
	nonceBytes   = 20
)

// greeting is the first message of a connection, which the server sends.
type greeting struct {
	version      string
	connectionID uint32
	flags        uint32
	charset      byte
	status       uint16
	nonce        []byte
	plugin       string
}

func parseGreeting(message []byte) (g greeting, _ error) {
	if message[0] == errMessage {
		return g, serverError(message)
	}
	c := cursor{rest: message}
	protocol := c.number(1)
	g.version, g.connectionID = c.text(), uint32(c.number(4))
	g.nonce = slices.Clone(c.bytes(8))
	c.bytes(1)
	g.flags, g.charset, g.status = uint32(c.number(2)), byte(c.number(1)), uint16(c.number(2))
	g.flags |= uint32(c.number(2)) << 16
	nonceLength := int(c.number(1))
	c.bytes(10)
	g.nonce = append(g.nonce, c.bytes(max(13, nonceLength-8))...)
	g.plugin = c.text()
	if c.short || protocol != 10 || g.flags&flagProtocol41 == 0 {
		return g, errMalformed
	}
	g.nonce = g.nonce[:nonceBytes]
	return g, nil
}

func (g greeting) encode() []byte {
	little := binary.LittleEndian
	m := little.AppendUint32([]byte("\x0a"+g.version+"\x00"), g.connectionID)
	m = append(append(m, g.nonce[:8]...), 0)
	m = append(little.AppendUint16(m, uint16(g.flags)), g.charset)
	m = little.AppendUint16(little.AppendUint16(m, g.status), uint16(g.flags>>16))
	m = append(append(m, nonceBytes+1), make([]byte, 10)...)
	return append(append(m, g.nonce[8:]...), "\x00"+g.plugin+"\x00"...)
}

// response is a client's answer to the greeting.
type response struct {
	flags          uint32
	charset        byte
	user, database string
	proof          []byte
	plugin         string
}

func parseResponse(message []byte) (r response, _ error) {
	c := cursor{rest: message}
	r.flags = uint32(c.number(4))
	c.bytes(4)
	r.charset = byte(c.number(1))
	c.bytes(23)
	r.user = c.text()
	// No proof that the broker takes is long enough for the two ways of writing its length to differ.
	r.proof = c.bytes(int(c.number(1)))
	if r.flags&flagWithDatabase != 0 {
		r.database = c.text()
	}
	r.plugin = nativePlugin
	if r.flags&flagPluginAuth != 0 {
		r.plugin = c.text()
	}
	if c.short || r.flags&flagProtocol41 == 0 {
		return r, errMalformed
	}
	return r, nil
}

// head is the start of a response. Sent alone, it asks for TLS.
func (r response) head() []byte {
	m := binary.LittleEndian.AppendUint32(nil, r.flags)
	m = binary.LittleEndian.AppendUint32(m, 1<<30) // The largest message that the client takes.
	return append(append(m, r.charset), make([]byte, 23)...)
}

func (r response) encode() []byte {
	m := append(r.head(), r.user+"\x00"...)
	m = append(append(m, byte(len(r.proof))), r.proof...)
	if r.flags&flagWithDatabase != 0 {
		m = append(m, r.database+"\x00"...)
	}
	return append(m, r.plugin+"\x00"...)
}

// prove returns what a plug-in sends to show that it knows a password. ok is false for any other plug-in than the two usual ones.
func prove(plugin, password string, nonce []byte) (proof []byte, ok bool) {
	var hashed, mask []byte
	switch plugin {
	case nativePlugin:
		sum := func(parts ...[]byte) []byte { return new(sha1.Sum(bytes.Join(parts, nil)))[:] } //nolint:gosec // as above
		hashed = sum([]byte(password))
		mask = sum(nonce, sum(hashed))
	case sha2Plugin:
		sum := func(parts ...[]byte) []byte { return new(sha256.Sum256(bytes.Join(parts, nil)))[:] }
		hashed = sum([]byte(password))
		mask = sum(sum(hashed), nonce)
	default:
		return nil, false
	}
	if password == "" {
		return nil, true
	}
	subtle.XORBytes(hashed, hashed, mask)
	return hashed, true
}
