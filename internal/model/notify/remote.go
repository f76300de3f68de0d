package notify

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"time"
)

const maxAnswerBytes = 64 << 10

// Remote is what a channel needs to reach its service.
type Remote struct {
	HTTP *http.Client
	// Secret returns an operator secret's value. It is asked at each use, so that one can be rotated.
	Secret func(ctx context.Context, name string) (string, error)
}

// refusal is an answer other than 2xx. Its body may quote what was sent, and so is never shown.
type refusal struct {
	status     int
	body       []byte
	retryAfter time.Duration
}

func (r *refusal) Error() string { return fmt.Sprint("the answer was HTTP ", r.status) }

// post returns the body of a 2xx answer. Its errors never quote the address, which may be a secret.
func (r Remote) post(ctx context.Context, address string, header http.Header, body []byte) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, address, bytes.NewReader(body))
	if err != nil || request.URL.Host == "" {
		return nil, errors.New("the address is not a URL")
	}
	request.Header = header
	response, err := r.HTTP.Do(request)
	if err != nil {
		if quoting, ok := errors.AsType[*url.Error](err); ok {
			err = quoting.Err
		}
		return nil, err
	}
	defer response.Body.Close()
	answer, _ := io.ReadAll(io.LimitReader(response.Body, maxAnswerBytes)) // the status has said whether it was taken
	if response.StatusCode/100 == 2 {
		return answer, nil
	}
	seconds, _ := strconv.ParseUint(response.Header.Get("Retry-After"), 10, 12) // 0 if absent, and about an hour at most
	return nil, &refusal{response.StatusCode, answer, time.Duration(seconds) * time.Second}
}

func typed(contentType string) http.Header { return http.Header{"Content-Type": {contentType}} }

const (
	jsonType = "application/json"
	formType = "application/x-www-form-urlencoded"
)

type object = map[string]any
