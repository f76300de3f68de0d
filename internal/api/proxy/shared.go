package proxy

import (
	"context"
	"net/http"

	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto"
)

// Caller checks a request's bearer token, for a door in another package.
func (d Doors) Caller(r *http.Request) (grant.Pass, error) {
	return d.authenticate(r.Context(), wire.Bearer(r), wire.ProofOf(r))
}

// SendEnvelope makes the call in an envelope that came through another door.
func (d Doors) SendEnvelope(ctx context.Context, pass grant.Pass, door, requestID string, envelope []byte) (*httpproto.Answer, error) {
	call := &httpproto.Call{Door: door, RequestID: requestID}
	call.Malformed = openEnvelope(envelope, call)
	return d.Broker.Do(ctx, pass, call)
}
