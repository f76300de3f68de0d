package httpproto

import (
	"bytes"
	"errors"
	"io"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

const (
	// smallBody is the size up to which a body of known length is read first. It then leaves in one write with its
	// headers, and can be sent again if a kept connection turns out to be dead.
	smallBody = 32 << 10
	// MaxWholeBody bounds a body that must be read first for any other reason.
	MaxWholeBody = 64 << 20
)

func (f *flight) readSmallBody() error {
	if f.call.Body == nil || f.call.Length < 0 || f.call.Length > smallBody {
		return nil
	}
	f.whole = make([]byte, f.call.Length)
	_, err := io.ReadFull(f.call.Body, f.whole)
	return fault.BrokenBody(err)
}

// readWhole reads the body first, whatever its size. why finishes "a body is read whole …".
func (f *flight) readWhole(why string) error {
	if f.whole != nil || f.call.Body == nil {
		return nil
	}
	tooLarge := fault.New(fault.TooLarge, "the body is larger than %d MiB, and must be read whole %s", MaxWholeBody>>20, why).Try("send it in parts")
	if f.call.Length > MaxWholeBody {
		return tooLarge
	}
	held := f.broker.Holding(f.pass, &capped{f.call.Body, MaxWholeBody, tooLarge})
	f.closers = append(f.closers, held)
	var body bytes.Buffer
	_, err := body.ReadFrom(held)
	f.whole, f.call.Length = body.Bytes(), int64(body.Len())
	return fault.BrokenBody(err)
}

// limitBody applies the capability's size limit.
func (f *flight) limitBody() error {
	if limit := f.capability.Policy.MaxRequestBodyBytes; limit != nil && f.call.Body != nil {
		refusal := f.overLimit("request", *limit)
		if f.call.Length > *limit {
			return refusal
		}
		f.call.Body = &capped{f.call.Body, *limit, refusal}
	}
	return nil
}

func (f *flight) readForSigning() error {
	if signs := f.injector.needs.Body; signs != nil {
		if whole, err := signs(f.call.Header); err != nil {
			return err
		} else if whole {
			return f.readWhole("to be signed")
		}
	}
	return nil
}

// overLimit is the error for a request or a response that is larger than its capability allows.
func (f *flight) overLimit(what string, limit int64) error {
	return fault.New(fault.TooLarge, "the %s is larger than the %d bytes that %s allows", what, limit, f.capability.ID).
		Try("the operator can raise that: keyvalet capability update %s --max-%s-bytes N", f.capability.ID, what)
}

// capped fails once more than so many bytes have come, and passes none of the excess on.
type capped struct {
	source io.Reader
	left   int64
	err    error
}

func (c *capped) Read(p []byte) (int, error) {
	n, err := c.source.Read(p)
	if c.left -= int64(n); c.left < 0 {
		return 0, c.err
	}
	return n, err
}

// requestBody streams the caller's body.
type requestBody struct{ f *flight }

func (b requestBody) Read(p []byte) (int, error) {
	n, err := b.f.call.Body.Read(p)
	b.f.touch()
	if err != nil && !errors.Is(err, io.EOF) {
		b.f.cancel(fault.BrokenBody(err))
	}
	return n, err
}

func (requestBody) Close() error { return nil }
