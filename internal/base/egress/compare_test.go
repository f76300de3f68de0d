package egress

import (
	"crypto/x509"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"
)

// oddUpstream answers the request for /first with the given bytes, in which | stands for the end of a line, and any other request
// with "next". It never reads a request's body before it answers. If hangUp is set, it closes the connection after the first answer.
func oddUpstream(t *testing.T, first string, hangUp bool) (c *Client, url string, firstDone <-chan struct{}) {
	done := make(chan struct{})
	answered := sync.OnceFunc(func() { close(done) })
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		conn, buffered, _ := http.NewResponseController(w).Hijack()
		defer answered()
		defer conn.Close()
		for err := error(nil); err == nil; r, err = http.ReadRequest(buffered.Reader) {
			reply := "HTTP/1.1 200 OK|Content-Length: 4||next"
			if r.URL.Path == "/first" {
				reply = first
			}
			_, _ = io.WriteString(conn, strings.ReplaceAll(reply, "|", "\r\n"))
			_, _ = buffered.Discard(int(r.ContentLength))
			if r.URL.Path == "/first" && hangUp {
				return
			}
			answered()
		}
	}))
	t.Cleanup(server.Close)
	roots := x509.NewCertPool()
	roots.AddCert(server.Certificate())
	c = New(Config{Roots: roots, Allowed: []Origin{{"https", server.Listener.Addr().String()}}, ConnectTimeout: time.Minute})
	t.Cleanup(c.Close)
	return c, server.URL, done
}

// outcome describes all that a caller sees of an exchange.
func outcome(send func(*http.Request) (*http.Response, error), r *http.Request) string {
	resp, err := send(r)
	if err != nil {
		return "no answer"
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return fmt.Sprintf("%d %q, whole: %t, length: %d, headers: %v, trailers: %v", resp.StatusCode, body, err == nil, resp.ContentLength, resp.Header, resp.Trailer)
}

func TestThePoolSeesOddUpstreamsAsTransportDoes(t *testing.T) {
	if !canProbe {
		t.Skip("this platform always uses http.Transport")
	}
	const ok, chunked = "HTTP/1.1 200 OK|Content-Length: 2||ok", "HTTP/1.1 200 OK|Transfer-Encoding: chunked|"
	for name, c := range map[string]struct {
		method, body, reply string
		hangUp              bool
		// want is how the outcome begins, so that the two cannot pass by failing alike.
		want string
	}{
		"interim answers":         {"POST", "{}", "HTTP/1.1 100 Continue||HTTP/1.1 103 Early Hints|Link: </a>||" + ok, false, `200 "ok", whole: true`},
		"endless interim answers": {"GET", "", strings.Repeat("HTTP/1.1 103 Early Hints|X: "+strings.Repeat("x", 1000)+"||", 1200) + ok, true, "no answer"},
		"an early answer":         {"POST", strings.Repeat("x", maxDirectBody), "HTTP/1.1 413 Too Large|Connection: close|Content-Length: 2||no", true, `413 "no", whole: true`},
		"a close-delimited body":  {"GET", "", "HTTP/1.1 200 OK||to the end", true, `200 "to the end", whole: true`},
		"HTTP/1.0":                {"GET", "", "HTTP/1.0 200 OK|Content-Length: 2||ok", true, `200 "ok", whole: true`},
		"trailers":                {"GET", "", chunked + "Trailer: Sum||2|ok|0|Sum: 1||", false, `200 "ok", whole: true`},
		"a length beside chunks":  {"GET", "", chunked + "Content-Length: 1||2|ok|0||", false, `200 "ok", whole: true`},
		"an answer to HEAD":       {"HEAD", "", "HTTP/1.1 200 OK|Content-Length: 9||", false, `200 "", whole: true`},
		"no content":              {"DELETE", "", "HTTP/1.1 204 No Content||", false, `204 "", whole: true`},
		"stray bytes":             {"GET", "", ok + "junk", true, `200 "ok", whole: true`},
		"a stale connection":      {"GET", "", ok, true, `200 "ok", whole: true`},
		"a short body":            {"GET", "", "HTTP/1.1 200 OK|Content-Length: 9||ok", true, `200 "ok", whole: false`},
		"a cut chunk":             {"GET", "", chunked + "|2|ok|", true, `200 "ok", whole: false`},
		"two lengths":             {"GET", "", "HTTP/1.1 200 OK|Content-Length: 2|Content-Length: 3||ok", true, "no answer"},
		"huge headers":            {"GET", "", "HTTP/1.1 200 OK|X: " + strings.Repeat("x", MaxAnswerHeaderBytes) + "||", true, "no answer"},
		"no HTTP":                 {"GET", "", "SSH-2.0-server|", true, "no answer"},
		"silence":                 {"POST", "{}", "", true, "no answer"},
	} {
		t.Run(name, func(t *testing.T) {
			var firsts []string
			for _, direct := range []bool{true, false} {
				client, url, firstDone := oddUpstream(t, c.reply, c.hangUp)
				send := client.shared.RoundTrip
				if direct {
					send = client.sendDirect
				}
				first, _ := http.NewRequestWithContext(t.Context(), c.method, url+"/first", strings.NewReader(c.body))
				firsts = append(firsts, outcome(send, first))
				<-firstDone
				next, _ := http.NewRequestWithContext(t.Context(), "GET", url+"/next", nil)
				if got := outcome(send, next); direct && !strings.HasPrefix(got, `200 "next", whole: true`) {
					t.Errorf("the next request through the pool got: %s", got)
				}
			}
			if firsts[0] != firsts[1] || !strings.HasPrefix(firsts[0], c.want) {
				t.Errorf("the pool: %s\nhttp.Transport: %s\nwant: %s", firsts[0], firsts[1], c.want)
			}
		})
	}
}
