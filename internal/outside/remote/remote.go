// Package remote makes the broker's own calls to other systems' JSON APIs. It bounds their time and the size of their answers,
// and follows no redirect. Its errors quote neither the address nor the answer, because either may contain a secret.
package remote

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"time"
)

const (
	defaultTimeout = 20 * time.Second
	maxAnswerBytes = 8 << 20
	// maxUnusedBytes bounds an answer that nobody decodes, such as a webhook's.
	maxUnusedBytes = 64 << 10
	maxRetryAfter  = time.Hour
)

// Request describes a call. Its method is POST if it has a body, and otherwise GET, unless Method says differently.
type Request struct {
	Method, URL string
	Header      http.Header
	// Bearer, if set, is sent in the Authorization header.
	Bearer string
	// JSON is encoded as the body. A []byte is taken to be JSON already, and is sent unchanged.
	JSON any
	Form url.Values
	// Timeout defaults to 20 seconds.
	Timeout time.Duration
}

// Answer is what the other system said. Its body may quote what was sent, so it must never be shown or logged.
type Answer struct {
	Status int
	Header http.Header
	Body   []byte
}

// RetryAfter returns how long the answer asks the caller to wait, or 0. Some services send a fraction of a second.
func (a Answer) RetryAfter() time.Duration {
	seconds, err := strconv.ParseFloat(a.Header.Get("Retry-After"), 64)
	if err != nil || math.IsNaN(seconds) || seconds < 0 {
		return 0
	}
	return time.Duration(min(seconds, maxRetryAfter.Seconds()) * float64(time.Second))
}

// RefusedError is the error for an answer whose status is not 2xx.
type RefusedError struct{ Answer }

func (e *RefusedError) Error() string { return fmt.Sprint("the answer was HTTP ", e.Status) }

// Refusal returns the answer inside a RefusedError. For any other error it returns an answer whose status is 0.
func Refusal(err error) Answer {
	if refused, ok := errors.AsType[*RefusedError](err); ok {
		return refused.Answer
	}
	return Answer{}
}

// Call sends a request and decodes its answer into v, unless v is nil. Any status but 2xx is a *RefusedError.
func Call(ctx context.Context, client *http.Client, r Request, v any) error {
	limit := int64(maxAnswerBytes)
	if v == nil {
		limit = maxUnusedBytes
	}
	answer, err := send(ctx, client, r, limit)
	switch {
	case answer.Status == 0:
		return err
	case answer.Status/100 != 2:
		return &RefusedError{answer}
	case v == nil:
		return nil // The status has said that the request was taken, even if the body then broke off.
	case err != nil:
		return err
	case json.Unmarshal(answer.Body, v) != nil:
		return errors.New("the answer is not the JSON that was expected")
	}
	return nil
}

// Send sends a request and returns its answer, whatever the status. It is for APIs whose statuses do not tell success from failure.
func Send(ctx context.Context, client *http.Client, r Request) (Answer, error) {
	return send(ctx, client, r, maxAnswerBytes)
}

func send(ctx context.Context, client *http.Client, r Request, limit int64) (Answer, error) {
	ctx, cancel := context.WithTimeout(ctx, cmp.Or(r.Timeout, defaultTimeout))
	defer cancel()
	request, err := r.build(ctx)
	if err != nil {
		return Answer{}, err
	}
	// A redirect would carry codes and tokens to a host that nobody checked.
	staying := *client
	staying.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	response, err := staying.Do(request)
	if quotingAddress, ok := errors.AsType[*url.Error](err); ok {
		err = quotingAddress.Err
	}
	if err != nil {
		return Answer{}, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, limit))
	return Answer{response.StatusCode, response.Header, body}, err
}

func (r Request) build(ctx context.Context) (*http.Request, error) {
	body, contentType, err := r.body()
	if err != nil {
		return nil, err
	}
	method := http.MethodGet
	if contentType != "" {
		method = http.MethodPost
	}
	request, err := http.NewRequestWithContext(ctx, cmp.Or(r.Method, method), r.URL, bytes.NewReader(body))
	if err != nil || request.URL.Host == "" {
		return nil, errors.New("the address is not a URL")
	}
	request.Header.Set("Accept", "application/json")
	request.Header.Set("User-Agent", "keyvalet")
	for name, values := range r.Header {
		request.Header[http.CanonicalHeaderKey(name)] = slices.Clone(values)
	}
	if contentType != "" {
		request.Header.Set("Content-Type", contentType)
	}
	if r.Bearer != "" {
		request.Header.Set("Authorization", "Bearer "+r.Bearer)
	}
	return request, nil
}

func (r Request) body() (body []byte, contentType string, err error) {
	switch value := r.JSON.(type) {
	case nil:
		if r.Form == nil {
			return nil, "", nil
		}
		return []byte(r.Form.Encode()), "application/x-www-form-urlencoded", nil
	case []byte:
		return value, "application/json", nil
	default:
		body, err = json.Marshal(value)
		return body, "application/json", err
	}
}

// OnSite reports whether an address, which an answer has named, stays on a site such as "https://example.com".
func OnSite(address, site string) bool {
	u, err := url.Parse(address)
	return err == nil && u.User == nil && u.Scheme+"://"+u.Host == site
}
