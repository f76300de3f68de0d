package egress

import (
	"bufio"
	"context"
	"crypto/tls"
	"encoding/base64"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// Dial opens a plain connection to a host that passed Check.
func (c *Client) Dial(ctx context.Context, host string) (conn net.Conn, err error) {
	address := Origin{"https", host}.address()
	if _, named := c.named(address); named || c.config.Proxy == nil {
		conn, err = c.dial(ctx, "tcp", address)
	} else {
		// The caller chose the name, so the proxy gets the address that was checked and resolves nothing.
		name, port := split(address)
		var addrs []netip.Addr
		if addrs, err = c.resolver.resolve(ctx, name); err == nil {
			conn, err = c.dialThroughProxy(ctx, net.JoinHostPort(addrs[0].Unmap().String(), port))
		}
	}
	if err != nil {
		return nil, c.Explain(host, err)
	}
	return conn, nil
}

func (c *Client) dialThroughProxy(ctx context.Context, address string) (net.Conn, error) {
	p := c.config.Proxy
	conn, err := c.dial(ctx, "tcp", Origin{p.Scheme, p.Host}.address())
	if err != nil {
		return nil, err
	}
	if p.Scheme == "https" {
		conn = tls.Client(conn, &tls.Config{ServerName: p.Hostname(), RootCAs: c.config.Roots, MinVersion: tls.VersionTLS12})
	}
	r := &http.Request{Method: http.MethodConnect, URL: &url.URL{Opaque: address}, Host: address, Header: http.Header{}}
	if p.User != nil {
		password, _ := p.User.Password()
		r.Header.Set("Proxy-Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(p.User.Username()+":"+password)))
	}
	_ = conn.SetDeadline(time.Now().Add(c.config.ConnectTimeout))
	var resp *http.Response
	if err = r.Write(conn); err == nil { // A TLS server waits for its client to speak, so the buffered reader takes nothing beyond the answer.
		resp, err = http.ReadResponse(bufio.NewReader(io.LimitReader(conn, MaxAnswerHeaderBytes)), r) //nolint:bodyclose // its body is the connection
	}
	if err == nil && resp.StatusCode != http.StatusOK {
		err = fault.New(fault.UpstreamUnreachable, "the upstream proxy answered %d for %s", resp.StatusCode, address).Try("check --upstream-proxy")
	}
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	return conn, conn.SetDeadline(time.Time{})
}
