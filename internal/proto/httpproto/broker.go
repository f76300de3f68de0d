// Package httpproto is the one pipeline that every call takes:
//
//	authenticate → resolve → check policy → reserve → record → inject → send → scrub and meter → settle
//
// A door turns its request into a Call and relays the Answer. It checks no policy, touches no secret and dials nothing.
package httpproto

import (
	"context"
	"io"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/egress"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/rate"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/price"
	"github.com/keyvalet/keyvalet/internal/model/telemetry"
	"github.com/keyvalet/keyvalet/internal/model/vault"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/scrub"
)

// Call is one request, from whichever door.
type Call struct {
	RequestID string
	// Door names the way in, for the record.
	Door string
	// Either may be empty, and is then inferred from the other.
	Capability, Credential string
	// Host is set by a tunnel, and then chooses the credential. Whatever key the caller sent is a placeholder.
	Host   string
	Method string
	// Target is the path and query as the caller wrote them.
	Target string
	// Header no longer holds the caller's token. The pipeline changes it.
	Header http.Header
	// Body has Length bytes, or -1 if that is not known. It is nil if there is none, or if Upload describes it.
	Body   io.Reader
	Length int64
	Upload *Upload
	// Socket asks for a WebSocket, with any of the subprotocols.
	Socket    bool
	Protocols []string
	// Service is the AWS service for which the caller signed. It chooses among capabilities with the same paths.
	Service string
	// Transparent marks a request that was written for the upstream itself. The key parameter and the cookies
	// that its client adds by habit are removed; in any other call they are refused.
	Transparent bool
	// Lent is set if the caller brought the credential.
	Lent *Lent
	// Malformed is the door's reason for not understanding the request. The call is recorded and refused.
	Malformed error
}

// Answer is the upstream's response. Closing its Body ends the call.
type Answer struct {
	// Origin is the scheme and host that answered.
	Origin string
	Status int
	Header http.Header
	Body   io.ReadCloser
	// Trailer is filled once Body has ended.
	Trailer http.Header
	// Socket takes Body's place if the upstream opened a WebSocket.
	Socket *Socket
}

// Config is what a broker is made of.
type Config struct {
	// Rates is nil without Redis.
	Rates *rate.Shared

	Grants  *grant.Service
	Vault   *vault.Vault
	Catalog *catalog.Catalog
	Prices  *price.Table
	Log     *audit.Log
	Egress  *egress.Client
	Files   Files
	// UpstreamTimeout is how long a call may pass with no byte moving either way.
	UpstreamTimeout time.Duration
	// AskTimeout is how long a held call waits for its owner.
	AskTimeout time.Duration
	Telemetry  *telemetry.Telemetry
}

// Broker runs the pipeline.
type Broker struct {
	Config
	injectors  *store.Cache[injectorKey, *injector]
	blocklists *store.Cache[*catalog.Capability, *scrub.Matcher]
	windows    rate.Windows
	flights    flights
	memory     memory
	badTokens  atomic.Int64
}

// New returns a broker.
func New(config Config) *Broker {
	return &Broker{
		Config: config, windows: config.Rates.Windows("calls"),
		injectors: store.NewCache[injectorKey, *injector](16384), blocklists: store.NewCache[*catalog.Capability, *scrub.Matcher](256),
		flights: flights{all: map[*flight]struct{}{}}, memory: memory{byGrant: map[string]int64{}},
	}
}

// Authenticate checks a caller's token. Bad ones are only counted, so a flood of them cannot fill the disk.
func (b *Broker) Authenticate(ctx context.Context, token string) (grant.Pass, error) {
	pass, err := b.Grants.Authenticate(ctx, token)
	if fault.Is(err, fault.TokenInvalid) {
		b.CountBadToken()
	}
	return pass, err
}

// CountBadToken notes a request that was refused for its token.
func (b *Broker) CountBadToken() { b.badTokens.Add(1) }

// RecordBadTokens writes one entry for all bad tokens since the last time.
func (b *Broker) RecordBadTokens(actor string) {
	if n := b.badTokens.Swap(0); n > 0 {
		b.Log.Later(func(tx *audit.Tx) error {
			return tx.Append(audit.Entry{Event: "token.rejected", Actor: actor, Detail: map[string]any{"count": n}})
		})
	}
}

// Do takes a call through the pipeline. Allowed or refused, it is on record before anything else happens to it.
func (b *Broker) Do(ctx context.Context, pass grant.Pass, call *Call) (*Answer, error) {
	f := newFlight(ctx, b, pass, call)
	refusal := f.admit()
	admitted := time.Now()
	if err := f.record(f.callEntry(), f.bill, refusal); err != nil {
		f.release()
		return nil, err
	}
	if time.Since(admitted) > watchInterval { // the grant may have ended while the record waited for its turn
		if _, _, err := f.recheck(); err != nil {
			f.settle(err)
			return nil, err
		}
	}
	answer, err := f.send()
	if err != nil {
		f.settle(err)
	}
	return answer, err
}
