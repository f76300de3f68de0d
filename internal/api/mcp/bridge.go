package mcp

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"net/http"

	"github.com/modelcontextprotocol/go-sdk/jsonrpc"
	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// Bridge serves the tools on standard input and output, and has a broker's door carry them out.
// Each use is one request, so the bridge outlives a restart of the broker.
type Bridge struct {
	BaseURL, Version string
	// Do adds the token, and returns the broker's own errors as errors.
	Do func(*http.Request) (*http.Response, error)
}

// Run returns when the client closes standard input, or ctx ends.
func (b Bridge) Run(ctx context.Context) error {
	server := newServer(b.Version, func(callCtx context.Context, t tool, arguments []byte) (*sdk.CallToolResult, error) {
		callCtx, cancel := context.WithCancel(callCtx)
		defer cancel()
		defer context.AfterFunc(ctx, cancel)() // Without this, the SDK would not stop while a call awaits approval.
		result, err := b.forward(callCtx, t.name, arguments)
		if _, known := errors.AsType[*fault.Error](err); err != nil && !known {
			err = fault.New(fault.VaultUnavailable, "%v", err).Try("try again; the owner can check the broker with `keyvalet status`")
		}
		return result, err
	})
	err := server.Run(ctx, &sdk.StdioTransport{})
	if ctx.Err() != nil {
		// The bridge was told to stop, which is no failure.
		return nil
	}
	return err
}

func (b Bridge) forward(ctx context.Context, name string, arguments json.RawMessage) (*sdk.CallToolResult, error) {
	message, err := json.Marshal(map[string]any{"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": sdk.CallToolParams{Name: name, Arguments: arguments}})
	if err != nil {
		return nil, err
	}
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, b.BaseURL+Path, bytes.NewReader(message))
	if err != nil {
		return nil, err
	}
	r.Header.Set("Content-Type", "application/json")
	r.Header.Set("Accept", "application/json, text/event-stream")
	resp, err := b.Do(r)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	var reply struct {
		Result sdk.CallToolResult `json:"result"`
		Error  *jsonrpc.Error     `json:"error"`
	}
	if err := json.NewDecoder(resp.Body).Decode(&reply); err != nil {
		return nil, err
	}
	if reply.Error != nil {
		return nil, reply.Error
	}
	return &reply.Result, nil
}
