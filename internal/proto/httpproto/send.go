package httpproto

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/gate"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/scrub"
)

var errCallerLeft = fault.Invalid("the caller left before the answer was complete").Try("call again, and read the answer to its end")

// sendIfAdmitted takes the gate's decision, and sends the call if that is a ticket.
func (f *flight) sendIfAdmitted(_ *gate.Ticket, refusal error) (*Answer, error) {
	if refusal != nil {
		return f.refuseForGit(refusal)
	}
	answer, err := f.send()
	if err != nil {
		f.settle(err)
	}
	return answer, err
}

// send takes an admitted call to the upstream. A redirect is an answer like any other, and is never followed.
func (f *flight) send() (*Answer, error) {
	f.bill.sent = time.Now()
	if quote := f.bill.quote; quote != nil {
		f.setWhole(quote.Rewrite(quote.AddedCap))
		// The body was priced as JSON, so the upstream must not read it as anything else.
		f.call.Header.Set("Content-Type", "application/json")
	}
	if f.call.WebSocket != nil {
		return f.dial()
	}
	if f.ticket.Reserved() > 0 {
		// If no answer comes, what is charged depends on whether the request left.
		f.trace = &httptrace.ClientTrace{WroteHeaders: func() { f.written.Store(true) }}
	}
	resp, err := f.exchange(f.request())
	if err != nil {
		return nil, err
	}
	return f.answer(resp)
}

// request builds the upstream request, without auth.
func (f *flight) request() *http.Request {
	path, _ := url.PathUnescape(f.path.Raw) // ParsePath has checked the escapes.
	r := &http.Request{
		Method: f.call.Method,
		URL:    &url.URL{Scheme: f.scheme, Host: f.ticket.Host, Path: path, RawPath: f.path.Raw, RawQuery: f.query},
		Host:   f.ticket.Host,
		Header: f.call.Header,
	}
	if _, ok := r.Header["User-Agent"]; !ok {
		r.Header["User-Agent"] = []string{"keyvalet"}
	}
	if accepted, ok := r.Header["Accept-Encoding"]; ok {
		r.Header["Accept-Encoding"] = []string{scrub.Offer(accepted)}
	}
	switch {
	case len(f.whole) > 0:
		r.GetBody, r.ContentLength = f.wholeBody, f.length
		r.Body, _ = r.GetBody() // The body is in memory, so this cannot fail.
	case f.body != nil && f.length != 0:
		r.Body, r.ContentLength = streamedBody{f}, f.length
	}
	return r.WithContext(f.context())
}

// exchange injects the secret and sends the request. An upstream that refuses a token has not acted on the request,
// so if the token can be renewed and the body is still at hand, the request is sent once more.
func (f *flight) exchange(r *http.Request) (*http.Response, error) {
	renew := f.injector.needs.Renew
	if renew == nil {
		resp, _, err := f.attempt(r)
		return resp, err
	}
	resp, secrets, err := f.attempt(r.Clone(f.context()))
	if err != nil || resp.StatusCode != http.StatusUnauthorized {
		return resp, err
	}
	renewed, err := renew(f.context(), secrets)
	bodyIsGone := r.Body != nil && r.GetBody == nil
	if err == nil && (!renewed || bodyIsGone) {
		return resp, nil
	}
	_ = resp.Body.Close()
	if err != nil {
		return nil, err
	}
	if r.GetBody != nil {
		r.Body, _ = r.GetBody() // The body is in memory, so this cannot fail.
	}
	// The first attempt cost nothing, and says nothing about how the second will end.
	f.status = 0
	f.written.Store(false)
	resp, _, err = f.attempt(r)
	return resp, err
}

// attempt sends the request once. It also returns the forms of the secret that were sent.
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
	f.ticket.Touch()
	f.status = resp.StatusCode
	return resp, secrets, nil
}

// explain turns an error of the network into one for the caller. If the call was cancelled, the reason for that is the better answer.
func (f *flight) explain(err error) error {
	if reason := whyCancelled(f.ticket); reason != nil {
		return reason
	}
	return f.broker.Egress.Explain(f.ticket.Host, err)
}

// whyCancelled returns the reason for which a ticket's context has ended, or nil if it has not.
func whyCancelled(t *gate.Ticket) error {
	cause := context.Cause(t.Context())
	if cause == nil {
		return nil
	}
	if known, ok := errors.AsType[*fault.Error](cause); ok {
		return known
	}
	return errCallerLeft
}
