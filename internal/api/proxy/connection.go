package proxy

import (
	"context"
	"net/http"

	"github.com/coder/websocket"

	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto"
)

// ConnectionsPrefix goes before a credential's id in the path of the door for databases and SSH.
const ConnectionsPrefix = "/aivault/connections/"

// connection is the door for databases and SSH. It is a WebSocket, because that passes through load balancers and needs no second port.
// Its binary messages carry the bytes of one connection.
func (d Doors) connection(w http.ResponseWriter, r *http.Request) {
	call := &httpproto.Call{RequestID: wire.RequestID(w), Door: "connection", Method: http.MethodConnect}
	token := wire.Bearer(r)
	principal, ok := d.callerOf(w, r, call, token, wire.ProofOf(r))
	if !ok {
		return
	}
	if !httpproto.WantsSocket(r) && !wantsHandover(r) {
		wire.Error(w, d.Broker.Refuse(r.Context(), principal, call.Action(), fault.Invalid("this route takes only a WebSocket").Try("use `keyvalet connect`")))
		return
	}
	caller, err := d.Connections.Expect(r.Context(), principal, token, call.RequestID, r.PathValue("credential"))
	if err != nil {
		wire.Error(w, err)
		return
	}
	if wantsHandover(r) {
		serveHandedOver(w, r, caller)
		return
	}
	socket := accept(w, r)
	if socket == nil {
		caller.Abandon()
		return
	}
	ctx := context.WithoutCancel(r.Context())
	caller.Serve(ctx, websocket.NetConn(ctx, socket, websocket.MessageBinary))
}
