package proxy

import (
	"cmp"
	"context"
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/earn/consent"
	"github.com/keyvalet/keyvalet/internal/gate"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto"
)

// Connect is the door for HTTPS_PROXY.
func (d Doors) Connect(w http.ResponseWriter, r *http.Request) {
	ctx, action := r.Context(), httpproto.ConnectAction(wire.RequestID(w), r.Host)
	token := tokenIn(r.Header.Get("Proxy-Authorization"))
	principal, err := d.authenticate(ctx, token, consent.Proof{AsBearer: true})
	if fault.Is(err, fault.TokenInvalid) {
		d.Broker.RejectToken(ctx, action, err)
		w.Header().Set("Proxy-Authenticate", `Basic realm="keyvalet"`)
		wire.ErrorAs(w, http.StatusProxyAuthRequired, fault.From(err).Try("set HTTPS_PROXY=http://keyvalet:TOKEN@BROKER, as `keyvalet run` does"))
		return
	}
	if err == nil {
		err = d.openTunnel(w, r, principal, token, action)
	}
	if err != nil {
		wire.Error(w, err)
	}
}

// openTunnel intercepts the connection if the grant covers its host, and otherwise relays it as a plain tunnel.
func (d Doors) openTunnel(w http.ResponseWriter, r *http.Request, principal gate.Principal, token string, action *gate.Action) error {
	ctx := r.Context()
	if r.ProtoMajor != 1 {
		return d.Broker.Refuse(ctx, principal, action, fault.Invalid("a tunnel is opened with HTTP/1.1").Try("any version may run inside it"))
	}
	var route httpproto.Route
	host, err := catalog.NormalizeHostPattern(r.Host)
	if err == nil && !strings.HasPrefix(host, "*") {
		if route, err = d.Broker.Route(ctx, principal, host); err != nil {
			return err
		}
	}
	if route.Host == "" {
		// Once the connection is taken over, net/http would mistake a caller's half-close for its leaving, and end the context.
		pipe, err := d.Broker.OpenPipe(context.WithoutCancel(ctx), principal, action)
		if err != nil {
			return err
		}
		pipe.Relay(establish(w))
		return nil
	}
	ticket, err := d.Broker.OpenTunnel(principal, route.Host)
	if err != nil {
		return d.Broker.Refuse(ctx, principal, action, err)
	}
	return d.intercept(ctx, w, principal, &Tunnel{ticket: ticket, host: host, pathPrefix: route.PathPrefix, token: token})
}

// establish takes over the connection and tells the caller that the tunnel is open. It returns nil if the caller has left.
func establish(w http.ResponseWriter) net.Conn {
	conn, buffered, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return nil
	}
	// If either of these fails the connection is closed, which the next read reports.
	_ = conn.SetDeadline(time.Time{})
	_, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\n"+wire.RequestIDHeader+": "+wire.RequestID(w)+"\r\n\r\n")
	return &tunnelConn{conn, buffered.Reader}
}

// intercept hands a tunnel to the HTTP server, as a TLS connection with a certificate for the tunnel's host.
func (d Doors) intercept(ctx context.Context, w http.ResponseWriter, principal gate.Principal, t *Tunnel) error {
	cert, err := d.CA.For(ctx, (&url.URL{Host: t.host}).Hostname(), principal.Grant.CreatedAt)
	if err != nil {
		t.ticket.Close()
		return err
	}
	if t.Conn = establish(w); t.Conn == nil {
		t.ticket.Close()
		return nil
	}
	config := &tls.Config{Certificates: []tls.Certificate{*cert}, NextProtos: []string{"h2", "http/1.1"}, MinVersion: tls.VersionTLS12, SessionTicketsDisabled: true}
	select {
	case d.Tunnels.opened <- tls.Server(t, config):
	case <-d.Tunnels.closed:
		_ = t.Close()
	}
	return nil
}

// Tunnelled serves one request from inside a tunnel.
func (d Doors) Tunnelled(w http.ResponseWriter, r *http.Request, t *Tunnel) {
	target := r.RequestURI
	if !strings.HasPrefix(target, "/") {
		target = "/" + strings.TrimPrefix(r.URL.RequestURI(), "/")
	}
	call := nativeCall(w, r, "connect", t.pathPrefix+target)
	tokenProblem := removeToken(call, t.token)
	var answer *httpproto.Answer
	var err error
	if problem := cmp.Or(refuseNavigation(r), t.checkHost(r), tokenProblem); problem != nil {
		err = t.ticket.Refuse(r.Context(), call.Action(), problem)
	} else {
		answer, err = d.Broker.DoInTunnel(r.Context(), t.ticket, call)
	}
	if fault.Is(err, fault.TokenInvalid) {
		// No later request in this tunnel can succeed.
		w.Header().Set("Connection", "close")
	}
	answerNativeCall(w, r, answer, err)
}

// checkHost refuses a request for another host than the tunnel's.
func (t *Tunnel) checkHost(r *http.Request) error {
	if r.Host == t.host {
		return nil
	}
	if host, _ := catalog.NormalizeHostPattern(r.Host); host == t.host {
		return nil
	}
	return fault.Policy("the request's Host is not %s, for which the tunnel was opened", t.host).Try("open a tunnel for each host")
}
