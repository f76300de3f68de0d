package e2e

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"os/exec"
	"strings"
	"testing"

	"github.com/modelcontextprotocol/go-sdk/mcp"
	"github.com/tidwall/gjson"
	"golang.org/x/oauth2"
)

// mcpClient is the official SDK's client.
type mcpClient struct {
	t *testing.T
	*mcp.ClientSession
}

// mcpVersions are the newest protocol, and one of those with a handshake.
var mcpVersions = map[string]string{"newest": "", "handshake": "2025-06-18"}

func connectMCP(t *testing.T, transport mcp.Transport, version string) mcpClient {
	t.Helper()
	session, err := mcp.NewClient(&mcp.Implementation{Name: "test", Version: "1"}, nil).Connect(t.Context(), transport, &mcp.ClientSessionOptions{ProtocolVersion: version})
	if err != nil {
		t.Fatalf("connect: %v", err)
	}
	t.Cleanup(func() { _ = session.Close() })
	return mcpClient{t, session}
}

func (b *broker) mcpOverHTTP(token, version string) mcpClient {
	b.t.Helper()
	bearer := &oauth2.Transport{Source: oauth2.StaticTokenSource(&oauth2.Token{AccessToken: token}), Base: b.client.Transport}
	return connectMCP(b.t, &mcp.StreamableClientTransport{Endpoint: b.url + "/mcp", HTTPClient: &http.Client{Transport: bearer}}, version)
}

func (b *broker) mcpBridge(token string) *exec.Cmd {
	cmd := b.command("mcp")
	cmd.Env = append(cmd.Env, "AIVAULT_BASE_URL="+b.url, "AIVAULT_TOKEN="+token)
	return cmd
}

// eachMCP runs a test over both transports and both kinds of protocol, with a token for openai/models.
func eachMCP(t *testing.T, test func(t *testing.T, b *broker, c mcpClient)) {
	t.Parallel()
	for name, version := range mcpVersions {
		for _, transport := range []string{"http", "stdio"} {
			t.Run(transport+"-"+name, func(t *testing.T) {
				b := start(t)
				b.store("openai", "openai", openAIKey)
				if token := b.token("openai/models"); transport == "http" {
					test(t, b, b.mcpOverHTTP(token, version))
				} else {
					test(t, b, connectMCP(t, &mcp.CommandTransport{Command: b.mcpBridge(token)}, version))
				}
			})
		}
	}
}

// use calls a tool, and returns the JSON that its result begins with, and what follows.
func (c mcpClient) use(name string, arguments any, wantError bool) (gjson.Result, []mcp.Content) {
	c.t.Helper()
	result, err := c.CallTool(c.t.Context(), &mcp.CallToolParams{Name: name, Arguments: arguments})
	if err != nil {
		c.t.Fatalf("%s: %v", name, err)
	}
	first := result.Content[0].(*mcp.TextContent).Text
	if result.IsError != wantError {
		c.t.Fatalf("%s: isError is %v: %s", name, result.IsError, first)
	}
	return gjson.Parse(first), result.Content[1:]
}

func (c mcpClient) refused(name string, arguments any, code string) (hint string) {
	c.t.Helper()
	refusal, _ := c.use(name, arguments, true)
	if hint = refusal.Get("hint").Str; refusal.Get("error").Str != code || hint == "" {
		c.t.Fatalf("want the error %s with a hint: %s", code, refusal.Raw)
	}
	return hint
}

func mcpGet(capability, path string) object {
	return object{"capability": capability, "request": object{"method": "GET", "path": path}}
}

var mcpModels = mcpGet("openai/models", "/v1/models")

func TestMCPListsCallsAndAsks(t *testing.T) {
	eachMCP(t, func(t *testing.T, b *broker, c mcpClient) {
		var names []string
		for _, tool := range must(c.ListTools(t.Context(), nil)).Tools {
			names = append(names, tool.Name)
		}
		equal(t, "tools", strings.Join(names, " "), "call check_access_request list_capabilities request_access")
		me, _ := c.use("list_capabilities", nil, false)
		contains(t, me.Raw, "openai/models", "api.openai.com", "/v1/models")
		lacks(t, me.Raw, "openai/files", openAIKey)

		upload := object{"capability": "openai/files", "request": object{"method": "POST", "path": "/v1/files", "body": `{"a":"é"}`}}
		contains(t, c.refused("call", upload, "policy_violation"), "it needs openai/files", "ask the owner")
		c.refused("call", mcpGet("openai/models", "/v1/files"), "policy_violation")
		c.refused("call", object{"capability": "openai/models", "request": object{"method": "GET", "url": "https://other.example.com/"}}, "policy_violation")
		c.refused("call", nil, "invalid_request")
		c.refused("request_access", object{"capabilities": "openai/files"}, "invalid_request")
		c.refused("check_access_request", object{"id": "unknown"}, "not_found")
		b.up.sawNothing(t)

		asked, _ := c.use("request_access", object{"capabilities": []string{"openai/files"}, "reason": "to upload"}, false)
		id := asked.Get("id").Str
		equal(t, "status", asked.Get("status").Str, "pending")
		contains(t, asked.Get("approvalUrl").Str, "/access-requests/"+id)
		b.cli("grant", "approve", id)
		asked, _ = c.use("check_access_request", object{"id": id}, false)
		equal(t, "status", asked.Get("status").Str, "approved")

		head, body := c.use("call", upload, false)
		equal(t, "status", head.Get("status").Int(), 200)
		equal(t, "answer", body[0].(*mcp.TextContent).Text, `{"ok":true}`)
		sent := b.up.last(t)
		equal(t, "request", sent.Host+sent.RequestURI+string(sent.body), `api.openai.com/v1/files{"a":"é"}`)
		equal(t, "key", sent.Header.Get("Authorization"), "Bearer "+openAIKey)
		contains(t, b.cli("why", head.Get("requestId").Str, "--json"), `"mcp"`)
	})
}

func TestMCPAnswers(t *testing.T) {
	const limit = 256 << 10
	raw := []byte{0x89, 'P', 'N', 'G', 0, 0xff, 0xfe}
	eachMCP(t, func(t *testing.T, b *broker, c mcpClient) {
		answers := func(status int, kind string, body []byte) (gjson.Result, mcp.Content) {
			b.up.handle(func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Content-Type", kind)
				w.WriteHeader(status)
				_, _ = w.Write(body)
			})
			head, rest := c.use("call", mcpModels, status >= 400)
			return head, rest[0]
		}
		_, body := answers(200, "image/png", raw)
		equal(t, "image", string(body.(*mcp.ImageContent).Data), string(raw))
		_, body = answers(200, "text/plain", raw)
		equal(t, "bytes", string(body.(*mcp.EmbeddedResource).Resource.Blob), string(raw))

		head, body := answers(401, "text/plain", []byte("bad key "+openAIKey))
		equal(t, "status", head.Get("status").Int(), 401)
		contains(t, body.(*mcp.TextContent).Text, "bad key")
		lacks(t, body.(*mcp.TextContent).Text, openAIKey)

		head, body = answers(200, "text/plain", bytes.Repeat([]byte("€"), limit))
		equal(t, "truncated", head.Get("truncated").Bool(), true)
		equal(t, "cut between characters", body.(*mcp.TextContent).Text == strings.Repeat("€", limit/3), true)
		head, _ = answers(200, "text/plain", bytes.Repeat([]byte("a"), limit))
		equal(t, "truncated at the limit", head.Get("truncated").Bool(), false)

		b.up.handle(func(w http.ResponseWriter, _ *http.Request) {
			_, _ = io.WriteString(w, "the first half")
			_ = http.NewResponseController(w).Flush()
			panic(http.ErrAbortHandler)
		})
		c.refused("call", mcpModels, "upstream_unreachable")
	})
}

func TestMCPCancelEndsTheCall(t *testing.T) {
	eachMCP(t, func(t *testing.T, b *broker, c mcpClient) {
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		b.up.handle(func(_ http.ResponseWriter, r *http.Request) {
			cancel()
			<-r.Context().Done()
		})
		_, err := c.CallTool(ctx, &mcp.CallToolParams{Name: "call", Arguments: mcpModels})
		equal(t, "cancelled", err != nil, true)
		eventually(t, "the upstream's request ends", func() bool { return b.up.last(t).Context().Err() != nil })
	})
}

func TestMCPDoorRefusals(t *testing.T) {
	b := start(t)
	b.store("openai", "openai", openAIKey)
	token := b.token("openai/models")
	post := func(token string, body any, headers ...string) answer {
		return b.do("POST", "/mcp", token, body, append(headers, "Content-Type", "application/json", "Accept", "application/json, text/event-stream")...)
	}
	call := object{"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": object{"name": "call", "arguments": mcpModels}}
	post("", call).wantError(401, "token_invalid")
	post(operatorToken, call).wantError(401, "token_invalid")
	post(token, call, "Origin", "https://other.example.com").wantError(403, "policy_violation")
	post(token, []object{call, call}).wantError(400, "invalid_request")
	b.do("GET", "/mcp", token, nil).wantStatus(405)
	b.up.sawNothing(t)

	alone := post(token, call).wantStatus(200)
	equal(t, "a call with no handshake", alone.get("result.content.1.text").Str, `{"ok":true}`)
	equal(t, "session", alone.Header.Get("Mcp-Session-Id"), "")
}

func TestMCPBridgeHoldsItsOwnGrant(t *testing.T) {
	b := start(t)
	b.store("openai", "openai", openAIKey)
	c := connectMCP(t, &mcp.CommandTransport{Command: b.command("mcp", "-c", "openai/models", "--max-requests", "2")}, "")
	c.use("call", mcpModels, false)
	b.stop()
	c.refused("call", mcpModels, "vault_unavailable")
	b.start()
	c.use("call", mcpModels, false)
	c.use("call", mcpModels, true)
	equal(t, "calls sent", len(b.up.seen()), 2)
	equal(t, "exit", c.Close(), nil)
	contains(t, b.operate("GET", "/api/audit", nil).body, "grant.revoke")

	unscoped := b.try("", "mcp")
	equal(t, "status without -c", unscoped.status, 2)
	contains(t, unscoped.stderr, "keyvalet mcp -c")
}

func TestMCPBridgeUnderRun(t *testing.T) {
	b := start(t)
	b.store("openai", "openai", openAIKey)
	c := connectMCP(t, &mcp.CommandTransport{Command: b.command("run", "-c", "openai/models", "--", "keyvalet", "mcp")}, "")
	c.use("call", mcpModels, false)

	widened := b.try("", "run", "-c", "openai/models", "--", "keyvalet", "mcp", "-c", "openai")
	equal(t, "status with -c", widened.status, 2)
	contains(t, widened.stderr, "--capability cannot change the token")

	token, grantID := b.mint(object{"capabilities": []string{"openai/models"}})
	c = connectMCP(t, &mcp.CommandTransport{Command: b.mcpBridge(token)}, "")
	b.cli("grant", "revoke", grantID)
	c.refused("call", mcpModels, "token_invalid")
}
