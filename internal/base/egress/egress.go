// Package egress is the only way out of the broker. It resolves a name once, checks the addresses, and dials those addresses.
package egress

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/store"
)

// MaxAnswerHeaderBytes bounds the headers of an upstream's answer.
const MaxAnswerHeaderBytes = 1 << 20

// Client sends requests. It never follows a redirect, and ignores HTTPS_PROXY, which may name the broker itself.
type Client struct {
	config   Config
	resolver *resolver
	dialer   *net.Dialer
	// shared keeps its connections for later requests, and single closes each connection after one request.
	shared, single *http.Transport
	pool           *pool
}

// New returns a client with its own connections.
func New(config Config) *Client {
	c := &Client{
		config:   config,
		resolver: &resolver{net.DefaultResolver.LookupNetIP, config.ConnectTimeout, store.NewCache[string, answer](4096)},
		dialer:   &net.Dialer{Timeout: config.ConnectTimeout},
	}
	return c.with(nil)
}

// WithCertificate returns a client that shows a certificate. It shares no connection and no TLS session with any other.
func (c *Client) WithCertificate(cert tls.Certificate) *Client { return c.with(&cert) }

func (c *Client) with(cert *tls.Certificate) *Client {
	own := *c
	own.shared, own.single = c.newTransport(cert), c.newTransport(cert)
	own.single.DisableKeepAlives = true
	own.pool = newPool(own.shared.TLSClientConfig.Clone())
	return &own
}

func (c *Client) newTransport(cert *tls.Certificate) *http.Transport {
	t := &http.Transport{
		DialContext:            c.dial,
		TLSClientConfig:        &tls.Config{RootCAs: c.config.Roots, MinVersion: tls.VersionTLS12, ClientSessionCache: tls.NewLRUClientSessionCache(0)},
		TLSHandshakeTimeout:    c.config.ConnectTimeout,
		ForceAttemptHTTP2:      true,
		DisableCompression:     true,
		MaxIdleConns:           maxIdle,
		MaxIdleConnsPerHost:    maxIdlePerHost,
		IdleConnTimeout:        idleTimeout,
		MaxResponseHeaderBytes: MaxAnswerHeaderBytes,
		HTTP2:                  &http.HTTP2Config{SendPingTimeout: 30 * time.Second},
	}
	if cert != nil {
		t.TLSClientConfig.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return cert, nil }
	}
	if c.config.Proxy != nil {
		t.Proxy = func(r *http.Request) (*url.URL, error) {
			if _, named := c.named(Origin{r.URL.Scheme, r.URL.Host}.address()); named {
				return nil, nil
			}
			return c.config.Proxy, nil
		}
	}
	return t
}

// Check decides whether a normalised host may be called, and returns its scheme. The exceptions of --allow-upstream apply only if operator is set.
func (c *Client) Check(ctx context.Context, host string, operator bool) (scheme string, err error) {
	name, port := split(host)
	if origin, ok := c.config.exception(host); ok && operator {
		return origin.Scheme, nil
	} else if ok {
		return "", blocked(host)
	}
	_, redirected := c.config.redirect(name, port)
	switch {
	case !redirected && plainlyPrivate(name):
		return "", blocked(host)
	case port != httpsPort:
		return "", fault.Policy("%s is not on port 443", host).Try("the operator starts the broker with --allow-upstream https://%s (or http://)", host)
	case redirected:
		return "https", nil
	}
	// A name that does not resolve fails when it is dialled, or is the upstream proxy's to resolve.
	if _, err := c.resolver.resolve(ctx, name); fault.Is(err, fault.PolicyViolation) {
		return "", err
	}
	return "https", nil
}

// named returns what to dial for an address that the operator's settings name.
func (c *Client) named(address string) (string, bool) {
	if to, ok := c.config.redirect(split(address)); ok {
		return to, true
	}
	return address, slices.ContainsFunc(c.config.Allowed, func(o Origin) bool { return o.address() == address })
}

func (c *Client) dial(ctx context.Context, network, address string) (net.Conn, error) {
	if p := c.config.Proxy; p != nil && address == (Origin{p.Scheme, p.Host}).address() {
		return c.dialer.DialContext(ctx, network, address)
	}
	if to, ok := c.named(address); ok {
		return c.dialer.DialContext(ctx, network, to)
	}
	name, port := split(address)
	addrs, err := c.resolver.resolve(ctx, name)
	if err != nil {
		return nil, err
	}
	return dialAny(ctx, c.dialer, addrs, port)
}

// RoundTrip sends a request whose host passed Check. It words its errors itself, because those of net/http may quote a key.
func (c *Client) RoundTrip(r *http.Request) (*http.Response, error) {
	// net/http may send a POST a second time if it has one of these headers. It looks only for this spelling, so lower case hides them from it.
	for _, name := range []string{"Idempotency-Key", "X-Idempotency-Key"} {
		if values, ok := r.Header[name]; ok {
			delete(r.Header, name)
			r.Header[strings.ToLower(name)] = values
		}
	}
	resp, err := c.send(r)
	if err != nil {
		return nil, c.Explain(r.URL.Host, err)
	}
	return resp, nil
}

func (c *Client) send(r *http.Request) (*http.Response, error) {
	if headSize(r) > maxSharedHead {
		return c.single.RoundTrip(r)
	}
	if c.goesDirect(r) {
		if resp, err := c.sendDirect(r); !errors.Is(err, errSpeaksHTTP2) {
			return resp, err
		}
	}
	return c.shared.RoundTrip(r)
}

// maxSharedHead is the largest request head that may share a connection. Some servers answer a larger one by closing the whole
// HTTP/2 connection, which would end other callers' requests too.
const maxSharedHead = 7 << 10

func headSize(r *http.Request) int {
	size := len(r.URL.EscapedPath()) + len(r.URL.RawQuery)
	for name, values := range r.Header {
		for _, value := range values {
			size += len(name) + len(value) + 32 // HTTP/2 counts 32 bytes of overhead for each field.
		}
	}
	return size
}

// Close closes idle connections.
func (c *Client) Close() {
	c.shared.CloseIdleConnections()
	c.pool.closeOlderThan(0)
}
