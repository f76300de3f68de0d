package proxy

import (
	"cmp"
	"context"
	"encoding/json"
	"io"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/coder/websocket"

	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/gate/share"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto"
)

// Limits on the connect frame.
const (
	maxConnectFrame = 128 << 10
	connectTimeout  = 10 * time.Second
)

// accept upgrades the caller's connection, or writes why it cannot and returns nil.
func accept(w http.ResponseWriter, r *http.Request, protocols ...string) *websocket.Conn {
	// The origin does not matter: only a token opens a door, and no browser adds one by itself.
	conn, _ := websocket.Accept(w, r, &websocket.AcceptOptions{Subprotocols: protocols, InsecureSkipVerify: true})
	return conn
}

// upgrade answers a passthrough call that the upstream has upgraded.
func upgrade(w http.ResponseWriter, r *http.Request, answer *httpproto.Answer) {
	maps.Copy(w.Header(), answer.Header)
	protocol := answer.Socket.Protocol()
	if protocol == "" && slices.Contains(httpproto.OfferedProtocols(r.Header), "token") {
		// This offer only carried the token, so the upstream never saw it. A browser still insists that one of its offers is chosen.
		protocol = "token"
	}
	answer.Socket.Relay(accept(w, r, protocol))
}

var errNoUpgrade = fault.Invalid("this door takes only a WebSocket upgrade").Try("connect with a WebSocket client, or use POST /aivault/proxy")

type connectFrame struct {
	Capability string     `json:"capability"`
	Credential string     `json:"credential"`
	Path       string     `json:"path"`
	Headers    headerList `json:"headers"`
	Protocols  []string   `json:"protocols"`
}

// socket is the door whose first message says where to connect.
func (d Doors) socket(w http.ResponseWriter, r *http.Request) {
	call := &httpproto.Call{RequestID: wire.RequestID(w), Door: "websocket", Method: http.MethodGet, WebSocket: &httpproto.Upgrade{}}
	principal, ok := d.callerOf(w, r, call, wire.Bearer(r), wire.ProofOf(r))
	if !ok {
		return
	}
	// The call has no ticket until the connect frame has come, so the connection counts here until then.
	waiting := d.Broker.Claim(principal)
	defer waiting.Release()
	problem := waiting.Take(share.Amount{Connections: 1})
	if !httpproto.WantsSocket(r) {
		problem = cmp.Or(refuseNavigation(r), error(errNoUpgrade))
	}
	if problem != nil {
		wire.Error(w, d.Broker.Refuse(r.Context(), principal, call.Action(), problem))
		return
	}
	caller := accept(w, r)
	if caller == nil {
		return
	}
	problem = readConnectFrame(r.Context(), caller, call)
	waiting.Release()
	answer, err := d.send(r.Context(), principal, call, problem)
	if err == nil && answer.Socket != nil {
		answer.Socket.Relay(caller)
		return
	}
	if err == nil {
		said, _ := io.ReadAll(io.LimitReader(answer.Body, 1<<10)) // The start of the body only makes the message more helpful.
		_ = answer.Body.Close()
		err = fault.New(fault.UpstreamUnreachable, "the upstream answered %d instead of opening a WebSocket: %s", answer.Status, said).Try("check the path and the key")
	}
	refusal := fault.From(err)
	text, _ := json.Marshal(refusal) // Three strings always encode.
	ctx, cancel := context.WithTimeout(r.Context(), connectTimeout)
	defer cancel()
	_ = caller.Write(ctx, websocket.MessageText, text) // The caller may be gone.
	httpproto.CloseWith(caller, refusal)
}

func readConnectFrame(ctx context.Context, caller *websocket.Conn, call *httpproto.Call) error {
	const example = `send it first, like {"capability": "deepgram/realtime", "path": "/v1/listen"}`
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	caller.SetReadLimit(maxConnectFrame)
	_, data, err := caller.Read(ctx)
	if err != nil {
		return fault.Invalid("no connect frame of at most %d KiB came within %s", maxConnectFrame>>10, connectTimeout).Try(example)
	}
	var frame connectFrame
	if err := decodeWithoutURL(data, &frame, "headers", "protocols"); err != nil {
		return err
	}
	call.Capability, call.Credential, call.Target = frame.Capability, frame.Credential, frame.Path
	call.Header, call.WebSocket.Protocols = frame.Headers.header(), frame.Protocols
	if frame.Capability == "" || frame.Path == "" {
		return fault.Invalid("the connect frame needs capability and path").Try(example)
	}
	return nil
}
