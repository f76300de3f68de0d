package proxy

import (
	"bufio"
	"context"
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/earn/consent"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto"
)

// Tunnel is a connection that CONNECT opened.
type Tunnel struct {
	net.Conn
	// early holds what the client sent without waiting for our answer.
	early   *bufio.Reader
	release func()
	// The rest is set if the broker ends its TLS.
	route                httpproto.Route
	host, token, tokenID string
}

// Close gives the tunnel's place back to its grant.
func (t *Tunnel) Close() error {
	t.release()
	return t.Conn.Close()
}

func (t *Tunnel) Read(p []byte) (int, error) {
	if t.early.Buffered() > 0 {
		return t.early.Read(p)
	}
	return t.Conn.Read(p)
}

// Tunnels is a listener that hands tunnels back to the HTTP server, which then reads the requests inside them.
type Tunnels struct {
	opened chan net.Conn
	closed chan struct{}
	once   sync.Once

	mu      sync.Mutex
	byGrant map[string]int
}

// maxTunnels keeps one grant from using up the broker's descriptors.
const maxTunnels = 512

// admit counts a grant's tunnel until release.
func (l *Tunnels) admit(grantID string) (release func(), _ error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.byGrant[grantID] >= maxTunnels {
		return nil, fault.New(fault.RateLimited, "the grant has %d tunnels open", maxTunnels).Try("close some, or reuse them")
	}
	l.byGrant[grantID]++
	return sync.OnceFunc(func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		if l.byGrant[grantID]--; l.byGrant[grantID] == 0 {
			delete(l.byGrant, grantID)
		}
	}), nil
}

// NewTunnels returns the listener.
func NewTunnels() *Tunnels {
	return &Tunnels{opened: make(chan net.Conn), closed: make(chan struct{}), byGrant: map[string]int{}}
}

// Accept implements net.Listener.
func (l *Tunnels) Accept() (net.Conn, error) {
	select {
	case conn := <-l.opened:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

// Close implements net.Listener.
func (l *Tunnels) Close() error {
	l.once.Do(func() { close(l.closed) })
	return nil
}

// Addr implements net.Listener.
func (*Tunnels) Addr() net.Addr { return &net.TCPAddr{} }

type tunnelKey struct{}

// MarkTunnel is the server's ConnContext.
func MarkTunnel(ctx context.Context, conn net.Conn) context.Context {
	if secure, ok := conn.(*tls.Conn); ok {
		if t, ok := secure.NetConn().(*Tunnel); ok {
			return context.WithValue(ctx, tunnelKey{}, t)
		}
	}
	return ctx
}

// TunnelOf returns the tunnel through which a request came, or nil.
func TunnelOf(r *http.Request) *Tunnel {
	t, _ := r.Context().Value(tunnelKey{}).(*Tunnel)
	return t
}

func (d Doors) rootCertificate(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "application/x-pem-file")
	_, _ = io.WriteString(w, d.CA.PEM())
}

// Connect is the door for HTTPS_PROXY.
func (d Doors) Connect(w http.ResponseWriter, r *http.Request) {
	token := tokenIn(r.Header.Get("Proxy-Authorization"))
	pass, err := d.authenticate(r.Context(), token, consent.Proof{AsBearer: true})
	if fault.Is(err, fault.TokenInvalid) {
		w.Header().Set("Proxy-Authenticate", `Basic realm="keyvalet"`)
		wire.ErrorAs(w, http.StatusProxyAuthRequired, fault.From(err).Try("set HTTPS_PROXY=http://keyvalet:TOKEN@BROKER, as `keyvalet run` does"))
		return
	}
	if err == nil && r.ProtoMajor != 1 {
		err = fault.Invalid("a tunnel is opened with HTTP/1.1").Try("any version may run inside it")
	}
	var route httpproto.Route
	host, badHost := catalog.NormalizeHostPattern(r.Host)
	if err == nil && badHost == nil && !strings.HasPrefix(host, "*") {
		route, err = d.Broker.Route(r.Context(), pass.Grant, host)
	}
	var release func()
	if err == nil {
		release, err = d.Tunnels.admit(pass.Grant.ID)
	}
	switch {
	case err != nil:
		wire.Error(w, err)
		return
	case route.Host != "":
		err = d.intercept(w, Tunnel{release: release, route: route, host: host, token: token, tokenID: pass.TokenID})
	default:
		var pipe *httpproto.Pipe
		// Once the connection is ours, net/http would take a caller's half-close for its leaving.
		if pipe, err = d.Broker.OpenPipe(context.WithoutCancel(r.Context()), pass, &httpproto.Call{RequestID: wire.RequestID(w), Door: "connect", Host: r.Host}); err == nil {
			pipe.Relay(establish(w, &Tunnel{release: release}))
		}
	}
	if err != nil {
		release()
		wire.Error(w, err)
	}
}

// establish takes over the connection and says yes. It returns nil if the caller has left.
func establish(w http.ResponseWriter, t *Tunnel) net.Conn {
	conn, buffered, err := http.NewResponseController(w).Hijack()
	if err != nil {
		t.release()
		return nil
	}
	t.Conn, t.early = conn, buffered.Reader
	_ = conn.SetDeadline(time.Time{})
	_, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\n"+wire.RequestIDHeader+": "+wire.RequestID(w)+"\r\n\r\n") // a failure shows at the next read
	return t
}

func (d Doors) intercept(w http.ResponseWriter, t Tunnel) error {
	cert, err := d.CA.For((&url.URL{Host: t.host}).Hostname())
	if err != nil {
		return err
	}
	if conn := establish(w, &t); conn != nil {
		config := &tls.Config{Certificates: []tls.Certificate{*cert}, NextProtos: []string{"h2", "http/1.1"}, MinVersion: tls.VersionTLS12, SessionTicketsDisabled: true}
		select {
		case d.Tunnels.opened <- tls.Server(conn, config):
		case <-d.Tunnels.closed:
			_ = conn.Close()
		}
	}
	return nil
}

// Tunnelled serves one request from inside a tunnel.
func (d Doors) Tunnelled(w http.ResponseWriter, r *http.Request, t *Tunnel) {
	pass, err := d.Broker.Grants.Check(r.Context(), t.tokenID)
	if err != nil {
		d.Broker.CountBadToken()
		w.Header().Set("Connection", "close")
		wire.Error(w, err)
		return
	}
	target := r.RequestURI
	if !strings.HasPrefix(target, "/") {
		target = "/" + strings.TrimPrefix(r.URL.RequestURI(), "/")
	}
	call := transparentCall(r, "connect", t.route.PathPrefix+target)
	call.Host = t.route.Host
	removeToken(call, t.token)
	if r.Host != t.host {
		if inner, _ := catalog.NormalizeHostPattern(r.Host); inner != t.host {
			call.Malformed = fault.Policy("the request's Host is not %s, for which the tunnel was opened", t.host).Try("open a tunnel for each host")
		}
	}
	if answer := d.forward(w, r, pass, call); answer != nil {
		relay(w, answer)
	}
}
