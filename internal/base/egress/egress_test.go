package egress

import (
	"context"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

func TestOnlyPublicAddressesPass(t *testing.T) {
	for want, list := range map[bool]string{
		true: "1.1.1.1 172.32.0.1 100.128.0.1 2606:4700::1111 ::ffff:1.1.1.1 64:ff9b::101:101 2002:101:101::1",
		false: "0.0.0.0 0.1.2.3 10.0.0.1 100.100.100.200 127.0.0.1 127.9.9.9 168.63.129.16 169.254.169.254 172.16.0.1 172.31.255.255 192.0.0.192 " +
			"192.168.1.1 198.18.0.1 224.0.0.1 255.255.255.255 :: ::1 fe80::1 fe80::1%eth0 fc00::1 fd00:ec2::254 fec0::1 ff02::1 " +
			"::ffff:127.0.0.1 ::ffff:169.254.169.254 ::127.0.0.1 ::ffff:0:7f00:1 64:ff9b::a9fe:a9fe 64:ff9b:1::1 2002:7f00:1:: 2002:a9fe:a9fe::1 " +
			"2001:0:4136:e378:8000:63bf:80ff:fffe 2606:4700::5efe:a00:1 2001:db8::1",
	} {
		for text := range strings.FieldsSeq(list) {
			if got := Public(netip.MustParseAddr(text)); got != want {
				t.Errorf("Public(%s) = %t", text, got)
			}
		}
	}
}

func TestHostsHaveOneSpelling(t *testing.T) {
	for host, want := range map[string]string{
		"API.Example.COM": "api.example.com", "api.example.com.": "api.example.com", "api.example.com:443": "api.example.com",
		"Bücher.example": "xn--bcher-kva.example", "XN--BCHER-KVA.example": "xn--bcher-kva.example", "localhost:08080": "localhost:8080",
		"[0::1]:8080": "[::1]:8080", "::1": "[::1]", "127.0.0.1": "127.0.0.1",
		"": "", "https://example.com": "", "example.com/x": "", "u@example.com": "", "a b.com": "", "a..com": "", "example.com:0": "",
		"2130706433": "", "0x7f.1": "", "127.1": "", "0177.0.0.1": "", "１２７.０.０.１": "", "*.example.com": "", "fe80::1%eth0": "",
	} {
		if got, err := NormalizeHost(host); got != want || (err == nil) != (want != "") {
			t.Errorf("NormalizeHost(%q) = %q, %v; want %q", host, got, err, want)
		}
	}
}

// resolvingTo returns a client for which every name has the given addresses.
func resolvingTo(config Config, addresses string) (*Client, *atomic.Int32) {
	config.ConnectTimeout = 5 * time.Second
	c, lookups := New(config), &atomic.Int32{}
	c.resolver.lookup = func(context.Context, string, string) (addrs []netip.Addr, _ error) {
		lookups.Add(1)
		for text := range strings.FieldsSeq(addresses) {
			addrs = append(addrs, netip.MustParseAddr(text))
		}
		return addrs, nil
	}
	return c, lookups
}

func TestCheck(t *testing.T) {
	local, _ := ParseOrigin("http://127.0.0.1:11434")
	all, _ := ParseConnectTo("*:443:127.0.0.1:1")
	for _, tc := range []struct {
		name, host, addresses, scheme string
		config                        Config
		user                          bool
	}{
		{name: "public", host: "a.example", addresses: "1.1.1.1 2606:4700::1111", scheme: "https"},
		{name: "one private answer among public ones", host: "a.example", addresses: "1.1.1.1 ::ffff:10.0.0.1"},
		{name: "another port", host: "a.example:8443", addresses: "1.1.1.1"},
		{name: "metadata name", host: "metadata.google.internal", addresses: "1.1.1.1"},
		{name: "exception", host: "127.0.0.1:11434", config: Config{Allowed: []Origin{local}}, scheme: "http"},
		{name: "exception, other port", host: "127.0.0.1:11435", config: Config{Allowed: []Origin{local}}},
		{name: "exception, not the operator", host: "127.0.0.1:11434", config: Config{Allowed: []Origin{local}}, user: true},
		{name: "named address", host: "a.example", addresses: "10.0.0.1", config: Config{ConnectTo: []ConnectTo{all}}, scheme: "https"},
		{name: "a wildcard does not name a private host", host: "localhost", config: Config{ConnectTo: []ConnectTo{all}}},
	} {
		c, _ := resolvingTo(tc.config, tc.addresses)
		scheme, err := c.Check(t.Context(), tc.host, !tc.user)
		if scheme != tc.scheme || fault.Is(err, fault.PolicyViolation) != (tc.scheme == "") {
			t.Errorf("%s: got %q, %v", tc.name, scheme, err)
		}
	}
}

func TestTheDialerItselfRefusesANameThatResolvesToLoopback(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("the listener was reached") }))
	defer server.Close()
	c, lookups := resolvingTo(Config{}, "127.0.0.1")
	for range 2 {
		r, _ := http.NewRequest("GET", strings.Replace(server.URL, "127.0.0.1", "rebound.example", 1), nil)
		if _, err := c.RoundTrip(r); !fault.Is(err, fault.PolicyViolation) {
			t.Errorf("got %v", err)
		}
	}
	if lookups.Load() != 1 {
		t.Errorf("the name was resolved %d times", lookups.Load())
	}
}

func TestADeadAddressFallsBackToTheNext(t *testing.T) {
	server := httptest.NewServer(http.NotFoundHandler())
	defer server.Close()
	_, port := split(server.Listener.Addr().String())
	conn, err := dialAny(t.Context(), &net.Dialer{}, []netip.Addr{netip.MustParseAddr("127.0.0.2"), netip.MustParseAddr("127.0.0.1")}, port)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	if conn.RemoteAddr().String() != server.Listener.Addr().String() {
		t.Errorf("connected to %s", conn.RemoteAddr())
	}
}

func TestTheUpstreamProxyCarriesCalls(t *testing.T) {
	upstream := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(204) }))
	defer upstream.Close()
	asked := make(chan string, 1)
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		asked <- r.Method + " " + r.Host
		far, _ := net.Dial("tcp", upstream.Listener.Addr().String())
		near, _, _ := http.NewResponseController(w).Hijack()
		defer far.Close()
		_, _ = io.WriteString(near, "HTTP/1.1 200 OK\r\n\r\n")
		go func() { _, _ = io.Copy(near, far) }()
		_, _ = io.Copy(far, near)
	}))
	defer proxy.Close()
	proxyURL, _ := url.Parse(proxy.URL)
	c, _ := resolvingTo(Config{Proxy: proxyURL, Roots: upstream.Client().Transport.(*http.Transport).TLSClientConfig.RootCAs}, "")
	defer c.Close()
	r, _ := http.NewRequest("GET", "https://example.com/", nil)
	resp, err := c.RoundTrip(r)
	if err != nil || resp.StatusCode != 204 || <-asked != "CONNECT example.com:443" {
		t.Fatal(resp, err)
	}
}

func TestALargeHeaderGetsAConnectionOfItsOwn(t *testing.T) {
	upstream := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { w.Header().Set("Peer", r.RemoteAddr) }))
	upstream.EnableHTTP2 = true
	upstream.StartTLS()
	defer upstream.Close()
	origin, _ := ParseOrigin(upstream.URL)
	c, _ := resolvingTo(Config{Allowed: []Origin{origin}, Roots: upstream.Client().Transport.(*http.Transport).TLSClientConfig.RootCAs}, "")
	defer c.Close()
	peer := func(size int) string {
		r, _ := http.NewRequest("GET", upstream.URL, nil)
		r.Header.Set("Filler", strings.Repeat("x", size))
		resp, err := c.RoundTrip(r)
		if err != nil {
			t.Fatal(err)
		}
		defer resp.Body.Close()
		return resp.Header.Get("Peer")
	}
	if first, large, again := peer(10), peer(20000), peer(10); first != again || large == first {
		t.Errorf("the connections were %s, %s and %s", first, large, again)
	}
}
