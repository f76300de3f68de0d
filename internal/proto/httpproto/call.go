package httpproto

import (
	"io"
	"net/http"
	"regexp"
	"strings"

	"github.com/keyvalet/keyvalet/internal/gate"
)

// Call is one HTTP request for an upstream, from whichever door.
type Call struct {
	RequestID string
	// Door names the way by which the call came in, for the record.
	Door string
	// Either of Capability and Credential may be empty. The gate then infers it from the other.
	Capability, Credential string
	Method                 string
	// Target is the path and query as the caller wrote them.
	Target string
	// Header must no longer hold the caller's token. The broker changes it.
	Header http.Header
	// Body is nil if there is none.
	Body Body
	// WebSocket is set if the call asks for a WebSocket.
	WebSocket *Upgrade

	// native is set for a request that was written for the upstream itself.
	native *nativeRequest
}

// Upgrade is a request for a WebSocket.
type Upgrade struct {
	// Protocols lists the subprotocols that the caller offers.
	Protocols []string
}

// nativeRequest describes a request that was written for the upstream itself, by a client that does not know of the broker.
// The cookies and the key parameter that such a client adds by habit are removed. In any other call they are refused.
type nativeRequest struct {
	// awsService is the AWS service for which the client signed. It chooses among capabilities that have the same paths.
	awsService string
}

var awsScope = regexp.MustCompile(`^AWS4-HMAC-SHA256 Credential=[^/]+/\d+/[^/]+/([^/]+)/`)

// NativeCall returns the call for a request that was written for the upstream itself. The target replaces the request's own.
func NativeCall(r *http.Request, target string) *Call {
	call := &Call{Method: r.Method, Target: target, Header: r.Header, native: &nativeRequest{}}
	if r.ContentLength != 0 {
		call.Body = Stream(r.Body, r.ContentLength)
	}
	if WantsSocket(r) {
		// The handshake's headers are removed from the call, and the door still needs them to answer it.
		call.WebSocket, call.Header = &Upgrade{OfferedProtocols(r.Header)}, r.Header.Clone()
	}
	if scope := awsScope.FindStringSubmatch(r.Header.Get("Authorization")); scope != nil {
		call.native.awsService = scope[1]
	}
	return call
}

// Action describes the call in the gate's terms. It has no Request, so it serves to record a call that a door refuses by itself.
func (c *Call) Action() *gate.Action {
	path, _, _ := strings.Cut(c.Target, "?")
	return &gate.Action{RequestID: c.RequestID, Door: c.Door, Capability: c.Capability, Credential: c.Credential, Verb: c.Method, Target: path}
}

// Body is where the body of a call comes from: a Stream, Bytes or an Upload.
type Body interface {
	// attach gives the body to a flight.
	attach(*flight)
}

// Stream returns a body that is read as it arrives. The length is -1 if it is not known.
func Stream(source io.Reader, length int64) Body { return stream{source, length} }

type stream struct {
	source io.Reader
	length int64
}

func (s stream) attach(f *flight) { f.body, f.length = s.source, s.length }

// Bytes is a body that the door has in memory already, and has counted against the grant's share.
type Bytes []byte

func (b Bytes) attach(f *flight) { f.setWhole(b) }
