package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"strconv"
	"time"

	"github.com/coder/websocket"

	"github.com/keyvalet/keyvalet/internal/api/operator"
	"github.com/keyvalet/keyvalet/internal/api/proxy"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/handover"
)

// keepAliveInterval is shorter than the minute after which load balancers close an idle connection.
const keepAliveInterval = 25 * time.Second

// listener stands for one database or SSH host on loopback, and carries each connection to the broker. It understands no protocol.
type listener struct {
	operator.Server
	net.Listener
	// broker has the grant's token.
	broker *client
}

// listen opens a listener for each of the session's servers. The port is 0 for any free one.
func (s *session) listen(ctx context.Context, port int) (listeners []*listener, _ error) {
	for _, server := range s.Servers {
		socket, err := new(net.ListenConfig).Listen(ctx, "tcp", net.JoinHostPort("127.0.0.1", strconv.Itoa(port)))
		if err != nil {
			return nil, fault.Invalid("cannot listen on loopback for %s: %v", server.Credential, err).Try("choose another --port, or leave it out")
		}
		l := &listener{server, socket, &client{s.client.base, s.Token, s.client.transport}}
		go l.serve(ctx)
		listeners = append(listeners, l)
	}
	return listeners, nil
}

// address is the listener's host and port.
func (l *listener) address() string { return l.Addr().String() }

// url is what a program uses in the place of the real one.
func (l *listener) url() string { return l.URL(l.address(), l.broker.token) }

// serve runs for as long as this process lives.
func (l *listener) serve(ctx context.Context) {
	for ctx.Err() == nil {
		local, err := l.Accept()
		if err != nil {
			// The process has probably run out of descriptors, which may pass.
			time.Sleep(50 * time.Millisecond)
			continue
		}
		go func() {
			defer local.Close()
			if err := l.carry(ctx, local); err != nil {
				f := fault.From(err)
				note("keyvalet: a connection to %s was refused: %s", l.Credential, fault.Printable(err.Error()+"; "+f.Hint))
			}
		}()
	}
}

// roundTripper lets the WebSocket library use a client's own way of sending, which adds the token and reads the broker's errors.
type roundTripper func(*http.Request) (*http.Response, error)

func (f roundTripper) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

// carry copies one connection to the broker and back. It returns an error only if the broker did not take it.
func (l *listener) carry(ctx context.Context, local net.Conn) error {
	if handover.Supported && l.broker.isLocal() {
		return l.handOver(ctx, local.(*net.TCPConn))
	}
	options := &websocket.DialOptions{HTTPClient: &http.Client{Transport: roundTripper(l.broker.do)}}
	socket, _, err := websocket.Dial(ctx, l.broker.base+proxy.ConnectionsPrefix+l.Credential, options) //nolint:bodyclose // the answer's body is the socket
	if refusal, ok := errors.AsType[*fault.Error](err); ok {
		return refusal
	} else if err != nil {
		return fault.New(fault.UpstreamUnreachable, "%v", err).Try("check that the broker runs, and that whatever stands before it passes WebSockets")
	}
	defer socket.CloseNow() //nolint:errcheck // it may be closed already
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	go keepAlive(ctx, socket)
	remote := websocket.NetConn(ctx, socket, websocket.MessageBinary)
	go func() {
		// However either direction ends, the connection is over, and the protocol has told its client whatever there was to tell.
		_, _ = io.Copy(remote, local)
		_ = remote.Close()
	}()
	_, _ = io.Copy(local, remote)
	return nil
}

// handOver gives a broker on this machine the connection itself, which is much cheaper than copying it.
// It returns when the broker is done with the connection. The broker closes it if this process ends first.
func (l *listener) handOver(ctx context.Context, local *net.TCPConn) error {
	var channel *net.UnixConn
	trace := &httptrace.ClientTrace{GotConn: func(got httptrace.GotConnInfo) { channel = got.Conn.(*net.UnixConn) }}
	request, err := http.NewRequestWithContext(httptrace.WithClientTrace(ctx, trace), http.MethodGet, l.broker.base+proxy.ConnectionsPrefix+l.Credential, nil)
	if err != nil {
		return err
	}
	request.Header.Set("Connection", "Upgrade")
	request.Header.Set("Upgrade", handover.Protocol)
	answer, err := l.broker.do(request)
	if err != nil {
		return err
	}
	defer answer.Body.Close()
	if err := handover.Send(channel, local); err != nil {
		return fmt.Errorf("hand the connection to the broker: %w", err)
	}
	// While this copy is open, the client would not see the broker close its own.
	_ = local.Close()
	_, _ = answer.Body.Read(make([]byte, 1))
	return nil
}

// keepAlive sends empty messages, which the broker passes over. A ping would need an answer, and the broker does not read while it waits for a server.
func keepAlive(ctx context.Context, socket *websocket.Conn) {
	tick := time.NewTicker(keepAliveInterval)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
			_ = socket.Write(ctx, websocket.MessageBinary, nil) // The copying notices a socket that has failed.
		}
	}
}
