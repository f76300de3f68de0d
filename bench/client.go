package main

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"
)

// endpoint is where the load generator sends its requests.
type endpoint struct {
	address, token string
	callers        []caller // if set, each call is the passthrough of one of them, picked at random
	tunnelTo       string   // a host to CONNECT to first
	tls            *tls.Config
	proxy          *process // nil for a direct call
}

// head returns a request up to its body.
func (e endpoint) head(method, path, contentType string, length int64) []byte {
	return fmt.Appendf(nil, "%s %s HTTP/1.1\r\nHost: %s\r\nAuthorization: Bearer %s\r\nContent-Type: %s\r\nContent-Length: %d\r\n\r\n",
		method, path, cmp.Or(e.tunnelTo, e.address), e.token, contentType, length)
}

// connection speaks HTTP/1.1 without http.Client, which would itself use more of the shared cores than nginx does.
type connection struct {
	net.Conn
	in *bufio.Reader
}

// dial returns a connection that fails after limit, and closes when ctx ends.
func (e endpoint) dial(ctx context.Context, limit time.Duration) (connection, error) {
	conn, err := (&net.Dialer{Timeout: limit}).DialContext(ctx, "tcp", e.address)
	if err != nil {
		return connection{}, err
	}
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	if err := conn.SetDeadline(time.Now().Add(limit)); err != nil {
		return connection{}, err
	}
	if e.tunnelTo != "" {
		if err := e.connect(conn); err != nil {
			return connection{}, err
		}
	}
	c := connection{Conn: conn}
	if e.tls != nil {
		secured := tls.Client(conn, e.tls)
		// The handshake is made now, so that it is not part of any measured call.
		c.Conn, err = secured, secured.HandshakeContext(ctx)
	}
	c.in = bufio.NewReader(c.Conn)
	return c, err
}

// receive returns the body of the next answer, if that is a success.
func (c connection) receive() (io.Reader, error) {
	response, err := http.ReadResponse(c.in, nil)
	if err != nil {
		return nil, err
	}
	return response.Body, checkStatus(response)
}

func checkStatus(response *http.Response) error {
	if response.StatusCode/100 == 2 {
		return nil
	}
	body, _ := io.ReadAll(io.LimitReader(response.Body, 1000))
	return fmt.Errorf("status %d: %s", response.StatusCode, body)
}
