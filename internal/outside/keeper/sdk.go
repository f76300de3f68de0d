package keeper

import (
	"bytes"
	"cmp"
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"os"
	"strings"
	"time"

	ksm "github.com/keeper-security/secrets-manager-go/core"
	"github.com/keeper-security/secrets-manager-go/core/logger"
	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

const (
	// maxRequests ends the SDK's unlimited resending when the server keeps asking for another key.
	maxRequests    = 6
	maxAnswerBytes = 128 << 20
	// throttlePause outlasts Keeper's window of ten seconds, which any call would prolong.
	throttlePause = 11 * time.Second
)

// turn lets one goroutine use the SDK at a time, since the SDK's transport and logger belong to the whole process.
var turn = make(chan struct{}, 1)

var (
	errDamaged     = unreachable("Keeper's answer could not be read in full").Try("if it lasts, check the operator secret keeper-config")
	errApplication = fault.New(fault.AuthFailed, "the operator secret keeper-config is missing, or is not a bound Secrets Manager configuration").
			Try("store the JSON or base64 configuration, not a one-time token, with: keyvalet secret create keeper-config")
)

// CheckEnvironment refuses the variables with which the SDK would change hosts, skip TLS checks or bind anew.
func CheckEnvironment() error {
	for _, name := range []string{"KSM_HOSTNAME", "KSM_SKIP_VERIFY", "KSM_TOKEN"} {
		if os.Getenv(name) != "" {
			return errors.New(name + " would override the operator secret keeper-config; unset it")
		}
	}
	return nil
}

func (c *Client) application(ctx context.Context) (map[string]string, error) {
	text, err := c.config.Application(ctx)
	if err != nil && !fault.Is(err, fault.NotFound) {
		return nil, err
	}
	data, err := base64.StdEncoding.DecodeString(strings.TrimSpace(text))
	if err != nil {
		data = []byte(text)
	}
	var values map[string]string
	if json.Unmarshal(data, &values) != nil {
		return nil, errApplication
	}
	for _, key := range []string{"hostname", "clientId", "privateKey", "appKey"} {
		if strings.TrimSpace(values[key]) == "" {
			return nil, errApplication
		}
	}
	return values, nil
}

// read runs fn with an SDK that sends its requests through the broker's transport. It captures the SDK's log, and recovers from its panics.
func (c *Client) read(ctx context.Context, fn func(*ksm.SecretsManager) error) (err error) {
	values, err := c.application(ctx)
	if err != nil {
		return err
	}
	select {
	case turn <- struct{}{}:
		defer func() { <-turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if wait := time.Until(c.quietUntil); wait > 0 {
		return throttled(wait)
	}
	ctx, cancel := context.WithTimeout(ctx, c.config.Timeout)
	defer cancel()
	call, before := &sdkCall{ctx: ctx, client: c}, http.DefaultClient.Transport
	http.DefaultClient.Transport = call
	logger.SetOutput(call)
	logger.SetLogLevel(logger.ErrorLevel)
	defer func() {
		http.DefaultClient.Transport = before
		if recover() != nil {
			err = errDamaged
		}
	}()
	sdk := ksm.NewSecretsManager(&ksm.ClientOptions{Config: ksm.NewMemoryKeyValueStorage(values)})
	if sdk == nil || !sdk.VerifySslCerts {
		return errApplication
	}
	call.complained = false // So far the SDK has only complained of keys in the configuration that it does not know.
	if fn(sdk) != nil || call.complained {
		return cmp.Or(call.failure, error(errDamaged))
	}
	return nil
}

// sdkCall is the SDK's transport and log for one read.
type sdkCall struct {
	ctx      context.Context
	client   *Client
	requests int
	// failure keeps the typed error of a request, which the SDK would flatten into a string.
	failure    error
	complained bool
}

// Write takes the SDK's log of errors, the only sign that it skipped something which it could not decrypt.
func (s *sdkCall) Write(line []byte) (int, error) {
	if !bytes.Contains(line, []byte("folder records JSON")) { // The SDK logs this for an empty folder, which is harmless.
		s.complained = true
	}
	return len(line), nil
}

func (s *sdkCall) RoundTrip(r *http.Request) (resp *http.Response, err error) {
	defer func() { s.failure = err }()
	if s.requests++; s.requests > maxRequests {
		return nil, unreachable("Keeper keeps asking for another server key")
	}
	if resp, err = s.client.config.Transport.RoundTrip(r.WithContext(s.ctx)); err != nil {
		if ours, ok := errors.AsType[*fault.Error](err); ok {
			return nil, ours
		}
		return nil, unreachable("Keeper did not answer")
	}
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxAnswerBytes))
	if errors.Join(err, resp.Body.Close()) != nil {
		return nil, unreachable("Keeper's answer broke off")
	}
	code := cmp.Or(gjson.GetBytes(body, "result_code").Str, gjson.GetBytes(body, "error").Str)
	switch status := resp.StatusCode; {
	case status == http.StatusOK, code == "key" && status >= 400:
		resp.Body = io.NopCloser(bytes.NewReader(body))
		return resp, nil
	case status == http.StatusTooManyRequests, code == "throttled":
		wait := max(throttlePause, time.Duration(min(gjson.GetBytes(body, "retry_after").Int(), 600))*time.Second)
		s.client.quietUntil = time.Now().Add(wait)
		return nil, throttled(wait)
	case code == "access_denied":
		return nil, finalError{fault.New(fault.AuthFailed, "Keeper refused the Secrets Manager application").Try("check its device in Keeper, and the operator secret keeper-config")}
	default:
		return nil, unreachable("Keeper answered with status %d", status)
	}
}

func throttled(wait time.Duration) error {
	err := fault.New(fault.RateLimited, "Keeper is throttling the broker").Try("try again later")
	err.RetryAfter = wait
	return err
}
