package egress

import (
	"context"
	"crypto/x509"
	"net"
	"slices"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// serverPorts has the schemes with which --allow-upstream names a database or an SSH host, and their usual ports.
var serverPorts = map[string]string{"postgres": "5432", "mysql": "3306", "redis": "6379", "ssh": "22"}

// IsServer reports whether the origin is a database or an SSH host, and not one for HTTP.
func (o Origin) IsServer() bool { return serverPorts[o.Scheme] != "" }

// CheckServer decides whether a database or an SSH host may be reached. The operator chose the address of their own credential, so it may be a private one.
// Anyone else's must be named by --allow-upstream, with its protocol, so that nobody can speak one protocol to a port that was opened for another.
func (c *Client) CheckServer(server Origin, operator bool) error {
	if operator || slices.Contains(c.config.Servers, server) {
		return nil
	}
	return fault.Policy("only the operator's credentials may reach %s", server.Host).Try("the operator starts the broker with --allow-upstream %s://%s", server.Scheme, server.address())
}

// DialServer opens a connection to a server that passed CheckServer.
func (c *Client) DialServer(ctx context.Context, server Origin) (conn net.Conn, err error) {
	name, _ := split(server.Host)
	address, redirected := c.config.redirect(split(server.Host))
	switch {
	case redirected:
		conn, err = c.dialer.DialContext(ctx, "tcp", address)
	case c.config.Proxy == nil || plainlyPrivate(name) || slices.Contains(c.config.Servers, server):
		conn, err = c.dialer.DialContext(ctx, "tcp", server.address())
	default:
		conn, err = c.dialThroughProxy(ctx, server.address())
	}
	if err != nil {
		return nil, c.Explain(server.Host, err)
	}
	return conn, nil
}

// Roots returns the roots that the broker trusts, or nil for the system's.
func (c *Client) Roots() *x509.CertPool { return c.config.Roots }

// ConnectTimeout is how long each step of opening a connection may take.
func (c *Client) ConnectTimeout() time.Duration { return c.config.ConnectTimeout }
