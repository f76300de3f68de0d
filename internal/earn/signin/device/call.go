package device

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"
)

const (
	callTimeout = 20 * time.Second
	maxReply    = 1 << 20
)

// caller makes the calls to one vendor.
type caller struct {
	Client
	vendor string
}

// reply is a vendor's answer. Its body is empty unless it is JSON.
type reply struct {
	gjson.Result
	status int
}

func (r reply) ok() bool { return r.status/100 == 2 }

// refused tells the vendor's own no from the page of a proxy or firewall in front of it.
func (r reply) refused() bool { return r.status/100 == 4 && r.IsObject() }

func (c caller) get(ctx context.Context, address, token string) (reply, error) {
	header := http.Header{}
	if token != "" {
		header.Set("Authorization", "Bearer "+token)
	}
	return c.call(ctx, http.MethodGet, address, header, nil)
}

// postForm adds the client's id to the form.
func (c caller) postForm(ctx context.Context, address string, form url.Values) (reply, error) {
	form.Set("client_id", c.ID)
	header := http.Header{"Content-Type": {"application/x-www-form-urlencoded"}}
	return c.call(ctx, http.MethodPost, address, header, strings.NewReader(form.Encode()))
}

func (c caller) postJSON(ctx context.Context, address string, fields map[string]string) (reply, error) {
	body, err := json.Marshal(fields)
	if err != nil {
		return reply{}, err
	}
	return c.call(ctx, http.MethodPost, address, http.Header{"Content-Type": {"application/json"}}, bytes.NewReader(body))
}

// call turns an outage or a rate limit into an error, so a reply is always the answer to what was asked.
func (c caller) call(ctx context.Context, method, address string, header http.Header, body io.Reader) (reply, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, method, address, body)
	if err != nil {
		return reply{}, err
	}
	req.Header.Set("Accept", "application/json")
	req.Header.Set("User-Agent", "keyvalet")
	setAll(req.Header, c.Header)
	setAll(req.Header, header)
	client := *c.HTTP
	// A redirect would carry codes and tokens to a host that nobody checked.
	client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	resp, err := client.Do(req)
	if err != nil {
		return reply{}, fmt.Errorf("reach %s: %w", c.vendor, err)
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(io.LimitReader(resp.Body, maxReply))
	if err != nil {
		return reply{}, fmt.Errorf("read the answer of %s: %w", c.vendor, err)
	}
	r := reply{status: resp.StatusCode}
	if gjson.ValidBytes(text) {
		r.Result = gjson.ParseBytes(text)
	}
	// GitHub says 403 for a rate limit.
	limited := r.status == http.StatusForbidden && (resp.Header.Get("Retry-After") != "" || resp.Header.Get("X-Ratelimit-Remaining") == "0")
	if limited || r.status >= 500 || r.status == http.StatusTooManyRequests || r.status == http.StatusRequestTimeout {
		return r, c.unusable(r)
	}
	return r, nil
}

func (c caller) unusable(r reply) error {
	return fmt.Errorf("%s gave no usable answer (status %d)", c.vendor, r.status)
}

// failure is the error for a step of signing in whose reply lacks what it should hold.
func (c caller) failure(r reply) error {
	if r.refused() || r.Get("error").Exists() {
		return Refusal(c.vendor + " refused the sign-in; try again, and if it stays so, ask the operator to check the client id and scopes")
	}
	return c.unusable(r)
}

func (c caller) Authorize(h http.Header, a Account) {
	setAll(h, c.Header)
	h.Set("Authorization", "Bearer "+a.Access)
}

func setAll(to, from http.Header) {
	for name, values := range from {
		to[http.CanonicalHeaderKey(name)] = slices.Clone(values)
	}
}

// hostUnder returns the host of an https address on the usual port in the given domain, or else "".
func hostUnder(domain, address string) string {
	u, err := url.Parse(address)
	if err != nil || u.Scheme != "https" || u.User != nil {
		return ""
	}
	if host := strings.ToLower(u.Host); strings.HasSuffix("."+host, "."+domain) {
		return host
	}
	return ""
}
