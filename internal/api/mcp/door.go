// Package mcp offers a token's capabilities as tools of the Model Context Protocol.
package mcp

import (
	"bytes"
	"context"
	"io"
	"net/http"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/keyvalet/keyvalet/internal/api/proxy"
	"github.com/keyvalet/keyvalet/internal/api/route"
	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/gate"
	"github.com/keyvalet/keyvalet/internal/gate/share"
)

// Path is where the door is.
const Path = "/mcp"

const maxMessageBytes = 4 << 20

// Door serves MCP over HTTP. It keeps no session: each request stands alone, with its own token.
type Door struct {
	Doors   proxy.Doors
	Version string
}

// visit is one HTTP request, as a tool needs it.
type visit struct {
	proxy.Doors
	// request's context ends when the caller leaves. Under older versions of the protocol the SDK's does not.
	request   *http.Request
	requestID string
	principal gate.Principal
}

type visitKey struct{}

// Mount declares the route.
func (d Door) Mount(t route.Table) {
	answer := route.Fields{"jsonrpc": "", "id": route.AnyJSON, "result?": route.AnyObject, "error?": route.AnyObject}
	t.In(route.Calls).Add(route.Route{
		Pattern: Path, Methods: []string{http.MethodPost}, Who: route.Programs, Summary: "Send one message of the Model Context Protocol; other methods are refused",
		In:  route.Needing(route.Fields{"jsonrpc": "", "method?": "", "*": true}, "jsonrpc"),
		Out: route.Answers{http.StatusOK: answer, http.StatusAccepted: nil}, Handler: d.handler(),
	})
}

func (d Door) handler() http.HandlerFunc {
	server := newServer(d.Version, func(ctx context.Context, t tool, arguments []byte) (*sdk.CallToolResult, error) {
		v := ctx.Value(visitKey{}).(*visit)
		return t.run(v, v.request.Context(), arguments)
	})
	protocol := sdk.NewStreamableHTTPHandler(func(*http.Request) *sdk.Server { return server }, &sdk.StreamableHTTPOptions{
		Stateless: true, JSONResponse: true, MaxRequestBodyBytes: maxMessageBytes,
		DisableLocalhostProtection: true, // the front has checked Host, and knows the public name too
	})
	return func(w http.ResponseWriter, r *http.Request) {
		principal, err := d.Doors.Caller(r)
		if err != nil {
			wire.Error(w, err)
			return
		}
		claim := d.Doors.Broker.Claim(principal)
		defer claim.Release()
		if r.Method == http.MethodPost { // The SDK refuses the other methods.
			if err := checkMessage(r, claim); err != nil {
				wire.Error(w, err)
				return
			}
		}
		v := &visit{Doors: d.Doors, request: r, requestID: wire.RequestID(w), principal: principal}
		protocol.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), visitKey{}, v)))
	}
}

// checkMessage reads a request's body, and puts it back if the SDK may have it.
func checkMessage(r *http.Request, claim *share.Claim) error {
	if new(http.CrossOriginProtection).Check(r) != nil {
		return fault.Policy("a page of another site may not use %s", Path).Try("connect from a program")
	}
	data, err := proxy.ReadBody(r, claim, maxMessageBytes, "name a large file in request.bodyFilePath")
	if err != nil {
		return err
	}
	if err := wire.CheckJSON(data); err != nil { // it refuses a batch too, whose calls would share a request id
		return err
	}
	r.Body = io.NopCloser(bytes.NewReader(data))
	return nil
}
