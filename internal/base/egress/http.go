package egress

import (
	"net/http"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// ownRequestTimeout bounds a request that the broker makes for itself.
const ownRequestTimeout = 30 * time.Second

// HTTP returns a client for the broker's own requests, such as to a token endpoint. It checks each address, and follows no redirect.
func (c *Client) HTTP(operator bool) *http.Client {
	return &http.Client{
		Transport:     checked{c, operator},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Timeout:       ownRequestTimeout,
	}
}

type checked struct {
	client   *Client
	operator bool
}

func (t checked) RoundTrip(r *http.Request) (*http.Response, error) {
	host, err := NormalizeHost(r.URL.Host)
	if err != nil {
		return nil, err
	}
	scheme, err := t.client.Check(r.Context(), host, t.operator)
	if err != nil {
		return nil, err
	}
	if scheme != r.URL.Scheme {
		return nil, fault.Policy("%s may be reached only by %s", host, scheme).Try("change the address, or --allow-upstream")
	}
	r = r.Clone(r.Context())
	r.URL.Host = host
	if r.Header["Accept"] == nil {
		r.Header.Set("Accept", "application/json")
	}
	return t.client.RoundTrip(r)
}
