package httpproto

import (
	"bytes"
	"encoding/json"
	"io"
	"slices"
	"strings"
	"sync"

	"github.com/coder/websocket"
	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/meter"
)

// socketFormat is the token format that also runs over a WebSocket, where each response.create is a call of its own.
const socketFormat = "openai-responses"

// lastEvents end a response.
var lastEvents = []string{"response.completed", "response.incomplete", "response.failed", "error"}

// turns holds the response that is under way on a socket. They run one at a time, so each report belongs to one hold.
type turns struct {
	mu     sync.Mutex
	open   *bill
	closed bool
	// afterError is set if the last turn ended with an error, which its response.failed may still follow.
	afterError bool
	// busy has room for one.
	busy chan struct{}
}

// fromCaller checks one message from the caller. It is read whole only if its model or cost must be known.
func (s *Socket) fromCaller(kind websocket.MessageType, message io.Reader) (io.Reader, error) {
	f := s.f
	if limit := f.capability.Policy.MaxRequestBodyBytes; limit != nil {
		message = &capped{message, *limit, f.overLimit("request", *limit)}
	}
	message = moving{f, message}
	pass, credential, err := f.recheck()
	if err != nil {
		return nil, fault.From(err)
	}
	billed := f.costs.format == socketFormat
	if !billed && !f.limitsModels(pass.Grant) {
		return message, nil
	}
	held := f.broker.Holding(pass, &capped{message, MaxWholeBody, fault.New(fault.TooLarge, "a message is larger than %d MiB", MaxWholeBody>>20)})
	defer held.Close()
	body, err := io.ReadAll(held)
	if err != nil {
		return nil, err
	}
	call := meter.Call{Format: f.costs.format, Provider: f.credential.Provider, Body: body}
	creates := billed && gjson.GetBytes(body, "type").Str == "response.create"
	var refusal error
	if f.costs.modelIn == "message" {
		call.ContentType = "application/json"
	}
	// Elsewhere binary messages are mostly audio, which may begin with any byte.
	if f.limitsModels(pass.Grant) && (kind == websocket.MessageText || billed || call.ContentType != "" || json.Valid(body)) {
		refusal = f.checkModels(pass.Grant, call, creates)
	}
	limited := grant.Budgeted(pass.Grant, credential) || pass.Grant.Limits.MaxRequests != nil || len(f.rates(pass.Grant)) > 0
	if refusal == nil && billed && limited && (!creates || meter.CheckMessage(body) != nil) {
		refusal = fault.Policy("under a cap, this socket takes only plain response.create messages").Try("send nothing else")
	}
	if refusal != nil {
		return nil, f.record(f.messageEntry(), nil, refusal)
	}
	if creates {
		body, err = s.beginTurn(call)
	}
	return bytes.NewReader(body), err
}

func (f *flight) messageEntry() audit.Entry {
	e := f.entry(audit.EventMessage)
	e.Capability, e.Context = f.capability.ID, f.pass.Grant.Context
	return e
}

// beginTurn takes one response.create through the pipeline's reserve and record, and returns what to send.
func (s *Socket) beginTurn(call meter.Call) ([]byte, error) {
	f := s.f
	select {
	case s.turns.busy <- struct{}{}:
	case <-f.ctx.Done():
		return nil, f.explain(nil)
	}
	var b *bill
	pass, credential, err := f.recheck() // the limits may have changed during the wait
	if err == nil {
		b, err = f.newBill(pass.Grant, credential, f.costs, call)
	}
	if err := f.record(f.messageEntry(), b, err); err != nil {
		return nil, err
	}
	s.turns.mu.Lock()
	closed := s.turns.closed
	if !closed {
		s.turns.open = b
	}
	s.turns.mu.Unlock()
	if closed {
		f.pay(b, b.charge(false, false), f.resultEntry(audit.EventMessageResult, b.began, errCallerLeft))
		return nil, errCallerLeft
	}
	if b.quote != nil {
		return b.quote.Rewrite(b.quote.AddedCap), nil
	}
	return call.Body, nil
}

// fromUpstream scrubs and meters one message from the upstream.
func (s *Socket) fromUpstream(_ websocket.MessageType, message io.Reader) (io.Reader, error) {
	return s.f.filter(message, func(scrubbed io.Reader) io.Reader {
		if s.f.costs.format != socketFormat {
			return scrubbed
		}
		return io.TeeReader(scrubbed, turnMeter{s})
	}), nil
}

// turnMeter settles a turn before its last event reaches the caller, who may then begin the next.
type turnMeter struct{ *Socket }

func (m turnMeter) Write(p []byte) (int, error) {
	m.turns.mu.Lock()
	defer m.turns.mu.Unlock()
	if b := m.turns.open; b != nil {
		_, _ = b.Write(p) // it cannot fail
		event := b.meter.LastEvent()
		if m.turns.afterError && b.meter.Events() == 1 && (event == "response.failed" || event == "response.incomplete") {
			b.meter, m.turns.afterError = meter.New(b.format, b.quote), false // it was the last turn's
		} else if slices.Contains(lastEvents, event) {
			m.turns.afterError = event == "error"
			// An error before anything else is a refusal, which costs nothing.
			m.endTurn(strings.HasPrefix(event, "response.") || b.meter.Events() > 1, nil)
		}
	}
	return len(p), nil
}

// endTurn needs turns.mu.
func (s *Socket) endTurn(worked bool, err error) {
	b := s.turns.open
	s.f.pay(b, b.charge(worked, err == nil), s.f.resultEntry(audit.EventMessageResult, b.began, err))
	s.turns.open = nil
	<-s.turns.busy
}

// settle ends the socket's call, and charges a response that it cuts short.
func (s *Socket) settle(err error) {
	s.turns.mu.Lock()
	if s.turns.closed = true; s.turns.open != nil {
		s.endTurn(true, errCallerLeft)
	}
	s.turns.mu.Unlock()
	s.f.settle(err)
}
