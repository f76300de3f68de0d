package httpproto

import (
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/keyvalet/keyvalet/internal/gate"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/meter"
)

// lastEvents are the events with which the upstream ends a response.
var lastEvents = []string{"response.completed", "response.incomplete", "response.failed", "error"}

// turns follows the responses on a socket. A turn lasts from a response.create message to the last event of its response.
// Turns run one at a time, so that every report of usage belongs to one reservation.
type turns struct {
	// busy has room for one value, which the turn under way has put there.
	busy chan struct{}

	mu sync.Mutex
	// open is the bill of the turn under way, or nil.
	open   *bill
	closed bool
	// afterError is set if the last turn ended with an error event. Its response.failed may still follow.
	afterError bool
}

// beginTurn waits for the last turn to end, has the gate admit the message, and returns what to send.
func (s *Socket) beginTurn(m *message) ([]byte, error) {
	select {
	case s.turns.busy <- struct{}{}:
	case <-s.f.context().Done():
		return nil, whyCancelled(s.f.ticket)
	}
	ticket, err := s.f.ticket.Admit(m)
	if err != nil {
		return nil, err
	}
	m.bill.sent = time.Now()
	body := m.body
	if quote := m.bill.quote; quote != nil {
		body = quote.Rewrite(quote.AddedCap)
	}
	s.turns.mu.Lock()
	defer s.turns.mu.Unlock()
	if s.turns.closed {
		ticket.Settle(gate.Result{Err: errCallerLeft})
		return nil, errCallerLeft
	}
	s.turns.open = m.bill
	return body, nil
}

// Write meters a message from the upstream. It settles a turn before the turn's last event reaches the caller, who may then begin the next.
func (t *turns) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	b := t.open
	if b == nil {
		return len(p), nil
	}
	_, _ = b.Write(p) // A meter takes any bytes.
	event, isFirst := b.meter.LastEvent(), b.meter.Events() == 1
	switch {
	case t.afterError && isFirst && (event == "response.failed" || event == "response.incomplete"):
		// The event belongs to the turn before, so this turn's meter starts again.
		b.meter, t.afterError = meter.New(b.format, b.quote), false
	case slices.Contains(lastEvents, event):
		t.afterError = event == "error"
		// An error that comes before anything else is a refusal, which costs nothing.
		t.end(strings.HasPrefix(event, "response.") || !isFirst, nil)
	}
	return len(p), nil
}

// end settles the turn under way. The caller has the lock.
func (t *turns) end(worked bool, err error) {
	t.open.ticket.Settle(gate.Result{Charge: t.open.charge(worked, err == nil), Err: err})
	t.open = nil
	<-t.busy
}

// close charges a turn that the end of the socket cuts short, and lets no other turn begin.
func (t *turns) close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.closed = true
	if t.open != nil {
		t.end(true, errCallerLeft)
	}
}
