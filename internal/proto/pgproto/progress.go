package pgproto

import (
	"context"
	"slices"
	"sync"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// A batch is the messages up to a Sync, or one simple query. The server ends each batch with ReadyForQuery,
// and after an error it skips the rest of the batch.

// batch is how far the server has come with the present batch.
type batch struct {
	// sent counts the messages that have an answer, and answered counts the answers. In a simple query they need not match.
	sent, answered int
	// confirmed counts the answers which say that a prepared statement or a portal was made or removed.
	confirmed int
	// failed is set by an error, copying while the server awaits the rows of a COPY, and ready by ReadyForQuery.
	failed, copying, ready bool
	// outsideTransaction is what ReadyForQuery said.
	outsideTransaction bool
	// refusal is to take the place of the server's next error.
	refusal error
}

// progress is what the goroutine that reads the server tells the one that reads the client.
type progress struct {
	mu      sync.Mutex
	changed sync.Cond
	batch   batch
	// backslashes is set while standard_conforming_strings is off.
	backslashes bool
	// ended is set once the server is no longer read.
	ended bool
	// admitting ends when the client cancels, and with it any wait for an approval.
	admitting       context.Context
	cancelAdmitting context.CancelFunc
}

func (p *progress) update(change func(*batch)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change(&p.batch)
	p.changed.Broadcast()
}

func (p *progress) now() batch {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.batch
}

// await returns the batch once it has reached a state.
func (p *progress) await(reached func(batch) bool) (batch, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for !reached(p.batch) {
		if p.ended {
			return p.batch, errServerLeft
		}
		p.changed.Wait()
	}
	return p.batch, nil
}

func (p *progress) end() {
	p.update(func(*batch) { p.ended = true })
	p.stopAdmitting()
}

// isBusy reports whether the server may be running a statement.
func (p *progress) isBusy() bool {
	b := p.now()
	return b.sent > 0 && !b.ready
}

// admission returns the context in which to admit a statement. A request to cancel that came before the statement does not end it.
func (p *progress) admission(session context.Context) context.Context {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.admitting == nil || p.admitting.Err() != nil {
		p.admitting, p.cancelAdmitting = context.WithCancel(session)
	}
	if p.ended {
		p.cancelAdmitting()
	}
	return p.admitting
}

func (p *progress) stopAdmitting() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.cancelAdmitting != nil {
		p.cancelAdmitting()
	}
}

// ambiguousEncodings are those in which the second byte of a character can look like ASCII, so that the broker would misread a statement.
// The server reports an encoding by these names, however the client spelled it.
var ambiguousEncodings = []string{"BIG5", "GB18030", "GBK", "JOHAB", "SHIFT_JIS_2004", "SJIS", "UHC"}

// noteSetting takes in a setting that the server reports. It returns an error if the session cannot go on with it.
func (p *progress) noteSetting(name, value string) error {
	if name == "client_encoding" && slices.Contains(ambiguousEncodings, value) {
		return fault.Policy("the client encoding %s is refused, because a backslash can hide inside its characters", value).Try("use UTF8")
	}
	if name == "standard_conforming_strings" {
		p.update(func(*batch) { p.backslashes = value == "off" })
	}
	return nil
}

func (p *progress) backslashesEscape() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.backslashes
}
