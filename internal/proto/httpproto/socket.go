package httpproto

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/coder/websocket"
	"golang.org/x/net/http/httpguts"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/gate/share"
)

// WantsSocket reports whether a request asks for a WebSocket.
func WantsSocket(r *http.Request) bool {
	return r.Method == http.MethodGet && r.ContentLength == 0 && httpguts.HeaderValuesContainsToken(r.Header["Upgrade"], "websocket")
}

// OfferedProtocols returns the subprotocols that a request for a WebSocket offers.
func OfferedProtocols(h http.Header) (offers []string) {
	for _, value := range h.Values("Sec-WebSocket-Protocol") {
		for offer := range strings.SplitSeq(value, ",") {
			if offer = strings.TrimSpace(offer); offer != "" {
				offers = append(offers, offer)
			}
		}
	}
	return offers
}

// Socket is an open WebSocket to the upstream. Relay must follow.
type Socket struct {
	f        *flight
	upstream *websocket.Conn
	turns    turns
}

// handshake is the transport through which the WebSocket library sends its upgrade, so that the secret is injected as in any call.
// If the upstream does not upgrade, its answer is kept whole for the caller; the library would read and drop it.
type handshake struct {
	f       *flight
	refusal *http.Response
	err     error
}

func (h *handshake) RoundTrip(r *http.Request) (*http.Response, error) {
	ours := h.f.request()
	ours.Header = r.Header
	resp, err := h.f.exchange(ours)
	if err != nil {
		h.err = err
		return nil, err
	}
	if resp.StatusCode != http.StatusSwitchingProtocols {
		h.refusal = resp
		return nil, http.ErrNotSupported
	}
	return resp, nil
}

func (f *flight) dial() (*Answer, error) {
	h, r := &handshake{f: f}, f.request()
	conn, resp, err := websocket.Dial(f.context(), r.URL.String(), &websocket.DialOptions{ //nolint:bodyclose // the library owns the body
		HTTPClient: &http.Client{Transport: h}, HTTPHeader: r.Header, Subprotocols: f.call.WebSocket.Protocols,
		OnPingReceived: func(context.Context, []byte) bool {
			f.ticket.Touch()
			return true
		},
	})
	switch {
	case h.refusal != nil:
		return f.answer(h.refusal)
	case h.err != nil:
		return nil, h.err
	case err != nil:
		// The library's error quotes the upstream's headers, which may echo the secret.
		return nil, fault.New(fault.UpstreamUnreachable, "%s answered with a WebSocket handshake that is not valid", f.ticket.Host).Try("check the path and the subprotocols")
	}
	for name := range resp.Header {
		if strings.HasPrefix(name, "Sec-Websocket-") {
			delete(resp.Header, name)
		}
	}
	socket := &Socket{f: f, upstream: conn, turns: turns{busy: make(chan struct{}, 1)}}
	return &Answer{Status: resp.StatusCode, Header: f.cleanHeader(resp.Header), Socket: socket}, nil
}

// Protocol returns the subprotocol that the upstream chose.
func (s *Socket) Protocol() string { return s.upstream.Subprotocol() }

// Relay passes messages both ways until either side or the grant ends, and then closes both sides. The caller is nil if it has left already.
func (s *Socket) Relay(caller *websocket.Conn) {
	f := s.f
	defer func() { _ = s.upstream.CloseNow() }()
	if caller == nil {
		s.settle(errCallerLeft)
		return
	}
	defer func() { _ = caller.CloseNow() }()
	ended := make(chan ending, 2)
	go func() { ended <- s.pump(caller, s.upstream, s.fromCaller) }()
	go func() { ended <- s.pump(s.upstream, caller, s.fromUpstream) }()
	var end ending
	select {
	case end = <-ended:
	case <-f.context().Done():
		end.err = whyCancelled(f.ticket)
	}
	closed, byPeer := errors.AsType[websocket.CloseError](end.err)
	refusal, byBroker := errors.AsType[*fault.Error](end.err)
	switch {
	case byPeer:
		s.settle(nil)
		_ = end.other.Close(closed.Code, f.secrets.String(closed.Reason))
	case byBroker && !errors.Is(refusal, errCallerLeft): // net/http may notice that the caller has dropped before the pump does.
		s.settle(refusal)
		go func() { _ = s.upstream.Close(websocket.StatusGoingAway, "") }()
		CloseWith(caller, refusal)
	case end.other == caller:
		// The upstream dropped its connection. The caller's is dropped too, because no close frame may carry the code 1006.
		s.settle(f.explain(io.ErrUnexpectedEOF))
	default:
		s.settle(errCallerLeft)
	}
}

func (s *Socket) settle(err error) {
	s.turns.close()
	s.f.settle(err)
}

// maxCloseReason is the longest reason that a close frame can carry.
const maxCloseReason = 123

// CloseWith closes a caller's socket with one of the broker's own errors.
func CloseWith(caller *websocket.Conn, err *fault.Error) {
	code := websocket.StatusPolicyViolation
	switch err.Code {
	case fault.TooLarge:
		code = websocket.StatusMessageTooBig
	case fault.UpstreamUnreachable, fault.AuthFailed, fault.VaultUnavailable:
		code = websocket.StatusInternalError
	}
	reason := string(err.Code) + ": " + err.Message
	_ = caller.Close(code, strings.ToValidUTF8(reason[:min(len(reason), maxCloseReason)], "")) // The caller may be gone.
}

// ending says why one direction stopped, and which side has yet to hear of it.
type ending struct {
	err   error
	other *websocket.Conn
}

// messageFilter checks or scrubs one message. Memory that it needs for the message is taken on the claim.
type messageFilter func(websocket.MessageType, io.Reader, *share.Claim) (io.Reader, error)

// pump streams messages in one direction until that fails.
func (s *Socket) pump(from, to *websocket.Conn, filter messageFilter) ending {
	// When a context ends, the library drops the connection without a close frame. So the pump's context never ends.
	ctx := context.WithoutCancel(s.f.context())
	from.SetReadLimit(-1)
	buffer := make([]byte, 16<<10)
	passOne := func() error {
		kind, message, err := from.Reader(ctx)
		if err != nil {
			return err
		}
		claim := s.f.broker.Claim(s.f.ticket.Principal)
		defer claim.Release()
		if message, err = filter(kind, message, claim); err != nil {
			return err
		}
		return sendMessage(ctx, to, kind, message, buffer)
	}
	for {
		err := passOne()
		if errors.Is(err, errPeerGone) {
			// The other direction may be about to read a close frame that says why the peer has gone, which is the better ending.
			time.Sleep(time.Second)
			return ending{err, from}
		}
		if err != nil {
			return ending{err, to}
		}
	}
}

var errPeerGone = errors.New("the receiving side is gone")

// sendMessage sends one message: in one frame if it fits the buffer, and otherwise a buffer at a time.
func sendMessage(ctx context.Context, to *websocket.Conn, kind websocket.MessageType, message io.Reader, buffer []byte) error {
	n, last, err := fill(buffer, message)
	if err != nil {
		return err
	}
	if last {
		if to.Write(ctx, kind, buffer[:n]) != nil {
			return errPeerGone
		}
		return nil
	}
	frames, err := to.Writer(ctx, kind)
	if err != nil {
		return errPeerGone
	}
	for {
		if _, err := frames.Write(buffer[:n]); err != nil {
			return errPeerGone
		}
		if last {
			break
		}
		if n, last, err = fill(buffer, message); err != nil {
			return err
		}
	}
	if frames.Close() != nil {
		return errPeerGone
	}
	return nil
}

// fill reads until the buffer is full or the message has ended.
func fill(buffer []byte, message io.Reader) (filled int, last bool, _ error) {
	for filled < len(buffer) {
		n, err := message.Read(buffer[filled:])
		filled += n
		if err == io.EOF { // A wrapped EOF is no end: it comes from a connection that was dropped.
			return filled, true, nil
		}
		if err != nil {
			return filled, false, err
		}
	}
	return filled, false, nil
}
