package device

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/outside/remote"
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

// refused reports whether the vendor itself refused. An error page that is not JSON may come from a proxy or firewall in front of it.
func (r reply) refused() bool { return r.status/100 == 4 && r.IsObject() }

func (c caller) get(ctx context.Context, address, token string) (reply, error) {
	return c.call(ctx, remote.Request{URL: address, Bearer: token})
}

// postForm adds the client's id to the form.
func (c caller) postForm(ctx context.Context, address string, form url.Values) (reply, error) {
	form.Set("client_id", c.ID)
	return c.call(ctx, remote.Request{URL: address, Form: form})
}

func (c caller) postJSON(ctx context.Context, address string, fields map[string]string) (reply, error) {
	return c.call(ctx, remote.Request{URL: address, JSON: fields})
}

// call turns an outage or a rate limit into an error, so a reply without an error is always the vendor's answer to what was asked.
func (c caller) call(ctx context.Context, request remote.Request) (reply, error) {
	request.Header = c.Header
	answer, err := remote.Send(ctx, c.HTTP, request)
	if err != nil {
		return reply{}, fmt.Errorf("reach %s: %w", c.vendor, err)
	}
	r := reply{status: answer.Status}
	if gjson.ValidBytes(answer.Body) {
		r.Result = gjson.ParseBytes(answer.Body)
	}
	// GitHub says 403 for a rate limit.
	limited := r.status == http.StatusForbidden && (answer.Header.Get("Retry-After") != "" || answer.Header.Get("X-Ratelimit-Remaining") == "0")
	if limited || r.status >= 500 || r.status == http.StatusTooManyRequests || r.status == http.StatusRequestTimeout {
		return r, c.unusable(r)
	}
	return r, nil
}

func (c caller) unusable(r reply) error {
	return fmt.Errorf("%s gave no usable answer (status %d)", c.vendor, r.status)
}

// failure is the error for a step of signing in whose reply lacks the expected fields.
func (c caller) failure(r reply) error {
	if r.refused() || r.Get("error").Exists() {
		return Refusal(c.vendor + " refused the sign-in; try again, and if it stays so, ask the operator to check the client id and scopes")
	}
	return c.unusable(r)
}

func (c caller) Authorize(h http.Header, a Account) {
	for name, values := range c.Header {
		h[http.CanonicalHeaderKey(name)] = slices.Clone(values)
	}
	h.Set("Authorization", "Bearer "+a.Access)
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
