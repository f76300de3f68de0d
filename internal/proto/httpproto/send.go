package httpproto

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/url"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/scrub"
)

var errCallerLeft = fault.Invalid("the caller left before the answer was complete").Try("call again, and read the answer to its end")

// request builds the upstream request, without auth.
func (f *flight) request() *http.Request {
	path, _ := url.PathUnescape(f.path.Raw) // ParsePath checked the escapes
	r := &http.Request{
		Method: f.call.Method,
		URL:    &url.URL{Scheme: f.scheme, Host: f.host, Path: path, RawPath: f.path.Raw, RawQuery: f.query},
		Host:   f.host,
		Header: f.call.Header,
	}
	if _, ok := r.Header["User-Agent"]; !ok {
		r.Header["User-Agent"] = []string{"keyvalet"}
	}
	if accepted, ok := r.Header["Accept-Encoding"]; ok {
		r.Header["Accept-Encoding"] = []string{scrub.Readable(accepted)}
	}
	switch whole := f.whole; {
	case len(whole) > 0:
		r.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(whole)), nil }
		r.Body, r.ContentLength = io.NopCloser(bytes.NewReader(whole)), int64(len(whole))
	case f.call.Body != nil && f.call.Length != 0:
		r.Body, r.ContentLength = requestBody{f}, f.call.Length
	}
	return r.WithContext(f.ctx)
}

// send takes a recorded call to the upstream. A redirect is an answer like any other.
func (f *flight) send() (*Answer, error) {
	if q := f.bill.quote; q != nil {
		f.whole = q.Rewrite(q.AddedCap)
		f.call.Header.Set("Content-Type", "application/json") // it was priced as that
	}
	if f.bill.hold.Amount > 0 && !f.call.Socket {
		f.followMoney()
	}
	f.touch()
	f.broker.flights.add(f)
	if f.call.Socket {
		return f.dial()
	}
	resp, err := f.exchange(f.request())
	if err != nil {
		return nil, err
	}
	return f.answer(resp)
}

// readsToEnd reports whether the call goes on without its caller, so that leaving early is no way to spend for free.
func (f *flight) readsToEnd() bool { return f.bill.quote != nil && !f.bill.quote.Stream }

// followMoney prepares a call that holds money for ending without an answer.
func (f *flight) followMoney() {
	if f.readsToEnd() {
		f.cancel(nil)
		f.ctx, f.cancel = context.WithCancelCause(context.WithoutCancel(f.ctx))
	}
	f.trace = &httptrace.ClientTrace{WroteHeaders: func() { f.written.Store(true) }}
}

// exchange injects the secret and sends the request. If the upstream refuses a token that can be renewed,
// it has not acted, so a request that is still at hand is sent once more.
func (f *flight) exchange(r *http.Request) (*http.Response, error) {
	renew := f.injector.needs.Renew
	if renew == nil {
		resp, _, err := f.attempt(r)
		return resp, err
	}
	resp, secrets, err := f.attempt(r.Clone(f.ctx))
	if err != nil || resp.StatusCode != http.StatusUnauthorized {
		return resp, err
	}
	renewed, err := renew(f.ctx, secrets)
	if err == nil && (!renewed || r.Body != nil && r.GetBody == nil) {
		return resp, nil
	}
	if _ = resp.Body.Close(); err != nil {
		return nil, err
	}
	if r.GetBody != nil {
		r.Body, _ = r.GetBody() // it is in memory
	}
	f.status = 0 // the first attempt was free, and says nothing of this one
	f.written.Store(false)
	resp, _, err = f.attempt(r)
	return resp, err
}

func (f *flight) attempt(r *http.Request) (*http.Response, []string, error) {
	secrets, err := f.injector.Inject(r)
	if err != nil {
		return nil, nil, f.explain(err)
	}
	f.secrets = f.injector.matcherFor(secrets)
	if f.trace != nil {
		r = r.WithContext(httptrace.WithClientTrace(r.Context(), f.trace))
	}
	resp, err := f.injector.needs.Client.RoundTrip(r)
	if err != nil {
		return nil, nil, f.explain(err)
	}
	f.touch()
	f.status = resp.StatusCode
	return resp, secrets, nil
}

// explain prefers the reason for which the call was cancelled to the error that came of it.
func (f *flight) explain(err error) error {
	if cause := context.Cause(f.ctx); cause != nil {
		if known, ok := errors.AsType[*fault.Error](cause); ok {
			return known
		}
		return errCallerLeft
	}
	return f.broker.Egress.Explain(f.host, err)
}
