package e2e

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"
)

// wantAtRest waits until no call is under way or unrecorded, and checks the log.
func (b *broker) wantAtRest() {
	b.t.Helper()
	b.awaitMetric("keyvalet_open_streams 0")
	eventually(b.t, "each call has a result", func() bool { return len(b.audit("result")) == len(b.audit("call")) })
	b.wantIntact()
}

// reset ends a connection with a TCP reset.
func reset(conn net.Conn) {
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	if tcp, ok := conn.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0)
	}
	_ = conn.Close()
}

func TestAnUpstreamThatResetsOrNeverEndsItsHeadersIsA502(t *testing.T) {
	b, token := startSpeaking(t, "http/1.1")
	for name, c := range map[string]struct{ first, forEver string }{
		"reset at once":         {},
		"reset within headers":  {first: "HTTP/1.1 200 OK\r\nContent-Ty"},
		"not HTTP":              {first: serviceKey + "\r\n\r\n"},
		"endless headers":       {"HTTP/1.1 200 OK\r\n", "X-More: more\r\n"},
		"one endless header":    {"HTTP/1.1 200 OK\r\nX-More: ", "more"},
		"endless early answers": {"", "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n"},
	} {
		b.subtest(name, func(t *testing.T, b *broker) {
			b.up.handle(func(w http.ResponseWriter, _ *http.Request) {
				conn, _, err := http.NewResponseController(w).Hijack()
				if err != nil {
					t.Error(err)
					return
				}
				defer reset(conn)
				for _, err = io.WriteString(conn, c.first); err == nil && c.forEver != ""; {
					_, err = io.WriteString(conn, strings.Repeat(c.forEver, 1000))
				}
			})
			for _, a := range b.bothDoors(token, "svc/all", "POST", "/") {
				lacks(t, a.wantError(502, "upstream_unreachable").body, serviceKey)
			}
		})
	}
	b.wantAtRest()
}

func TestACompressionBombStreamsInConstantMemory(t *testing.T) {
	b, token := startService(t)
	const mebibytes = 256
	for _, coding := range []string{"gzip", "zstd"} {
		// Both formats allow one stream after another.
		bomb := append(bytes.Repeat(compressed(coding, strings.Repeat("\x00", 1<<20)), mebibytes), compressed(coding, serviceKey)...)
		b.up.handle(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Encoding", coding+", gzip")
			_, _ = w.Write(compressed("gzip", string(bomb)))
		})
		before := b.readings()["process_resident_memory_bytes"]
		resp := b.open(b.request("GET", "/v/svc/", token, nil))
		must(io.CopyN(io.Discard, resp.Body, mebibytes<<20))
		if grown := b.readings()["process_resident_memory_bytes"] - before; grown > mebibytes<<20/2 {
			t.Errorf("%s: memory grew by %.0f bytes", coding, grown)
		}
		lacks(t, string(must(io.ReadAll(resp.Body))), serviceKey)
	}
	b.wantAtRest()
}

func TestACallerWhoTricklesHeadersIsCutOff(t *testing.T) {
	b := start(t, "--client-timeout", "500ms")
	conn := b.sendRaw("GET /healthz HTTP/1.1\r\nHost: localhost\r\nX-Slow: ")
	var err error
	for ; err == nil; time.Sleep(50 * time.Millisecond) {
		_, err = io.WriteString(conn, "x")
	}
	lacks(t, err.Error(), "timeout")
}

func TestCallersWhoVanishLeaveNothingBehind(t *testing.T) {
	b, token := startService(t)
	b.do("GET", "/v/svc/", token, nil).wantStatus(200)
	b.up.stream(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/answering" {
			sendNow(w, "part")
		}
		<-r.Context().Done()
	})
	before := b.readings()
	var callers []net.Conn
	for range 20 {
		for path, rest := range map[string]string{"waiting": "\r\n", "answering": "\r\n", "uploading": "Content-Length: 10000000\r\n\r\npart"} {
			callers = append(callers, b.sendRaw(fmt.Sprintf("POST /v/svc/%s HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer %s\r\n%s", path, token, rest)))
		}
	}
	eventually(t, "all calls are under way", func() bool { return len(b.up.seen()) > len(callers) })
	for _, conn := range callers {
		reset(conn)
	}
	b.wantAtRest()
	for _, name := range []string{"go_goroutines", "process_open_fds"} {
		eventually(t, name+" is as before", func() bool { return b.readings()[name] <= before[name]+10 })
	}
}

func TestOneGrantsFloodDoesNotStarveAnother(t *testing.T) {
	overBothProtocols(t, func(t *testing.T, b *broker, flooder string) {
		// More calls hang than one HTTP/2 connection carries, and some of them have answers that nobody reads.
		const hanging, unread = 300, 8
		b.up.handle(func(w http.ResponseWriter, r *http.Request) {
			switch r.URL.Path {
			case "/hang":
				sendAndHang(w, r)
			case "/unread":
				for block := strings.Repeat("x", 1<<16); r.Context().Err() == nil; {
					sendNow(w, block)
				}
			default:
				sendNow(w, "whole")
			}
		})
		var held []*http.Response
		for i := range hanging {
			path := "/v/svc/hang"
			if i < unread {
				path = "/v/svc/unread"
			}
			held = append(held, b.open(b.request("GET", path, flooder, nil)))
		}
		var flood sync.WaitGroup
		calm := make(chan struct{})
		for range 16 {
			flood.Go(func() {
				for {
					select {
					case <-calm:
						return
					default:
						statusOf(b.client, b.request("GET", "/v/svc/flood", flooder, nil))
					}
				}
			})
		}
		other := b.token("svc/all")
		for range 20 {
			equal(t, "the other grant's status", statusOf(b.client, b.request("GET", "/v/svc/other", other, nil)), 200)
		}
		close(calm)
		flood.Wait()
		for _, resp := range held {
			_ = resp.Body.Close()
		}
		b.wantAtRest()
	})
}

func TestAFloodOfBadTokensFillsNeitherTheDatabaseNorTheLog(t *testing.T) {
	b, token := startService(t)
	revoked, grantID := b.mint(object{"capabilities": []string{"svc/all"}})
	b.operate("POST", "/api/grants/"+grantID+"/revoke", nil).wantStatus(200)
	lines := func() int { return strings.Count(b.operate("GET", "/api/audit", nil).body+b.log(), "\n") }
	before := lines()
	for i := range 100 {
		for _, bad := range []string{"", revoked, fmt.Sprintf("avp_%064x", i), fmt.Sprintf("avu_%064x", i), fmt.Sprint("eyJhIjoxfQ.eyJhIjoxfQ.", i)} {
			for _, path := range []string{"/v/svc/", "/aivault/proxy", "/mcp", "/aivault/credentials"} {
				equal(t, "status at "+path, statusOf(b.client, b.request("POST", path, bad, "{}"))/100, 4)
			}
		}
		conn, refusal := b.connect(revoked, "svc.example.com:443")
		refusal.wantStatus(407)
		_ = conn.Close()
	}
	b.up.sawNothing(t)
	b.do("GET", "/v/svc/", token, nil).wantStatus(200)
	b.stop()
	b.start()
	if added := lines() - before; added > 15 {
		t.Errorf("2,100 refusals added %d lines", added)
	}
	equal(t, "the flood is on record", len(b.audit("token.rejected")) > 0, true)
	b.wantIntact()
}

func TestAFloodOfBrokenHandshakesDoesNotFillTheLog(t *testing.T) {
	t.Parallel()
	b, cert := newBroker(t, newUpstream(t), "--tls-cert", "cert.pem", "--tls-key", "key.pem"), ca.issue("localhost")
	b.write("cert.pem", certPEM(cert))
	b.write("key.pem", keyPEM(cert))
	b.start()
	for range 500 {
		conn := must(net.Dial("tcp", b.address))
		_, _ = io.WriteString(conn, "not a handshake")
		_, _ = io.Copy(io.Discard, conn)
		_ = conn.Close()
	}
	if lines := strings.Count(b.log(), "\n"); lines > 250 {
		t.Errorf("500 broken handshakes made %d lines", lines)
	}
}
