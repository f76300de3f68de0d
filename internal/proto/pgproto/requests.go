package pgproto

import (
	"io"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// refusedText is sent to the server in the place of a refused statement. It is not valid SQL, so the server fails the batch and the
// transaction just as for any other error, and answers at the right place in a pipeline. The client gets the refusal for that answer.
const refusedText = "keyvalet refused a statement"

// requests passes a client's messages on to the server.
//
// It begins a batch only when the server has finished the one before. So it always knows which statements the server has prepared
// and how the server reads a string, and a rule judges the very statement that will run.
type requests struct {
	*relay
	names names
	// closed is set once the last message of the batch has been sent.
	closed bool
	// settingsUnsure is set if the batch may have changed a setting, which the server reports only at the batch's end.
	settingsUnsure bool
}

func newRequests(r *relay) *requests {
	return &requests{relay: r, names: newNames(&r.session.Share)}
}

// passAll returns when the client leaves or the connection cannot go on.
func (q *requests) passAll() error {
	for {
		h, err := q.client.readHeader()
		if err != nil {
			return err
		}
		b, err := q.finishBatch()
		if err != nil {
			return err
		}
		if h.kind == 'X' { // Terminate
			return q.terminate()
		}
		if err := q.passOne(h, b); err != nil {
			return err
		}
	}
}

func (q *requests) terminate() error {
	q.clientLeft.Store(true)
	if err := q.server.send(&pgproto3.Terminate{}); err != nil {
		return err
	}
	return q.server.out.Flush()
}

func (q *requests) passOne(h header, b batch) error {
	switch {
	case b.copying:
		return q.passDuringCopy(h)
	case h.kind == 'S': // Sync
		q.closed = true
		// The server commits at a Sync, which can take long and can be cancelled.
		return q.passCounted(h)
	case b.failed || h.kind == 'd' || h.kind == 'c' || h.kind == 'f':
		// The server too would skip the rest of a batch that has failed, and what is left of a COPY that has.
		return q.client.skipBody(h)
	}
	switch h.kind {
	case 'Q':
		return q.simple(h, q.query)
	case 'F':
		return q.simple(h, q.functionCall)
	case 'P':
		return q.parse(h)
	case 'B':
		return q.bind(h)
	case 'E':
		return q.execute(h)
	case 'C':
		return q.close(h)
	case 'D': // Describe
		return q.passCounted(h)
	case 'H': // Flush
		return q.client.pass(h, q.server)
	}
	return malformed("a message's type")
}

func (q *requests) passDuringCopy(h header) error {
	switch h.kind {
	case 'd': // CopyData
		return q.client.pass(h, q.server)
	case 'c', 'f': // CopyDone, CopyFail
		q.progress.update(func(b *batch) { b.copying = false })
		return q.client.pass(h, q.server)
	case 'S', 'H':
		// The server ignores a Sync during a COPY. If one were sent, it could not be known whether ReadyForQuery will follow.
		return q.client.skipBody(h)
	}
	return malformed("a message during COPY")
}

func (q *requests) count() { q.progress.update(func(b *batch) { b.sent++ }) }

// passCounted passes on a message that the server answers.
func (q *requests) passCounted(h header) error {
	q.count()
	return q.client.pass(h, q.server)
}

// sendCounted is passCounted for a message whose body has been read.
func (q *requests) sendCounted(h header, body []byte) error {
	q.count()
	if err := q.server.writeHeader(h); err != nil {
		return err
	}
	_, err := q.server.out.Write(body)
	return err
}

// finishBatch waits for the end of a batch that has been sent whole, unless the server asks for the rows of a COPY first.
// It returns the state of the batch to which the next message belongs.
func (q *requests) finishBatch() (batch, error) {
	if b := q.progress.now(); !q.closed || b.copying {
		return b, nil
	}
	if err := q.server.out.Flush(); err != nil {
		return batch{}, err
	}
	b, err := q.progress.await(func(b batch) bool { return b.ready || b.copying })
	if err != nil || !b.ready {
		return b, err
	}
	q.names.settle(b)
	q.progress.update(func(b *batch) { *b = batch{} })
	q.closed, q.settingsUnsure = false, false
	return batch{}, nil
}

// catchUp waits until the server has answered all of the batch so far, has failed it, or asks for the rows of a COPY.
func (q *requests) catchUp() (batch, error) {
	caughtUp := func(b batch) bool { return b.answered >= b.sent || b.failed || b.copying }
	if b := q.progress.now(); caughtUp(b) {
		return b, nil
	}
	if err := q.server.send(&pgproto3.Flush{}); err != nil {
		return batch{}, err
	}
	if err := q.server.out.Flush(); err != nil {
		return batch{}, err
	}
	return q.progress.await(caughtUp)
}

// simple serves a message that ends its batch without a Sync. pass sends it on, or else reads it to its end and returns a refusal.
func (q *requests) simple(h header, pass func(header) (refusal, err error)) error {
	b, err := q.catchUp()
	if err != nil {
		return err
	}
	if b.failed {
		return q.client.skipBody(h)
	}
	q.closed = true
	refusal, err := pass(h)
	if refusal == nil || err != nil {
		return err
	}
	q.progress.update(func(b *batch) { b.refusal = refusal })
	return q.server.send(&pgproto3.Query{String: refusedText})
}

// refuse fails the batch in the place of one of its messages, which has been read to its end.
func (q *requests) refuse(refusal error) error {
	// If an earlier message fails, the client must get that error and no second one.
	if b, err := q.catchUp(); err != nil || b.failed {
		return err
	}
	q.progress.update(func(b *batch) { b.refusal = refusal })
	q.count()
	// The statement has a name, so that the client's unnamed one stays as it is.
	if err := q.server.send(&pgproto3.Parse{Name: "keyvalet_refusal", Query: refusedText}); err != nil {
		return err
	}
	_, err := q.catchUp()
	return err
}

// skipAndRefuse is refuse for a message whose body is still unread.
func (q *requests) skipAndRefuse(h header, refusal error) error {
	if err := q.client.skipBody(h); err != nil {
		return err
	}
	return q.refuse(refusal)
}

// maxStatementBytes is the length of the longest statement that is read. Parameters and the rows of a COPY may be longer.
const maxStatementBytes = 64 << 20

// readText reads a message that has a statement's text. If the grant's share has no room for it, the message is skipped and refused.
// Otherwise the caller gives textCost back to q.names.memory.
func (q *requests) readText(h header) (body []byte, refusal, err error) {
	if h.length > maxStatementBytes {
		refusal = fault.New(fault.TooLarge, "a statement may be at most %d MiB long", maxStatementBytes>>20).Try("send the values as parameters, or with COPY")
	} else {
		refusal = q.names.memory.take(textCost(h))
	}
	if refusal != nil {
		return nil, q.recordRefusal(refusal), q.client.skipBody(h)
	}
	body = make([]byte, h.length)
	_, err = io.ReadFull(q.client.in, body)
	return body, nil, err
}

// textCost counts the message, and the copy of its text as a string.
func textCost(h header) int64 { return 2 * int64(h.length) }
