package mcp

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

const instructions = "keyvalet calls web APIs for you and adds the owner's keys, which you never see. " +
	"Start with list_capabilities, then use call. If you lack a capability, use request_access and show its approvalUrl to the user."

type tool struct {
	name, description, schema string
	hints                     sdk.ToolAnnotations
	run                       func(v *visit, ctx context.Context, arguments []byte) (*sdk.CallToolResult, error)
}

var tools = []tool{{
	name:        "list_capabilities",
	description: "List what this token may call: each capability with its host, methods and path prefixes, and the budget that is left.",
	schema:      `{"type": "object", "properties": {}}`,
	hints:       sdk.ToolAnnotations{ReadOnlyHint: true, OpenWorldHint: new(false)},
	run:         (*visit).list,
}, {
	name: "call",
	description: "Make one HTTP request through a capability. The capability decides the host, and the broker adds the key: send none. " +
		"Returns the status and headers, then the body. A long body is cut, so ask the API for small pages. " +
		"If a refusal's hint says to ask the owner, do so with request_access.",
	schema: `{"type": "object", "required": ["capability", "request"], "properties": {
		"capability": {"type": "string", "description": "An id from list_capabilities, like openai/chat."},
		"credential": {"type": "string", "description": "Which account to use, if there are several."},
		"request": {"type": "object", "required": ["method", "path"], "properties": {
			"method": {"type": "string"},
			"path": {"type": "string", "description": "The path and query, like /v1/models?limit=5. Never a URL."},
			"headers": {"type": "array", "items": {"type": "object", "required": ["name", "value"],
				"properties": {"name": {"type": "string"}, "value": {"type": "string"}}}},
			"body": {"type": "string", "description": "The body as text. JSON gets its Content-Type by itself."},
			"bodyFilePath": {"type": "string", "description": "A file on the broker's machine to send as the body."},
			"multipart": {"type": "object", "additionalProperties": {"type": "string"}, "description": "The fields of a form."},
			"multipartFiles": {"type": "array", "description": "The files of a form.", "items": {"type": "object", "required": ["field", "path"],
				"properties": {"field": {"type": "string"}, "path": {"type": "string"}}}}}}}}`,
	run: (*visit).call,
}, {
	name:        "request_access",
	description: "Ask the owner for more capabilities. Show the approvalUrl to the user: only they can approve. Then use check_access_request.",
	schema: `{"type": "object", "required": ["capabilities", "reason"], "properties": {
		"capabilities": {"type": "array", "items": {"type": "string"}, "description": "Capability ids, like github/repos-read."},
		"reason": {"type": "string", "description": "One sentence that tells the owner why."}}}`,
	hints: sdk.ToolAnnotations{DestructiveHint: new(false), OpenWorldHint: new(false)},
	run:   (*visit).ask,
}, {
	name:        "check_access_request",
	description: "See whether the owner has decided on a request. Once it is approved, repeat the call that was refused.",
	schema:      `{"type": "object", "required": ["id"], "properties": {"id": {"type": "string", "description": "The id from request_access."}}}`,
	hints:       sdk.ToolAnnotations{ReadOnlyHint: true, OpenWorldHint: new(false)},
	run:         (*visit).check,
}}

// newServer returns a server whose tools are carried out by run. A failure becomes the tool's result, so that the model reads its hint.
func newServer(version string, run func(context.Context, tool, []byte) (*sdk.CallToolResult, error)) *sdk.Server {
	server := sdk.NewServer(&sdk.Implementation{Name: "keyvalet", Version: version}, &sdk.ServerOptions{
		Instructions: instructions,
		Capabilities: &sdk.ServerCapabilities{Tools: &sdk.ToolCapabilities{}}, // the list never changes, so no client need listen
	})
	for _, t := range tools {
		described := &sdk.Tool{Name: t.name, Description: t.description, InputSchema: json.RawMessage(t.schema), Annotations: &t.hints}
		server.AddTool(described, func(ctx context.Context, r *sdk.CallToolRequest) (*sdk.CallToolResult, error) {
			arguments := r.Params.Arguments
			if len(arguments) == 0 {
				arguments = []byte("{}")
			}
			result, err := run(ctx, t, arguments)
			if err != nil {
				return refusal(err)
			}
			return result, nil
		})
	}
	return server
}

func refusal(err error) (*sdk.CallToolResult, error) {
	f := fault.From(err)
	if f.Cause != nil && !errors.Is(f.Cause, context.Canceled) {
		slog.Error(f.Message, "door", "mcp", "cause", f.Cause)
	}
	return jsonResult(f, true)
}

func jsonResult(v any, failed bool) (*sdk.CallToolResult, error) {
	text, err := json.Marshal(v)
	return &sdk.CallToolResult{Content: []sdk.Content{&sdk.TextContent{Text: string(text)}}, IsError: failed}, err
}

func (v *visit) list(ctx context.Context, _ []byte) (*sdk.CallToolResult, error) {
	me, err := v.Broker.Me(ctx, v.principal.Pass)
	if err != nil {
		return nil, err
	}
	return jsonResult(me, false)
}

func (v *visit) ask(ctx context.Context, arguments []byte) (*sdk.CallToolResult, error) {
	var in grant.AskInput
	if err := wire.DecodeChecked(arguments, &in); err != nil {
		return nil, err
	}
	return v.accessRequest(v.Broker.Approvals.Ask(ctx, v.principal.Pass, in))
}

func (v *visit) check(ctx context.Context, arguments []byte) (*sdk.CallToolResult, error) {
	var in struct {
		ID string `json:"id"`
	}
	if err := wire.DecodeChecked(arguments, &in); err != nil {
		return nil, err
	}
	return v.accessRequest(v.Broker.Approvals.Asked(ctx, v.principal.Pass, in.ID))
}

func (v *visit) accessRequest(g *grant.Grant, err error) (*sdk.CallToolResult, error) {
	if err != nil {
		return nil, err
	}
	return jsonResult(v.AccessRequest(g), false)
}
