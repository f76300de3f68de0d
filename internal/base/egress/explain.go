package egress

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

func is[E error](err error) bool {
	_, ok := errors.AsType[E](err)
	return ok
}

// Explain turns a failure to talk to host into an error for the caller.
func (c *Client) Explain(host string, err error) *fault.Error {
	if f, ok := errors.AsType[*fault.Error](err); ok {
		return f
	}
	unreachable := func(what string) *fault.Error {
		return fault.New(fault.UpstreamUnreachable, "%s %s", host, what).Try("try again, or check the provider's status and this machine's network")
	}
	op, _ := errors.AsType[*net.OpError](err)
	netErr, _ := errors.AsType[net.Error](err)
	switch {
	case is[*net.DNSError](err):
		return unreachable("does not resolve").Try("check the host's spelling and this machine's DNS; behind a company proxy, set --upstream-proxy")
	case is[x509.HostnameError](err):
		return unreachable("showed a certificate for another name")
	case is[*tls.CertificateVerificationError](err):
		return unreachable("showed a certificate that is expired or not trusted").Try("for a private CA, start the broker with --upstream-ca FILE")
	case netErr != nil && netErr.Timeout():
		return unreachable("did not accept a connection within --connect-timeout (" + c.config.ConnectTimeout.String() + ")")
	case op != nil && (op.Op == "dial" || op.Op == "proxyconnect"):
		return unreachable("cannot be reached: " + op.Err.Error())
	case op != nil && op.Op == "remote error":
		return unreachable("refused the handshake: " + op.Err.Error())
	case op != nil || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF):
		return unreachable("closed the connection before its answer was complete")
	}
	return unreachable("broke off, or sent an answer that is not valid HTTP or whose headers pass 1 MiB")
}
