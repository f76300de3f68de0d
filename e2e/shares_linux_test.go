package e2e

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/klauspost/compress/zstd"
)

// These tests have one token try to take the broker down, under a cap on its memory, its files or its disk.

// peakMiB returns the most memory that the broker has had resident.
func (b *broker) peakMiB() int {
	status := must(os.ReadFile(fmt.Sprintf("/proc/%d/status", b.process.Process.Pid)))
	return must(strconv.Atoi(string(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status)[1]))) >> 10
}

// wantPeakWithinAShare allows for a grant's 256 MiB, and for the broker's own needs.
func (b *broker) wantPeakWithinAShare() {
	b.t.Helper()
	peak := b.peakMiB()
	b.t.Logf("the broker's peak was %d MiB", peak)
	if !raceDetector && peak > 384 {
		b.t.Error("that is more than one grant's share can explain")
	}
}

// leaveUnread sends n requests at once, each on its own connection, and counts the statuses. The bodies of the answers stay unread.
func (b *broker) leaveUnread(n int, head string, body []byte) map[int]int {
	var mu sync.Mutex
	var all sync.WaitGroup
	statuses := map[int]int{}
	for range n {
		conn := must(net.Dial("tcp", b.address))
		b.t.Cleanup(func() { _ = conn.Close() })
		_ = conn.SetDeadline(time.Now().Add(time.Minute))
		must(io.WriteString(conn, head))
		go func() { _, _ = conn.Write(body) }() // This fails if the broker refuses the request without reading it.
		all.Go(func() {
			status := 0
			if resp, err := http.ReadResponse(bufio.NewReader(conn), nil); err == nil {
				status = resp.StatusCode
			}
			mu.Lock()
			defer mu.Unlock()
			statuses[status]++
		})
	}
	all.Wait()
	return statuses
}

func rawHead(method, path, token string, length int) string {
	return fmt.Sprintf("%s %s HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer %s\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n", method, path, token, length)
}

func TestAFloodOfRefusalsCannotFillTheDisk(t *testing.T) {
	t.Parallel()
	b := newBroker(t, newUpstream(t))
	b.startOnSmallDiskForCommands()
	bystander := b.service()
	token, grantID := b.mint(object{"capabilities": []string{"svc/all"}, "limits": object{"rateLimit": 1, "maxRequests": 1}})
	b.do("GET", "/v/svc/", token, nil).wantStatus(200)

	// With a whole line each, these would take twice the disk.
	const flood = 4000
	for i := range flood {
		if i%2 == 0 {
			b.do("GET", "/v/svc/"+letters(8000), token, nil).wantError(402, "budget_exceeded")
		} else {
			b.do("TRACE", "/v/svc/"+letters(8000), token, nil).wantError(403, "policy_violation")
		}
	}
	b.do("GET", "/v/svc/", bystander, nil).wantStatus(200)
	lines := b.audit("call")
	if len(lines) < 600 || len(lines) > flood/4 {
		t.Errorf("%d refusals have %d lines", flood, len(lines))
	}
	for _, line := range lines {
		if len(line.Raw) > 2<<10 {
			t.Fatalf("a line has %d bytes", len(line.Raw))
		}
	}
	b.cli("grant", "revoke", grantID)
}

func TestRefusalsWithoutALineAreCounted(t *testing.T) {
	b, _ := startService(t)
	token, grantID := b.mint(object{"capabilities": []string{"svc/all"}, "limits": object{"maxRequests": 0}})
	const flood = 1000
	for range flood {
		b.do("GET", "/v/svc/", token, nil).wantStatus(402)
	}
	b.restartWith()
	counted := 0
	for _, line := range b.audit("calls.refused") {
		equal(t, "whose", line.Get("grantId").Str, grantID)
		counted += int(line.Get("detail.errors.budget_exceeded").Int())
	}
	equal(t, "some are only counted", counted > 0, true)
	equal(t, "lines and counts", len(b.audit("call"))+counted, flood)
	equal(t, "the grant's own count", b.operate("GET", "/api/grants/"+grantID, nil).get("refusedCount").Int(), flood)
}

func TestUnreadAnswersWithLargeWindowsStayWithinAShare(t *testing.T) {
	b, token := startService(t)
	b.capMemory()
	var small bytes.Buffer
	w := must(zstd.NewWriter(&small, zstd.WithWindowSize(8<<20)))
	must(w.Write(make([]byte, 32<<20)))
	must(0, w.Close())
	b.up.handle(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/large" {
			w.Header().Set("Content-Encoding", "zstd")
			_, _ = w.Write(small.Bytes())
		}
	})
	statuses := b.leaveUnread(300, rawHead("GET", "/v/svc/large", token, 0), nil)
	if statuses[200] == 0 || statuses[429] == 0 || statuses[200]+statuses[429] != 300 {
		t.Errorf("statuses: %v", statuses)
	}
	b.wantPeakWithinAShare()
	b.do("GET", "/v/svc/", token, nil).wantStatus(200)
	equal(t, "another grant's answer", len(b.do("GET", "/v/svc/large", b.token("svc/all"), nil).wantStatus(200).body), 32<<20)
}

func TestParallelLargeBodiesStayWithinAShare(t *testing.T) {
	chat := `{"model":"gpt-4o-mini","stream":true,"messages":[{"role":"user","content":"` + letters(60<<20) + `"}]}`
	for path, body := range map[string]string{
		"/v/openai/v1/chat/completions": chat,
		"/aivault/proxy":                `{"capability":"openai/files","request":{"method":"POST","path":"/v1/files","body":"` + letters(60<<20) + `"}}`,
	} {
		t.Run(strings.Split(path, "/")[1], func(t *testing.T) {
			b := start(t)
			b.capMemory()
			b.store("openai", "openai", openAIKey)
			b.cli("price", "set", "openai/files", "--per-call", "0")
			b.up.stream(func(w http.ResponseWriter, r *http.Request) {
				_, _ = io.Copy(io.Discard, r.Body)
				sendAndHang(w, r)
			})
			token := b.allow(inCents(1e6), "openai").token
			statuses := b.leaveUnread(16, rawHead("POST", path, token, len(body)), []byte(body))
			if statuses[200] == 0 || statuses[429] == 0 || statuses[200]+statuses[429] != 16 {
				t.Errorf("statuses: %v", statuses)
			}
			b.wantPeakWithinAShare()
		})
	}
}

func TestOneGrantsStreamsLeaveDescriptorsForOthers(t *testing.T) {
	t.Parallel()
	b := newBroker(t, newUpstream(t, onlyHTTP1))
	b.startAfter("ulimit -n 1024")
	bystander := b.service()
	token, grantID := b.mint(object{"capabilities": []string{"svc/all"}})
	b.up.handle(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/stream" {
			sendAndHang(w, r)
		}
	})
	statuses := b.leaveUnread(1000, rawHead("GET", "/v/svc/stream", token, 0), nil)
	equal(t, "statuses", fmt.Sprint(statuses), "map[200:256 429:744]")

	b.client.CloseIdleConnections()
	b.do("GET", "/v/svc/", bystander, nil).wantStatus(200)
	b.cli("grant", "revoke", grantID)
	b.awaitMetric("keyvalet_open_streams 0")
	lacks(t, b.log(), "too many open files")
}

func TestStrangersSlowBodiesLeaveRoomForOthers(t *testing.T) {
	t.Parallel()
	b := newBroker(t, newUpstream(t))
	b.startAfter("ulimit -n 256")
	token := b.service()
	for range 200 {
		b.sendRaw(rawHead("POST", "/proxy/chat", "made-up", 1000) + "{")
	}
	b.client.CloseIdleConnections()
	b.client.Timeout = 20 * time.Second
	b.do("GET", "/v/svc/", token, nil).wantStatus(200)
}
