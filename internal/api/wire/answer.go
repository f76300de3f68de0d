// Package wire is what all routes share: how JSON is read, and how answers and errors are written.
package wire

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"math"
	"net/http"
	"strconv"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/earn/consent"
)

// The broker's own headers.
const (
	RequestIDHeader = "Keyvalet-Request-Id"
	ErrorHeader     = "Keyvalet-Error"
	// CapabilityHeader names the capability of a passthrough call, which is otherwise inferred.
	CapabilityHeader = "Keyvalet-Capability"
)

var statuses = map[fault.Code]int{
	fault.InvalidRequest:      http.StatusBadRequest,
	fault.TokenInvalid:        http.StatusUnauthorized,
	fault.BudgetExceeded:      http.StatusPaymentRequired,
	fault.PolicyViolation:     http.StatusForbidden,
	fault.CapabilityNotFound:  http.StatusNotFound,
	fault.CredentialNotFound:  http.StatusNotFound,
	fault.NotFound:            http.StatusNotFound,
	fault.CredentialAmbiguous: http.StatusConflict,
	fault.Conflict:            http.StatusConflict,
	fault.TooLarge:            http.StatusRequestEntityTooLarge,
	fault.RateLimited:         http.StatusTooManyRequests,
	fault.AuthFailed:          http.StatusBadGateway,
	fault.UpstreamUnreachable: http.StatusBadGateway,
	fault.VaultUnavailable:    http.StatusServiceUnavailable,
}

// Status returns the HTTP status of an error code.
func Status(code fault.Code) int { return statuses[code] }

// RequestID returns the id of the request that w answers.
func RequestID(w http.ResponseWriter) string { return w.Header().Get(RequestIDHeader) }

// JSON writes a JSON answer.
func JSON(w http.ResponseWriter, status int, v any) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	out := json.NewEncoder(w)
	out.SetEscapeHTML(false)
	// Encoding fails only if the caller has left, and then nobody can be told.
	_ = out.Encode(v)
}

// Error writes one of the broker's own errors.
func Error(w http.ResponseWriter, err error) { ErrorAs(w, Status(fault.From(err).Code), err) }

// ErrorAs is Error under another status than the code's own.
func ErrorAs(w http.ResponseWriter, status int, err error) { JSON(w, status, announce(w, err)) }

// announce logs an error's hidden cause and sets its headers.
func announce(w http.ResponseWriter, err error) *fault.Error {
	f := fault.From(err)
	if f.Cause != nil && !errors.Is(f.Cause, context.Canceled) {
		slog.Error(f.Message, "requestId", RequestID(w), "cause", f.Cause)
	}
	h := w.Header()
	h.Set(ErrorHeader, string(f.Code))
	switch f.Code {
	case fault.TokenInvalid:
		h.Set("WWW-Authenticate", `Bearer realm="keyvalet"`)
		if _, badProof := errors.AsType[*consent.ProofError](err); badProof {
			h.Set("WWW-Authenticate", `DPoP error="invalid_dpop_proof"`)
		}
	case fault.RateLimited:
		h.Set("Retry-After", strconv.Itoa(max(int(math.Ceil(f.RetryAfter.Seconds())), 1)))
	case fault.BudgetExceeded, fault.CredentialAmbiguous:
		// Trying again cannot help, and without this header SDKs would retry a 409.
		h.Set("X-Should-Retry", "false")
	}
	return f
}

// Bearer returns the token of a request's one Authorization header, or "".
func Bearer(r *http.Request) string {
	if values := r.Header["Authorization"]; len(values) == 1 {
		if scheme, token, _ := strings.Cut(values[0], " "); strings.EqualFold(scheme, "Bearer") {
			return strings.TrimSpace(token)
		}
	}
	return ""
}

// Peer describes where a request came from.
type Peer struct {
	// Socket is set for a request on the data folder's socket. Local is set for that, and for a request over loopback that passed no proxy.
	Socket, Local bool
	// Address is the client's address, and Scheme says whether the client used http or https.
	Address, Scheme string
}

type peerKey struct{}

// WithPeer notes the peer in a context.
func WithPeer(ctx context.Context, p Peer) context.Context {
	return context.WithValue(ctx, peerKey{}, p)
}

// PeerOf returns what WithPeer noted.
func PeerOf(ctx context.Context) Peer {
	p, _ := ctx.Value(peerKey{}).(Peer)
	return p
}

// IsLocalPath reports whether every browser takes next for a path on this site.
func IsLocalPath(next string) bool {
	odd := func(r rune) bool { return r <= ' ' || r > '~' || r == '\\' }
	return strings.HasPrefix(next, "/") && !strings.HasPrefix(next, "//") && !strings.ContainsFunc(next, odd)
}
