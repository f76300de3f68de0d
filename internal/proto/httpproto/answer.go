package httpproto

import (
	"cmp"
	"errors"
	"io"
	"net/http"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/gate"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/scrub"
)

// answer makes the upstream's response fit for the caller. The body is decompressed, because only then can it be scrubbed.
func (f *flight) answer(resp *http.Response) (*Answer, error) {
	h := resp.Header
	body, decoded, err := f.readableBody(resp)
	if err != nil {
		_ = resp.Body.Close()
		return nil, err
	}
	if decoded {
		h.Del("Content-Encoding")
	}
	if decoded || len(f.ticket.Capability.Policy.ResponseBodyBlocklist) > 0 {
		dropDigests(h)
	}
	body = f.filter(body, func(scrubbed io.Reader) io.Reader { return f.bill.watch(resp.StatusCode, h, scrubbed) })
	answer := &Answer{Origin: f.scheme + "://" + f.ticket.Host, Status: resp.StatusCode, Header: f.cleanHeader(h)}
	answer.Body = &answerBody{f: f, source: body, from: resp, to: answer}
	return answer, nil
}

// readableBody returns the response's body without its compression. It refuses a response that cannot be passed on safely.
func (f *flight) readableBody(resp *http.Response) (_ io.Reader, decoded bool, _ error) {
	host, limit := f.ticket.Host, f.ticket.Capability.Policy.MaxResponseBodyBytes
	if resp.StatusCode < http.StatusOK {
		return nil, false, fault.New(fault.UpstreamUnreachable, "%s switched protocols unasked", host).Try("check the path")
	}
	body, decoded, err := f.decompress(&sized{resp.Body, resp.ContentLength}, resp.Header["Content-Encoding"])
	switch {
	case errors.Is(err, scrub.ErrCoding) || cmp.Or(resp.Header.Get("Grpc-Encoding"), "identity") != "identity":
		return nil, false, fault.New(fault.UpstreamUnreachable, "%s compressed its answer in a way that cannot be scrubbed", host).Try("send Accept-Encoding: identity")
	case err != nil:
		return nil, false, fault.From(err).Try("the call was sent, but its compressed answer needs that memory; read or close the grant's other answers first")
	case limit != nil && resp.ContentLength > *limit && f.call.Method != http.MethodHead:
		return nil, false, f.overLimit("response", *limit)
	}
	return body, decoded, nil
}

// dropDigests removes the headers that describe the bytes as the upstream sent them, for a body that is changed on its way.
func dropDigests(h http.Header) {
	for name := range h {
		if hasAnyPrefix(name, "Content-Length", "Content-Md5", "Digest", "Content-Digest", "Repr-Digest", "X-Amz-Checksum-", "X-Amz-Crc32", "X-Goog-Hash") {
			delete(h, name)
		}
	}
}

func (f *flight) cleanHeader(h http.Header) http.Header {
	cleanAnswerHeader(h)
	f.secrets.Header(h)
	return h
}

// blocklist returns the matcher for the texts that the capability hides from callers, or nil if there are none.
func (f *flight) blocklist() *scrub.Matcher {
	capability := f.ticket.Capability
	texts := capability.Policy.ResponseBodyBlocklist
	if len(texts) == 0 {
		return nil
	}
	m, _ := f.broker.blocklists.Get(capability, func() (*scrub.Matcher, error) { return scrub.Blocklist(texts), nil })
	return m
}

// filter limits, scrubs and meters one body or message from the upstream.
// The meter reads after the secrets are removed but before the block list is applied, since that could hide the usage.
func (f *flight) filter(body io.Reader, meter func(io.Reader) io.Reader) io.Reader {
	if limit := f.ticket.Capability.Policy.MaxResponseBodyBytes; limit != nil {
		body = &capped{body, *limit, f.overLimit("response", *limit)}
	}
	return f.blocklist().Reader(meter(f.secrets.Reader(moving{f.ticket, body})))
}

// sized reports the end of a body of known length together with its last byte. The call is then settled before the caller has the
// whole answer, so the caller's next call finds the reserved money free again.
type sized struct {
	source io.Reader
	left   int64
}

func (s *sized) Read(p []byte) (int, error) {
	n, err := s.source.Read(p)
	s.left -= int64(n)
	if s.left == 0 && err == nil {
		if _, err = s.source.Read(make([]byte, 1)); err == nil {
			err = io.ErrUnexpectedEOF
		}
	}
	return n, err
}

// moving tells the gate that bytes are arriving, even while none of them can be passed on yet.
type moving struct {
	ticket *gate.Ticket
	source io.Reader
}

func (m moving) Read(p []byte) (int, error) {
	defer m.ticket.Touch()
	return m.source.Read(p)
}

// answerBody is the body of an Answer. It settles the call as soon as the body ends.
type answerBody struct {
	f      *flight
	source io.Reader
	from   *http.Response
	to     *Answer
	// ended is what Read returns once the body has failed or finished.
	ended error
}

func (b *answerBody) Read(p []byte) (int, error) {
	if b.ended != nil {
		return 0, b.ended
	}
	n, err := b.source.Read(p)
	if err == nil {
		return n, nil
	}
	// When the broker hangs up, an upstream may end its stream in good order. Unless its length was declared, that stream was cut all the same.
	if errors.Is(err, io.EOF) && (b.from.ContentLength >= 0 || b.f.context().Err() == nil) {
		if len(b.from.Trailer) > 0 {
			b.to.Trailer = b.f.cleanHeader(b.from.Trailer)
		}
		b.ended = err
		b.f.settle(nil)
	} else {
		b.ended = b.f.explain(err)
		b.f.settle(b.ended)
	}
	return n, b.ended
}

func (b *answerBody) Close() error {
	if b.f.bill.knownAtEnd() {
		_, _ = io.Copy(io.Discard, b) // Read settles the call, however the body ends.
	}
	if b.ended == nil {
		b.f.settle(b.f.explain(errCallerLeft))
	}
	return b.from.Body.Close()
}
