package httpproto

import (
	"context"
	"io"
	"net/http"
	"net/http/httptrace"
	"sync"
	"sync/atomic"
	"time"

	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/vault"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/scrub"
)

// flight is one call on its way through the pipeline.
type flight struct {
	broker  *Broker
	call    *Call
	pass    grant.Pass
	catalog *catalog.Catalog
	ctx     context.Context
	cancel  context.CancelCauseFunc
	started time.Time
	// moved is when a byte last went either way, as time since started.
	moved atomic.Int64

	// What admit found.
	path         catalog.Path
	query        string
	capability   *catalog.Capability
	credential   *vault.Credential
	scheme, host string
	injector     *injector
	costs        tariff
	bill         *bill
	// whole is the body, if it was read first.
	whole []byte
	// needs are the capabilities that must stay allowed without asking.
	needs []string
	// files are the paths that were opened for it.
	files   []string
	closers []io.Closer

	secrets *scrub.Matcher
	// written is set once a request that holds money may have reached the upstream.
	written atomic.Bool
	trace   *httptrace.ClientTrace
	status  int
	settled sync.Once
}

func newFlight(ctx context.Context, b *Broker, pass grant.Pass, call *Call) *flight {
	f := &flight{broker: b, call: call, pass: pass, catalog: b.Catalog.For(pass.Grant.Owner), started: time.Now()}
	f.ctx, f.cancel = context.WithCancelCause(ctx)
	if call.Header == nil {
		call.Header = http.Header{}
	}
	return f
}

func (f *flight) touch() { f.moved.Store(int64(time.Since(f.started))) }

func (f *flight) release() {
	f.broker.flights.remove(f)
	f.cancel(nil)
	for _, c := range f.closers {
		_ = c.Close() // it was only read
	}
}
