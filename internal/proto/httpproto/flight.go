package httpproto

import (
	"context"
	"io"
	"net/http"
	"net/http/httptrace"
	"sync/atomic"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/gate"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/scrub"
)

// flight is one call on its way to the upstream and back. It is the gate.Request of the call's action.
type flight struct {
	broker *Broker
	call   *Call
	action *gate.Action
	// ticket is set by Parse.
	ticket *gate.Ticket

	path  catalog.Path
	query string
	// body has length bytes, or an unknown number if length is -1. It is nil if the call has no body.
	body   io.Reader
	length int64
	// whole is the body, if it was read into memory.
	whole []byte
	// inspected is set once whole is ready to be parsed.
	inspected bool
	upload    *Upload
	// parsed has what was read of the query and the body for the gate's questions.
	parsed parsed
	// lookedUp has the answers to the look-ups that were made for the call.
	lookedUp map[string]gjson.Result

	scheme   string
	injector *injector
	tariff   tariff
	bill     *bill

	// secrets finds the secrets that were injected, so that they can be scrubbed from the answer.
	secrets *scrub.Matcher
	// written is set once a request that has money reserved may have reached the upstream.
	written atomic.Bool
	trace   *httptrace.ClientTrace
	// status is the upstream's, or 0 while it has given none.
	status  int
	settled atomic.Bool
}

func newFlight(b *Broker, call *Call) *flight {
	f := &flight{broker: b, call: call, action: call.Action()}
	f.action.Request = f
	if call.Header == nil {
		call.Header = http.Header{}
	}
	if call.Body != nil {
		call.Body.attach(f)
	}
	return f
}

func (f *flight) context() context.Context { return f.ticket.Context() }

// settle ends a call that was admitted. err says why the call did not run to its end. Only the first call of settle counts.
func (f *flight) settle(err error) {
	if f.settled.Swap(true) {
		return
	}
	f.ticket.Settle(gate.Result{Status: f.status, Charge: f.bill.charge(f.upstreamWorked(), err == nil), Err: err})
}

// upstreamWorked reports whether the upstream may have done work that it bills for.
func (f *flight) upstreamWorked() bool {
	switch {
	case f.status == 0:
		// No answer came, but a request that was written may be running all the same.
		return f.written.Load()
	case f.status/100 == 3:
		// A redirect can be the successful end of a call with a fixed price, but it has run no model.
		return f.bill.meter == nil
	}
	return f.status < http.StatusMultipleChoices
}
