package main

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"fmt"
	"net"
	"net/http"
)

// tunnel turns the broker's endpoint into one that reaches host by CONNECT.
func (b *broker) tunnel(ctx context.Context, e endpoint, host string) (endpoint, error) {
	var ca []byte
	err := b.operate(ctx, "GET", "/ca.pem", nil, func(line []byte) { ca = fmt.Appendf(ca, "%s\n", line) })
	e.tunnelTo, e.tls = host, &tls.Config{RootCAs: x509.NewCertPool(), ServerName: host}
	e.tls.RootCAs.AppendCertsFromPEM(ca)
	return e, err
}

func (e endpoint) connect(conn net.Conn) error {
	auth := base64.StdEncoding.EncodeToString([]byte("bench:" + e.token))
	if _, err := fmt.Fprintf(conn, "CONNECT %[1]s:443 HTTP/1.1\r\nHost: %[1]s:443\r\nProxy-Authorization: Basic %[2]s\r\n\r\n", e.tunnelTo, auth); err != nil {
		return err
	}
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		return err
	}
	return checkStatus(response)
}
