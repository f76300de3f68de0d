package httpproto

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/coder/websocket"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// Socket is an open WebSocket to the upstream. Relay must follow.
type Socket struct {
	f        *flight
	upstream *websocket.Conn
	turns    turns
}

// handshake lets the library send its upgrade through the pipeline, and keeps any other answer whole for the caller.
type handshake struct {
	f       *flight
	refusal *http.Response
	err     error
}

func (h *handshake) RoundTrip(r *http.Request) (*http.Response, error) {
	ours := h.f.request()
	ours.Header = r.Header
	resp, err := h.f.exchange(ours)
	if h.err = err; err == nil && resp.StatusCode != http.StatusSwitchingProtocols {
		h.refusal = resp
		return nil, http.ErrNotSupported
	}
	return resp, err
}

func (f *flight) dial() (*Answer, error) {
	h, r := &handshake{f: f}, f.request()
	conn, resp, err := websocket.Dial(f.ctx, r.URL.String(), &websocket.DialOptions{ //nolint:bodyclose // the library owns it
		HTTPClient: &http.Client{Transport: h}, HTTPHeader: r.Header, Subprotocols: f.call.Protocols,
		OnPingReceived: func(context.Context, []byte) bool { f.touch(); return true },
	})
	switch {
	case h.refusal != nil:
		return f.answer(h.refusal)
	case h.err != nil:
		return nil, h.err
	case err != nil: // its text quotes the upstream
		return nil, fault.New(fault.UpstreamUnreachable, "%s answered with a WebSocket handshake that is not valid", f.host).Try("check the path and the subprotocols")
	}
	for name := range resp.Header {
		if strings.HasPrefix(name, "Sec-Websocket-") {
			delete(resp.Header, name)
		}
	}
	return &Answer{Status: resp.StatusCode, Header: f.cleanHeader(resp.Header), Socket: &Socket{f, conn, turns{busy: make(chan struct{}, 1)}}}, nil
}

// Protocol returns the subprotocol that the upstream chose.
func (s *Socket) Protocol() string { return s.upstream.Subprotocol() }

// Relay passes messages both ways until either side or the grant ends, and then closes both. A nil caller has left already.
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
	case <-f.ctx.Done():
		end.err = f.explain(nil)
	}
	closed, byPeer := errors.AsType[websocket.CloseError](end.err)
	refusal, byUs := errors.AsType[*fault.Error](end.err)
	switch {
	case byPeer:
		s.settle(nil)
		_ = end.other.Close(closed.Code, f.secrets.String(closed.Reason))
	case byUs && !errors.Is(refusal, errCallerLeft): // net/http may see the caller drop before the pump does
		s.settle(refusal)
		go func() { _ = s.upstream.Close(websocket.StatusGoingAway, "") }()
		CloseWith(caller, refusal)
	case end.other == caller: // a dropped connection is passed on as one, since no frame may say 1006
		s.settle(f.explain(io.ErrUnexpectedEOF))
	default:
		s.settle(errCallerLeft)
	}
}

// CloseWith closes a caller's socket for one of the broker's own errors.
func CloseWith(caller *websocket.Conn, err *fault.Error) {
	code := websocket.StatusPolicyViolation
	switch err.Code {
	case fault.TooLarge:
		code = websocket.StatusMessageTooBig
	case fault.UpstreamUnreachable, fault.AuthFailed, fault.VaultUnavailable:
		code = websocket.StatusInternalError
	}
	reason := string(err.Code) + ": " + err.Message
	_ = caller.Close(code, strings.ToValidUTF8(reason[:min(len(reason), 123)], "")) // the caller may be gone
}

// ending is why one direction stopped, and which side has yet to hear of it.
type ending struct {
	err   error
	other *websocket.Conn
}

// pump streams messages one way. Its contexts never end, because the library would then drop the connection without a close frame.
func (s *Socket) pump(from, to *websocket.Conn, filter func(websocket.MessageType, io.Reader) (io.Reader, error)) ending {
	ctx := context.WithoutCancel(s.f.ctx)
	from.SetReadLimit(-1)
	start := make([]byte, 16<<10)
	for {
		kind, message, err := from.Reader(ctx)
		if err == nil {
			message, err = filter(kind, message)
		}
		if err == nil {
			err = pass(ctx, to, kind, message, start)
		}
		if errors.Is(err, errPeerGone) {
			time.Sleep(time.Second) // the other direction may read a close frame that says why
			return ending{err, from}
		}
		if err != nil {
			return ending{err, to}
		}
	}
}

var errPeerGone = errors.New("the receiving side is gone")

// pass sends one message: in one frame if it fits the buffer, and otherwise as it arrives.
func pass(ctx context.Context, to *websocket.Conn, kind websocket.MessageType, message io.Reader, buffer []byte) error {
	var frames io.WriteCloser
	for filled := 0; ; {
		n, err := message.Read(buffer[filled:])
		last := err == io.EOF //nolint:errorlint // a wrapped EOF is a dropped connection
		if filled += n; err != nil && !last {
			return err
		}
		switch {
		case last && frames == nil:
			err = to.Write(ctx, kind, buffer[:filled])
		case last || filled == len(buffer):
			if frames == nil {
				frames, err = to.Writer(ctx, kind)
			}
			if frames != nil {
				_, err = frames.Write(buffer[:filled])
			}
			if filled = 0; last && err == nil {
				err = frames.Close()
			}
		}
		if err != nil {
			return errPeerGone
		}
		if last {
			return nil
		}
	}
}
