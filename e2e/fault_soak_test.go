package e2e

import (
	"bufio"
	"io"
	"net/http"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"
)

// readings returns the broker's metrics by name.
func (b *broker) readings() map[string]float64 {
	values := map[string]float64{}
	for line := range strings.Lines(b.metrics()) {
		if name, value, ok := strings.Cut(strings.TrimSpace(line), " "); ok && name != "#" {
			values[name], _ = strconv.ParseFloat(value, 64)
		}
	}
	return values
}

func soakUpstream(w http.ResponseWriter, r *http.Request) {
	switch r.URL.Path {
	case "/socket":
		if conn, err := websocket.Accept(w, r, nil); err == nil {
			_ = conn.Write(r.Context(), websocket.MessageText, []byte("hello"))
			<-conn.CloseRead(r.Context()).Done()
		}
	case "/hang":
		sendAndHang(w, r)
	case "/cut":
		sendNow(w, "part")
		panic(http.ErrAbortHandler)
	default:
		fakeJSON(w, 200, `{"echo":"`+serviceKey+`"}`)
	}
}

// soakRound uses each door once, under a grant of its own, with calls that end well and calls that end badly.
func soakRound(b *broker, tools mcpClient) {
	t := b.t
	token, grantID := b.mint(object{"capabilities": []string{"svc/all"}})
	for range 4 {
		for _, a := range b.bothDoors(token, "svc/all", "GET", "/") {
			a.wantStatus(200)
		}
	}
	tunnel := b.proxied(token, b.ownRoots(), true)
	tunnel.get("https://svc.example.com/").wantStatus(200)
	tunnel.CloseIdleConnections()
	tools.use("call", mcpGet("svc/all", "/"), false)
	socket := b.socket("/v/svc/socket", token)
	equal(t, "message", readText(t, socket), "hello")
	_ = socket.Close(websocket.StatusNormalClosure, "")
	left := b.open(b.request("GET", "/v/svc/hang", token, nil))
	must(bufio.NewReader(left.Body).ReadString('\n'))
	_ = left.Body.Close()
	equal(t, "a cut answer looks whole", statusOf(b.client, b.request("GET", "/v/svc/cut", token, nil)) == 200, false)
	b.do("PATCH", "/v/svc/", token, nil).wantStatus(403)
	revoked := b.open(b.request("GET", "/v/svc/hang", token, nil))
	b.operate("POST", "/api/grants/"+grantID+"/revoke", nil).wantStatus(200)
	_, err := io.ReadAll(revoked.Body)
	equal(t, "the end of a revoked stream", err, io.ErrUnexpectedEOF)
	b.do("GET", "/v/svc/", token, nil).wantStatus(401)
}

func TestSoakLeavesMemoryGoroutinesAndDescriptorsFlat(t *testing.T) {
	length, err := time.ParseDuration(os.Getenv("KEYVALET_SOAK"))
	if err != nil {
		t.Skip("set KEYVALET_SOAK=10m, and -timeout 15m, to run the soak")
	}
	b, _ := startService(t)
	b.up.stream(soakUpstream)
	lasting, _ := b.mint(object{"capabilities": []string{"svc/all"}, "ttlMs": (length + time.Hour).Milliseconds()})
	tools := b.mcpOverHTTP(lasting, "")
	var samples []map[string]float64
	began, pace := time.Now(), time.Tick(400*time.Millisecond)
	for ; time.Since(began) < length && !t.Failed(); <-pace {
		b.subtest("round", func(t *testing.T, b *broker) { soakRound(b, mcpClient{t, tools.ClientSession}) })
		samples = append(samples, b.readings())
	}
	// The first quarter warms up. A leak of one goroutine or descriptor in each round is far over its slack.
	quarter := len(samples) / 4
	median := func(name string, part int) float64 {
		var values []float64
		for _, sample := range samples[part*quarter:][:quarter] {
			values = append(values, sample[name])
		}
		slices.Sort(values)
		return values[quarter/2]
	}
	for name, slack := range map[string]float64{"go_goroutines": 5, "process_open_fds": 5, "go_memstats_next_gc_bytes": 4 << 20, "process_resident_memory_bytes": 8 << 20} {
		early, late := median(name, 1), median(name, 3)
		t.Logf("%s by quarter: %.0f, %.0f, %.0f, %.0f", name, median(name, 0), early, median(name, 2), late)
		if early == 0 || late > early+slack {
			t.Errorf("%s went from %.0f to %.0f", name, early, late)
		}
	}
	t.Logf("%d rounds, %d calls sent, %.3f of a core", len(samples), len(b.up.seen()), b.readings()["process_cpu_seconds_total"]/time.Since(began).Seconds())
	contains(t, b.cli("audit", "verify"), "intact")
}
