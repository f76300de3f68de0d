package proxy

import (
	"context"
	"encoding/json"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/coder/websocket"
	"golang.org/x/net/http/httpguts"

	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto"
)

// Limits on the connect frame.
const (
	maxConnectFrame = 128 << 10
	connectTimeout  = 10 * time.Second
)

func wantsSocket(r *http.Request) bool {
	return r.Method == http.MethodGet && r.ContentLength == 0 && httpguts.HeaderValuesContainsToken(r.Header["Upgrade"], "websocket")
}

func offeredProtocols(h http.Header) (offers []string) {
	for _, value := range h.Values("Sec-WebSocket-Protocol") {
		for offer := range strings.SplitSeq(value, ",") {
			if offer = strings.TrimSpace(offer); offer != "" {
				offers = append(offers, offer)
			}
		}
	}
	return offers
}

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
	if protocol == "" && slices.Contains(offeredProtocols(r.Header), "token") { // it came with the token, and a browser insists on an answer
		protocol = "token"
	}
	answer.Socket.Relay(accept(w, r, protocol))
}

type connectFrame struct {
	Capability string     `json:"capability"`
	Credential string     `json:"credential"`
	Path       string     `json:"path"`
	Headers    headerList `json:"headers"`
	Protocols  []string   `json:"protocols"`
}

// socket is the door whose first message says where to connect.
func (d Doors) socket(w http.ResponseWriter, r *http.Request) {
	pass, err := d.authenticate(r.Context(), wire.Bearer(r), wire.ProofOf(r))
	if err != nil {
		wire.Error(w, err)
		return
	}
	call := &httpproto.Call{RequestID: wire.RequestID(w), Door: "websocket", Method: http.MethodGet, Socket: true}
	if !wantsSocket(r) {
		call.Malformed = fault.Invalid("this door takes only a WebSocket upgrade").Try("connect with a WebSocket client, or use POST /aivault/proxy")
		d.do(w, r, pass, call)
		return
	}
	caller := accept(w, r)
	if caller == nil {
		return
	}
	call.Malformed = readConnectFrame(r.Context(), caller, call)
	answer, err := d.Broker.Do(r.Context(), pass, call)
	if err == nil && answer.Socket != nil {
		answer.Socket.Relay(caller)
		return
	}
	if err == nil {
		said, _ := io.ReadAll(io.LimitReader(answer.Body, 1<<10)) // it is only for the message
		_ = answer.Body.Close()
		err = fault.New(fault.UpstreamUnreachable, "the upstream answered %d instead of opening a WebSocket: %s", answer.Status, said).Try("check the path and the key")
	}
	refusal := fault.From(err)
	text, _ := json.Marshal(refusal) // it is three strings
	ctx, cancel := context.WithTimeout(r.Context(), connectTimeout)
	defer cancel()
	_ = caller.Write(ctx, websocket.MessageText, text) // the caller may be gone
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
	call.Header, call.Protocols = frame.Headers.header(), frame.Protocols
	if frame.Capability == "" || frame.Path == "" {
		return fault.Invalid("the connect frame needs capability and path").Try(example)
	}
	return nil
}
