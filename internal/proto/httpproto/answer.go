package httpproto

import (
	"cmp"
	"errors"
	"io"
	"net/http"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/scrub"
)

// answer makes the upstream's response fit for the caller. Its body is decompressed, so that it can be scrubbed.
func (f *flight) answer(resp *http.Response) (*Answer, error) {
	h, policy := resp.Header, &f.capability.Policy
	body, decoded, err := scrub.Decode(&sized{resp.Body, resp.ContentLength}, h["Content-Encoding"])
	switch limit := policy.MaxResponseBodyBytes; {
	case resp.StatusCode < http.StatusOK:
		err = fault.New(fault.UpstreamUnreachable, "%s switched protocols unasked", f.host).Try("check the path")
	case err != nil || cmp.Or(h.Get("Grpc-Encoding"), "identity") != "identity":
		err = fault.New(fault.UpstreamUnreachable, "%s compressed its answer in a way that cannot be scrubbed", f.host).Try("send Accept-Encoding: identity")
	case limit != nil && resp.ContentLength > *limit && f.call.Method != http.MethodHead:
		err = f.overLimit("response", *limit)
	}
	if err != nil {
		_ = resp.Body.Close()
		return nil, err
	}
	if decoded {
		h.Del("Content-Encoding")
	}
	if decoded || len(policy.ResponseBodyBlocklist) > 0 {
		dropDigests(h)
	}
	body = f.filter(body, func(scrubbed io.Reader) io.Reader { return f.bill.watch(resp.StatusCode, h, scrubbed) })
	answer := &Answer{Origin: f.scheme + "://" + f.host, Status: resp.StatusCode, Header: f.cleanHeader(h)}
	answer.Body = &answerBody{f: f, source: body, Closer: resp.Body, sized: resp.ContentLength >= 0, from: resp, to: answer}
	return answer, nil
}

// dropDigests removes what describes the bytes as the upstream sent them.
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

func (f *flight) blocklist() *scrub.Matcher {
	texts := f.capability.Policy.ResponseBodyBlocklist
	if len(texts) == 0 {
		return nil
	}
	m, _ := f.broker.blocklists.Get(f.capability, func() (*scrub.Matcher, error) { return scrub.Blocklist(texts), nil })
	return m
}

// filter limits, scrubs and meters one body or message from the upstream. The meter sees no secret, and all that a block list hides.
func (f *flight) filter(body io.Reader, meter func(io.Reader) io.Reader) io.Reader {
	if limit := f.capability.Policy.MaxResponseBodyBytes; limit != nil {
		body = &capped{body, *limit, f.overLimit("response", *limit)}
	}
	return f.blocklist().Reader(meter(f.secrets.Reader(moving{f, body})))
}

// sized ends a body of known length with its last byte, so that the call is settled before the caller has it all.
type sized struct {
	source io.Reader
	left   int64
}

func (s *sized) Read(p []byte) (int, error) {
	n, err := s.source.Read(p)
	if s.left -= int64(n); s.left == 0 && err == nil {
		if _, err = s.source.Read(make([]byte, 1)); err == nil {
			err = io.ErrUnexpectedEOF
		}
	}
	return n, err
}

// moving tells the watcher that bytes still arrive, even if none can be passed on yet.
type moving struct {
	f      *flight
	source io.Reader
}

func (m moving) Read(p []byte) (int, error) {
	defer m.f.touch()
	return m.source.Read(p)
}

// answerBody settles the call as soon as the body ends.
type answerBody struct {
	f      *flight
	source io.Reader
	io.Closer
	// sized is set if the length was declared, and ended once Read has failed or finished.
	sized bool
	ended error
	from  *http.Response
	to    *Answer
}

func (b *answerBody) Read(p []byte) (n int, _ error) {
	if b.ended != nil {
		return 0, b.ended
	}
	// An upstream may answer our hanging up by ending its stream in good order. It was cut all the same.
	if n, b.ended = b.source.Read(p); errors.Is(b.ended, io.EOF) && (b.sized || b.f.ctx.Err() == nil) {
		if len(b.from.Trailer) > 0 {
			b.to.Trailer = b.f.cleanHeader(b.from.Trailer)
		}
		b.f.settle(nil)
	} else if b.ended != nil {
		b.ended = b.f.explain(b.ended)
		b.f.settle(b.ended)
	}
	return n, b.ended
}

func (b *answerBody) Close() error {
	if b.f.readsToEnd() {
		_, _ = io.Copy(io.Discard, b) // Read settles, however it ends
	}
	b.f.settle(b.f.explain(errCallerLeft))
	return b.Closer.Close()
}
