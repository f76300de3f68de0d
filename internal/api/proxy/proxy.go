// Package proxy holds the doors through which callers make calls.
package proxy

import (
	"context"
	"errors"
	"io"
	"maps"
	"net/http"
	"strings"
	"sync"

	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/ca"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/earn/consent"
	"github.com/keyvalet/keyvalet/internal/earn/signin"
	"github.com/keyvalet/keyvalet/internal/gate/approval"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto"
)

// Doors turns requests into calls.
type Doors struct {
	Broker    *httpproto.Broker
	Consent   *consent.Service
	Approvals *approval.Desk
	// SignIn is nil if the relay is off.
	SignIn  *signin.Service
	CA      *ca.Authority
	Tunnels *Tunnels
	// LinkURL is the broker's address for people.
	LinkURL string
}

// authenticate checks either form of token.
func (d Doors) authenticate(ctx context.Context, token string, proof consent.Proof) (grant.Pass, error) {
	if strings.HasPrefix(token, jwtStart) {
		return d.delegated(ctx, token, proof)
	}
	return d.Broker.Authenticate(ctx, token)
}

func (d Doors) delegated(ctx context.Context, token string, proof consent.Proof) (grant.Pass, error) {
	pass, err := d.Consent.Authenticate(ctx, token, proof)
	if fault.Is(err, fault.TokenInvalid) {
		d.Broker.CountBadToken()
	}
	return pass, err
}

var errNavigation = fault.Policy("a browser may not open a door as a page").Try("call it from a program, or with fetch()")

// do runs a call. If that fails it writes the error and returns nil.
func (d Doors) do(w http.ResponseWriter, r *http.Request, pass grant.Pass, call *httpproto.Call) *httpproto.Answer {
	call.RequestID = wire.RequestID(w)
	if r.Header.Get("Sec-Fetch-Mode") == "navigate" {
		call.Malformed = errNavigation
	}
	answer, err := d.Broker.Do(r.Context(), pass, call)
	if err != nil {
		wire.Error(w, err)
	}
	return answer
}

// A stream waits for its next event with a small buffer, since thousands may be open.
const smallBuffer, largeBuffer = 2 << 10, 32 << 10

var smallBuffers, largeBuffers = buffersOf(smallBuffer), buffersOf(largeBuffer)

func buffersOf(size int) *sync.Pool {
	return &sync.Pool{New: func() any { return new(make([]byte, size)) }}
}

// relay writes an answer, each piece as soon as it arrives.
func relay(w http.ResponseWriter, answer *httpproto.Answer) {
	defer answer.Body.Close()
	h := w.Header()
	h["Content-Type"] = nil // or net/http would guess one
	maps.Copy(h, answer.Header)
	w.WriteHeader(answer.Status)
	flush := http.NewResponseController(w).Flush
	// A gRPC status among the headers counts only if they end the stream.
	if h["Content-Length"] == nil && h["Grpc-Status"] == nil && flush() != nil {
		return
	}
	for plenty := h["Content-Length"] != nil; ; {
		buffers := smallBuffers
		if plenty {
			buffers = largeBuffers
		}
		buffer := buffers.Get().(*[]byte)
		n, err := answer.Body.Read(*buffer)
		if n > 0 {
			if _, err := w.Write((*buffer)[:n]); err != nil {
				return
			}
		}
		buffers.Put(buffer)
		plenty = n >= smallBuffer
		if errors.Is(err, io.EOF) {
			for name, values := range answer.Trailer {
				h[http.TrailerPrefix+name] = values
			}
			return
		}
		if flush() != nil || err != nil {
			panic(http.ErrAbortHandler) // the caller must see the answer as cut, not as complete
		}
	}
}
