package e2e

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
)

const tunnelKey = "real-key-0123456789abcdef"

var tunnelAuth = object{"type": "header", "headerName": "Authorization", "valueTemplate": "Bearer {{secret}}"}

// ownRoots trusts the broker's CA alone, so a call that succeeds was intercepted.
func (b *broker) ownRoots() *x509.CertPool {
	pool := x509.NewCertPool()
	pool.AppendCertsFromPEM([]byte(b.do("GET", "/ca.pem", "", nil).wantStatus(200).body))
	return pool
}

// proxied is a client with HTTPS_PROXY set.
type proxied struct {
	t *testing.T
	*http.Client
}

func (b *broker) proxied(token string, roots *x509.CertPool, http2 bool) proxied {
	proxy := must(url.Parse(b.url))
	proxy.User = url.UserPassword("anyone", token)
	transport := &http.Transport{Proxy: http.ProxyURL(proxy), TLSClientConfig: &tls.Config{RootCAs: roots}, ForceAttemptHTTP2: http2}
	b.t.Cleanup(transport.CloseIdleConnections)
	return proxied{b.t, &http.Client{Transport: transport}}
}

func (p proxied) get(address string, headers ...string) answer {
	p.t.Helper()
	r := must(http.NewRequestWithContext(p.t.Context(), "GET", address, nil))
	for i := 0; i < len(headers); i += 2 {
		r.Header.Add(headers[i], headers[i+1])
	}
	r.Host = r.Header.Get("Host")
	resp, err := p.Do(r)
	if err != nil {
		p.t.Fatal(err)
	}
	defer resp.Body.Close()
	return answer{p.t, resp, string(must(io.ReadAll(resp.Body)))}
}

// connect sends CONNECT, and returns the connection and the answer. A refusal's body is read.
func (b *broker) connect(token, target string) (net.Conn, answer) {
	conn := must(net.Dial("tcp", b.address))
	b.t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(30 * time.Second))
	auth := base64.StdEncoding.EncodeToString([]byte("anyone:" + token))
	fmt.Fprintf(conn, "CONNECT %s HTTP/1.1\r\nHost: %s\r\nProxy-Authorization: Basic %s\r\n\r\n", target, target, auth)
	a := answer{t: b.t, Response: must(http.ReadResponse(bufio.NewReader(conn), nil))}
	if a.StatusCode != 200 {
		a.body = string(must(io.ReadAll(a.Body)))
	}
	return conn, a
}

func (b *broker) tryConnect(token, target string) answer {
	_, a := b.connect(token, target)
	return a
}

func TestTunnelReplacesThePlaceholderAndChecksEachRequest(t *testing.T) {
	b := startWithOpenAI(t)
	token := b.token("openai/models")
	for _, version := range []int{1, 2} {
		client := b.proxied(token, b.ownRoots(), version == 2)
		for _, placeholder := range []string{"Bearer placeholder", "Bearer " + token} {
			equal(t, "HTTP version", client.get("https://api.openai.com/v1/models?a=b", "Authorization", placeholder).wantStatus(200).ProtoMajor, version)
			got := b.up.last(t)
			equal(t, "request", got.Host+got.RequestURI, "api.openai.com/v1/models?a=b")
			equal(t, "key", strings.Join(got.Header.Values("Authorization"), ","), "Bearer "+openAIKey)
			lacks(t, fmt.Sprint(got.Header), token, "Proxy-")
		}
		client.get("https://api.openai.com/v1/files").wantError(403, "policy_violation")
		client.get("https://api.openai.com/api/status", "Authorization", "Bearer "+operatorToken).wantError(403, "policy_violation")
	}
	equal(t, "requests upstream", len(b.up.seen()), 4)
	equal(t, "audited calls", len(b.audit("call")), 8)
}

func TestTunnelRefusesAnotherInnerHost(t *testing.T) {
	b := start(t)
	b.custom("one", tunnelAuth, tunnelKey)
	b.custom("two", tunnelAuth, tunnelKey)
	for _, http2 := range []bool{false, true} {
		client := b.proxied(b.token("one", "two"), b.ownRoots(), http2)
		for _, host := range []string{"two.example.com", "other.example.com", "one.example.com:8443"} {
			client.get("https://one.example.com/", "Host", host).wantError(403, "policy_violation")
		}
	}
	b.up.sawNothing(t)
}

func TestTunnelGivesEachPathOfOneHostItsOwnCredential(t *testing.T) {
	b := start(t)
	hosts := []string{"teams.example.com"}
	for _, team := range []string{"red", "blue"} {
		b.operate("POST", "/aivault/credentials", object{"id": team, "provider": team, "auth": tunnelAuth, "hosts": hosts, "secret": tunnelKey + team}).wantStatus(201)
		allow := object{"hosts": hosts, "methods": []string{"GET"}, "pathPrefixes": []string{"/teams/" + team}}
		b.operate("POST", "/aivault/capabilities", object{"id": team + "/all", "provider": team, "allow": allow}).wantStatus(201)
	}
	for _, order := range [][]string{{"red", "blue"}, {"blue", "red"}} {
		client := b.proxied(b.token(order...), b.ownRoots(), false)
		for _, team := range order {
			client.get("https://teams.example.com/teams/" + team + "/list").wantStatus(200)
			equal(t, "key", b.up.last(t).Header.Get("Authorization"), "Bearer "+tunnelKey+team)
		}
		client.get("https://teams.example.com/teams/green/list").wantError(403, "policy_violation")
	}
}

func TestTunnelKeepsTheKeyFromTheHostOfARedirect(t *testing.T) {
	b := start(t)
	token, roots := b.custom("api", tunnelAuth, tunnelKey), b.ownRoots()
	b.up.handle(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.Host == "api.example.com":
			http.Redirect(w, r, "https://files.example.net/file", http.StatusTemporaryRedirect)
		case r.Header.Get("Authorization") != "":
			http.Error(w, "only one way to authenticate is allowed", http.StatusBadRequest)
		default:
			_, _ = io.WriteString(w, "the file")
		}
	})
	roots.AddCert(ca.Leaf)
	equal(t, "body", b.proxied(token, roots, true).get("https://api.example.com/download").wantStatus(200).body, "the file")
	lacks(t, fmt.Sprint(b.up.last(t).Header), tunnelKey)
}

func TestTunnelCarriesGRPCWithItsTrailers(t *testing.T) {
	b := start(t)
	token, service := b.custom("rpc", tunnelAuth, tunnelKey), health.NewServer()
	server := grpc.NewServer(grpc.UnaryInterceptor(func(ctx context.Context, in any, _ *grpc.UnaryServerInfo, next grpc.UnaryHandler) (any, error) {
		if strings.Join(metadata.ValueFromIncomingContext(ctx, "authorization"), ",") != "Bearer "+tunnelKey {
			return nil, status.Error(codes.Unauthenticated, "wrong key")
		}
		_ = grpc.SetTrailer(ctx, metadata.Pairs("note", "the end", "echo", tunnelKey))
		return next(ctx, in)
	}))
	grpc_health_v1.RegisterHealthServer(server, service)
	b.up.stream(server.ServeHTTP)
	conn := must(grpc.NewClient("passthrough:///rpc.example.com:443",
		grpc.WithTransportCredentials(credentials.NewTLS(&tls.Config{RootCAs: b.ownRoots()})),
		grpc.WithContextDialer(func(_ context.Context, target string) (net.Conn, error) {
			tunnel, _ := b.connect(token, target)
			return tunnel, nil
		})))
	defer conn.Close()
	client := grpc_health_v1.NewHealthClient(conn)

	var trailer metadata.MD
	reply, err := client.Check(t.Context(), &grpc_health_v1.HealthCheckRequest{}, grpc.Trailer(&trailer))
	equal(t, "error", err, nil)
	equal(t, "reply", reply.GetStatus().String(), "SERVING")
	equal(t, "trailer", strings.Join(trailer.Get("note"), ","), "the end")
	lacks(t, fmt.Sprint(trailer), tunnelKey)
	equal(t, "TE", b.up.last(t).Header.Get("Te"), "trailers")
	_, err = client.Check(t.Context(), &grpc_health_v1.HealthCheckRequest{Service: "unknown"})
	equal(t, "a failure's code", status.Code(err), codes.NotFound)

	stream := must(client.Watch(t.Context(), &grpc_health_v1.HealthCheckRequest{}))
	for _, want := range []string{"SERVING", "NOT_SERVING"} {
		reply, err := stream.Recv()
		equal(t, fmt.Sprintf("streamed reply (%v)", err), reply.GetStatus().String(), want)
		service.Shutdown()
	}
}

func TestTunnelCarriesWebSockets(t *testing.T) {
	b, token, opened := startDeepgram(t, "chat.v2")
	caller, _, err := websocket.Dial(t.Context(), "wss://api.deepgram.com/v1/listen", &websocket.DialOptions{
		HTTPClient: b.proxied(token, b.ownRoots(), false).Client, Subprotocols: []string{"chat.v1", "chat.v2"},
		HTTPHeader: http.Header{"Authorization": {"Token placeholder"}},
	})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = caller.CloseNow() }()
	far := <-opened
	equal(t, "subprotocol", caller.Subprotocol(), "chat.v2")
	sendText(t, caller, "up")
	equal(t, "message", readText(t, far), "up")
	sendText(t, far, "down "+deepgramKey)
	got := readText(t, caller)
	contains(t, got, "down ")
	lacks(t, got, deepgramKey)
}

func TestTunnelLeavesOtherHostsUntouchedAndAuditsThem(t *testing.T) {
	b := startWithOpenAI(t)
	token, id := b.mint(object{"capabilities": []string{"openai"}})
	b.proxied(token, ca.pool(), true).get("https://other.example.com/", "Authorization", "Bearer mine").wantStatus(200)
	equal(t, "header", b.up.last(t).Header.Get("Authorization"), "Bearer mine")
	contains(t, b.tunnelLine("other.example.com"), id)
}

// tunnelLine returns the audit log's first line about a host.
func (b *broker) tunnelLine(host string) string {
	for line := range strings.Lines(b.operate("GET", "/api/audit", nil).wantStatus(200).body) {
		if strings.Contains(line, `"host":"`+host) {
			return line
		}
	}
	return ""
}

func TestTunnelRefusals(t *testing.T) {
	b := startForApps(t)
	equal(t, "challenge", strings.HasPrefix(b.tryConnect("wrong", "api.openai.com:443").wantStatus(407).Header.Get("Proxy-Authenticate"), "Basic"), true)
	b.tryConnect(operatorToken, "api.openai.com:443").wantStatus(407)
	b.tryConnect(b.token("openai"), b.up.Listener.Addr().String()).wantError(403, "policy_violation")
	b.tryConnect(b.appAsks(nil).approved().newToken(), "other.example.com:443").wantError(403, "policy_violation")

	locked, id := b.mint(object{"capabilities": []string{"openai"}, "lockNetwork": true, "allowHosts": []string{"allowed.example.com"}})
	b.tryConnect(locked, "outside.example.com:443").wantError(403, "policy_violation")
	contains(t, b.tunnelLine("outside.example.com"), id)
	b.up.sawNothing(t)
	b.tryConnect(locked, "api.openai.com:443").wantStatus(200)
	b.proxied(locked, ca.pool(), false).get("https://allowed.example.com/")
	equal(t, "host", b.up.last(t).Host, "allowed.example.com")
}

func TestTunnelsEndWithTheirGrant(t *testing.T) {
	b := startWithOpenAI(t)
	token, id := b.mint(object{"capabilities": []string{"openai"}})
	intercepted, a := b.connect(token, "api.openai.com:443")
	a.wantStatus(200)
	inside := tls.Client(intercepted, &tls.Config{RootCAs: b.ownRoots(), ServerName: "api.openai.com"})
	equal(t, "handshake", inside.Handshake(), nil)
	plain, a := b.connect(token, "other.example.com:443")
	a.wantStatus(200)
	outside := tls.Client(plain, &tls.Config{RootCAs: ca.pool(), ServerName: "other.example.com"})
	equal(t, "handshake", outside.Handshake(), nil)

	b.operate("POST", "/api/grants/"+id+"/revoke", nil).wantStatus(200)
	_, _ = io.WriteString(inside, "GET /v1/models HTTP/1.1\r\nHost: api.openai.com\r\nConnection: close\r\n\r\n")
	for _, conn := range []net.Conn{inside, outside} {
		_, err := io.ReadAll(conn)
		equal(t, "still open", os.IsTimeout(err), false)
	}
	b.up.sawNothing(t)
}
