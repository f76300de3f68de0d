package egress

import (
	"crypto/x509"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

// scripted serves HTTP/1.1 over TLS, and writes each request's X-Reply as it is, with | for a line's end. With none it hangs up.
func scripted(t *testing.T) (send func(method, reply string) (string, error), connections, requests *atomic.Int32) {
	connections, requests = new(atomic.Int32), new(atomic.Int32)
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		connections.Add(1)
		conn, buffered, _ := http.NewResponseController(w).Hijack()
		defer conn.Close()
		for err := error(nil); err == nil; r, err = http.ReadRequest(buffered.Reader) {
			requests.Add(1)
			if r.Header.Get("X-Reply") == "" {
				return
			}
			_, _ = io.WriteString(conn, strings.ReplaceAll(r.Header.Get("X-Reply"), "|", "\r\n"))
		}
	}))
	t.Cleanup(server.Close)
	roots := x509.NewCertPool()
	roots.AddCert(server.Certificate())
	c := New(Config{Roots: roots, Allowed: []Origin{{"https", server.Listener.Addr().String()}}, ConnectTimeout: time.Minute})
	t.Cleanup(c.Close)
	return func(method, reply string) (string, error) {
		r, _ := http.NewRequestWithContext(t.Context(), method, server.URL, nil)
		r.Header.Set("X-Reply", reply)
		resp, err := c.RoundTrip(r)
		if err != nil {
			return "", err
		}
		defer resp.Body.Close()
		body, err := io.ReadAll(resp.Body)
		return string(body), err
	}, connections, requests
}

const okReply = "HTTP/1.1 200 OK|Content-Length: 2||ok"

func TestAConnectionIsKeptOnlyWhileItIsInStep(t *testing.T) {
	for reply, want := range map[string]int32{
		okReply: 1,
		"HTTP/1.1 103 Early Hints||HTTP/1.1 200 OK|Transfer-Encoding: chunked||2|ok|0||": 1,
		"HTTP/1.1 200 OK|Connection: close|Content-Length: 2||ok":                        2,
		okReply + "HTTP/1.1 200 OK|Content-Length: 6||forged":                            2,
	} {
		send, connections, _ := scripted(t)
		for _, reply := range []string{reply, okReply} {
			if body, err := send("POST", reply); body != "ok" || err != nil {
				t.Errorf("%s: got %q, %v", reply, body, err)
			}
		}
		if connections.Load() != want {
			t.Errorf("%s: %d connections, want %d", reply, connections.Load(), want)
		}
	}
}

func TestOnlyASafeRequestIsSentAgainAfterAHangUp(t *testing.T) {
	for method, want := range map[string]int32{"GET": 3, "POST": 2, "DELETE": 2} {
		send, _, requests := scripted(t)
		_, first := send(method, okReply)
		if _, err := send(method, ""); first != nil || err == nil || requests.Load() != want {
			t.Errorf("%s: %v, then %v, after %d requests; want %d", method, first, err, requests.Load(), want)
		}
	}
}
