package e2e

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"
)

// sendRaw opens a connection to the broker and writes text on it.
func (b *broker) sendRaw(text string) net.Conn {
	conn := must(net.Dial("tcp", b.address))
	b.t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(30 * time.Second))
	must(io.WriteString(conn, text))
	return conn
}

// postUnfinished sends a POST whose body stops early, and reads the answer.
func (b *broker) postUnfinished(path, token, framing, body string) answer {
	b.t.Helper()
	conn := b.sendRaw(fmt.Sprintf("POST %s HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer %s\r\n%s\r\n\r\n%s", path, token, framing, body))
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		b.t.Fatal(err)
	}
	return answer{b.t, resp, string(must(io.ReadAll(resp.Body)))}
}

func TestHeadersAndTargetsHaveALimit(t *testing.T) {
	b, token := startService(t)
	text := func(kib int) string { return strings.Repeat("x", kib<<10) }
	contains(t, b.do("GET", "/v/svc/", token, nil, "X-Large", text(140)).wantStatus(431).body, "Header Fields Too Large")
	for _, a := range b.bothDoors(token, "svc/all", "GET", "/?q="+text(65)) {
		contains(t, a.wantError(413, "too_large").body, "64 KiB")
	}
	large := object{"method": "GET", "path": "/", "headers": []object{{"name": "X-Large", "value": text(140)}}}
	contains(t, b.envelope(token, "svc/all", large).wantError(413, "too_large").body, "128 KiB")
	b.up.sawNothing(t)
	for _, a := range b.bothDoors(token, "svc/all", "GET", "/?q="+text(32), "X-Large", text(64)) {
		a.wantStatus(200)
	}
}

func TestAnUpstreamsHeadersHaveALimit(t *testing.T) {
	b, token := startSpeaking(t, "http/1.1")
	b.up.handle(func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("X-Large", strings.Repeat("x", 2<<20)) })
	contains(t, b.do("GET", "/v/svc/", token, nil).wantError(502, "upstream_unreachable").body, "1 MiB")
}

func TestEnvelopesHaveLimits(t *testing.T) {
	b, token := startService(t)
	contains(t, b.postUnfinished("/aivault/proxy", token, "Content-Length: 67108865", "{").wantError(413, "too_large").body, "64 MiB")
	unannounced := io.MultiReader(strings.NewReader(strings.Repeat(" ", 64<<20+1)))
	contains(t, b.do("POST", "/aivault/proxy", token, unannounced).wantError(413, "too_large").body, "64 MiB")
	contains(t, b.do("POST", "/aivault/proxy", token, `{"request":`+strings.Repeat("[", 1<<20)).wantError(400, "invalid_request").body, "32 deep")
	fields := object{}
	for i := range 257 {
		fields[fmt.Sprint(i)] = ""
	}
	for name, value := range map[string]any{
		"headers":        slices.Repeat([]object{{"name": "a", "value": "b"}}, 257),
		"multipartFiles": slices.Repeat([]object{{"field": "a", "path": "b"}}, 257),
		"multipart":      fields,
	} {
		contains(t, b.envelope(token, "svc/all", object{"method": "POST", "path": "/", name: value}).wantError(413, "too_large").body, "256")
	}
	b.up.sawNothing(t)
	deep := strings.Repeat(`{"a":`, 100) + "1" + strings.Repeat("}", 100)
	b.envelope(token, "svc/all", object{"method": "POST", "path": "/", "body": deep}).wantStatus(200)
	equal(t, "type of a deeply nested body", b.up.last(t).Header.Get("Content-Type"), "application/json")
}

func TestOperatorRequestsHaveALimit(t *testing.T) {
	b := start(t)
	a := b.postUnfinished("/aivault/credentials", operatorToken, "Content-Length: 1048577", "{").wantError(413, "too_large")
	contains(t, a.body, "1 MiB")
	lacks(t, a.body, "/v/")
}

func TestARefusalDoesNotWaitForTheBody(t *testing.T) {
	b, token := startOpenAI(t)
	b.postUnfinished("/v/openai/v1/chat/completions", "bad", "Content-Length: 100", "{").wantError(401, "token_invalid")
	b.postUnfinished("/aivault/proxy", "bad", "Content-Length: 100", "{").wantError(401, "token_invalid")
	b.postUnfinished("/v/openai/v1/files", token, "Content-Length: 100000", "{").wantError(403, "policy_violation")
}

func TestAClientThatStallsWhileSendingIsToldWhy(t *testing.T) {
	b, token := startService(t, "--client-timeout", "500ms")
	for name, c := range map[string]struct{ path, framing, body string }{
		"envelope":     {"/aivault/proxy", "Content-Length: 100", "{"},
		"small body":   {"/v/svc/", "Content-Length: 100", "{"},
		"large body":   {"/v/svc/", "Content-Length: 1000000", "{"},
		"chunked body": {"/v/svc/", "Transfer-Encoding: chunked", "1\r\n{\r\n"},
	} {
		b.subtest(name, func(t *testing.T, b *broker) {
			contains(t, b.postUnfinished(c.path, token, c.framing, c.body).wantError(400, "invalid_request").body, "--client-timeout (500ms)")
		})
	}
	if _, err := io.ReadAll(b.sendRaw("GET /healthz HTTP/1.1\r\nHost: localhost\r\n")); err != nil {
		t.Errorf("a connection with unfinished headers stayed open: %v", err)
	}
}

func TestAClientThatStopsReadingIsCutOff(t *testing.T) {
	b, token := startService(t, "--client-timeout", "500ms")
	b.up.handle(func(w http.ResponseWriter, r *http.Request) {
		for block := strings.Repeat("x", 1<<16); r.Context().Err() == nil; {
			sendNow(w, block)
		}
	})
	contains(t, b.resultLine(b.open(b.request("GET", "/v/svc/", token, nil))), "--client-timeout (500ms)")
}

func TestASilentUpstreamIsCutOff(t *testing.T) {
	b, token := startService(t, "--upstream-timeout", "500ms")
	b.up.handle(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
	contains(t, b.do("GET", "/v/svc/", token, nil).wantError(502, "upstream_unreachable").body, "--upstream-timeout (500ms)")
	b.up.handle(sendAndHang)
	resp := b.open(b.request("GET", "/v/svc/", token, nil))
	_, err := io.ReadAll(resp.Body)
	equal(t, "the answer's end", err, io.ErrUnexpectedEOF)
	contains(t, b.resultLine(resp), "--upstream-timeout (500ms)")
}

func TestACallThatKeepsMovingOutlastsBothTimeouts(t *testing.T) {
	b, token := startService(t, "--client-timeout", "1s", "--upstream-timeout", "1s")
	const drops = 15
	drip := func(write func()) {
		for range drops {
			write()
			time.Sleep(100 * time.Millisecond)
		}
	}
	b.up.handle(func(w http.ResponseWriter, _ *http.Request) { drip(func() { sendNow(w, "a") }) })
	body, upload := io.Pipe()
	go func() {
		defer upload.Close()
		drip(func() { _, _ = io.WriteString(upload, "q") })
	}()
	equal(t, "answer", b.do("POST", "/v/svc/", token, body).wantStatus(200).body, strings.Repeat("a", drops))
	equal(t, "upload", string(b.up.last(t).body), strings.Repeat("q", drops))
}
