package httpproto

import (
	"bytes"
	"errors"
	"io"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/gate/share"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/scrub"
)

const (
	// smallBody is the size up to which a body of known length is read before the call is sent. The body then leaves in one
	// write with its headers, and can be sent again if a kept connection turns out to be dead.
	smallBody = share.FreeBytes
	// MaxWholeBody bounds a body that must be read into memory for any other reason.
	MaxWholeBody = 64 << 20
)

// setWhole makes bytes in memory the call's body.
func (f *flight) setWhole(body []byte) {
	if body == nil {
		body = []byte{}
	}
	f.whole, f.body, f.length = body, nil, int64(len(body))
}

func (f *flight) readSmallBody() error {
	if f.body == nil || f.length < 0 || f.length > smallBody {
		return nil
	}
	body := make([]byte, f.length)
	if _, err := io.ReadFull(f.body, body); err != nil {
		return fault.BrokenBody(err)
	}
	f.setWhole(body)
	return nil
}

// readWhole reads the body into memory, against the grant's share. The purpose finishes the sentence "the body must be read whole …".
func (f *flight) readWhole(purpose string) error { return f.readUpTo(MaxWholeBody, purpose) }

func (f *flight) readUpTo(limit int64, purpose string) error {
	if f.body == nil {
		return nil
	}
	body, err := f.ticket.Share.ReadAll(f.body, f.length, limit)
	if errors.Is(err, share.ErrTooLarge) {
		return fault.New(fault.TooLarge, "the body is larger than %d MiB, and must be read whole %s", limit>>20, purpose).Try("send it in parts")
	}
	if err != nil {
		return err
	}
	f.setWhole(body)
	return nil
}

// decompress undoes the codings of a Content-Encoding header, and takes the memory that the decoders need from the grant's share.
// A few bytes of zstd or brotli can claim a window of many megabytes.
func (f *flight) decompress(body io.Reader, codings []string) (_ io.Reader, decoded bool, _ error) {
	plain, decoded, err := scrub.Decode(body, codings)
	if err != nil || !decoded {
		return plain, decoded, err
	}
	return plain, true, f.ticket.Share.TakeMemory(scrub.WindowBytes(codings))
}

// decompressBody undoes any compression of the call's body, so that the upstream gets the bytes that were inspected.
func (f *flight) decompressBody() error {
	codings := f.call.Header["Content-Encoding"]
	if codings == nil || f.length == 0 {
		return nil
	}
	plain, _, err := f.decompress(f.bodyReader(), codings)
	if errors.Is(err, scrub.ErrCoding) {
		return fault.Invalid("the body is compressed in a way that cannot be checked").Try("use gzip, deflate, br or zstd, or none")
	}
	if err != nil {
		return err
	}
	f.body, f.length, f.whole = plain, -1, nil
	f.call.Header.Del("Content-Encoding")
	return nil
}

// bodyReader returns the body, whether it is in memory or still arriving.
func (f *flight) bodyReader() io.Reader {
	if f.body == nil {
		return bytes.NewReader(f.whole)
	}
	return f.body
}

// limitBody applies the capability's limit on the size of a request.
func (f *flight) limitBody() error {
	limit := f.ticket.Capability.Policy.MaxRequestBodyBytes
	if limit == nil {
		return nil
	}
	if f.length > *limit {
		return f.overLimit("request", *limit)
	}
	if f.body != nil {
		f.body = &capped{f.body, *limit, f.overLimit("request", *limit)}
	}
	return nil
}

func (f *flight) readForSigning() error {
	signsBody := f.injector.needs.Body
	if signsBody == nil {
		return nil
	}
	signs, err := signsBody(f.call.Header)
	if err != nil || !signs {
		return err
	}
	return f.readWhole("to be signed")
}

// overLimit is the error for a request or a response that is larger than its capability allows.
func (f *flight) overLimit(what string, limit int64) error {
	id := f.ticket.Capability.ID
	return fault.New(fault.TooLarge, "the %s is larger than the %d bytes that %s allows", what, limit, id).
		Try("the operator can raise that: keyvalet capability update %s --max-%s-bytes N", id, what)
}

// capped is a reader that fails once more than so many bytes have come. It passes none of the excess on.
type capped struct {
	source io.Reader
	left   int64
	err    error
}

func (c *capped) Read(p []byte) (int, error) {
	n, err := c.source.Read(p)
	c.left -= int64(n)
	if c.left < 0 {
		return 0, c.err
	}
	return n, err
}

// streamedBody passes the caller's body to the upstream as it arrives.
type streamedBody struct{ f *flight }

func (b streamedBody) Read(p []byte) (int, error) {
	n, err := b.f.body.Read(p)
	b.f.ticket.Touch()
	if err != nil && !errors.Is(err, io.EOF) {
		b.f.ticket.Cancel(fault.BrokenBody(err))
	}
	return n, err
}

func (streamedBody) Close() error { return nil }

// wholeBody returns a reader of the body in memory, for one attempt to send it.
func (f *flight) wholeBody() (io.ReadCloser, error) {
	return io.NopCloser(bytes.NewReader(f.whole)), nil
}
