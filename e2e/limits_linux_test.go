package e2e

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/coder/websocket"
	"golang.org/x/sys/unix"
)

// capMemory makes the broker die if it asks for more than 1 GiB. The race detector's own memory would not fit.
func (b *broker) capMemory() {
	if raceDetector {
		return
	}
	if err := unix.Prlimit(b.process.Process.Pid, unix.RLIMIT_DATA, &unix.Rlimit{Cur: 1 << 30, Max: 1 << 30}, nil); err != nil {
		b.t.Fatal(err)
	}
}

func numbered[T any](n int, item func(i int) T) []T {
	all := make([]T, n)
	for i := range all {
		all[i] = item(i)
	}
	return all
}

func named(n int, format string) []string {
	return numbered(n, func(i int) string { return fmt.Sprintf(format, i) })
}

func letters(n int) string { return strings.Repeat("x", n) }

// padded is a JSON object of exactly n bytes.
func padded(n int, text string) string { return text + strings.Repeat(" ", n-len(text)) }

// limitRow is a limit of docs/limits.md. A size at the limit gets the status ok; one more and far get past.
type limitRow struct {
	name                 string
	limit, far, ok, past int
	try                  func(n int) answer
}

func (b *broker) tryLimits(rows []limitRow) {
	b.capMemory()
	for _, row := range rows {
		for _, c := range [][2]int{{row.far, row.past}, {row.limit + 1, row.past}, {row.limit, row.ok}} {
			if a := row.try(c[0]); a.StatusCode != c[1] {
				b.t.Errorf("%s, %d: status %d, want %d: %.200s", row.name, c[0], a.StatusCode, c[1], a.body)
			}
		}
	}
}

func TestLimitsOnCallsUnderAMemoryCap(t *testing.T) {
	b, token := startService(t)
	b.up.handle(func(http.ResponseWriter, *http.Request) {})
	get := func(target string) answer { return b.do("GET", "/v/svc"+target, token, nil) }
	enveloped := func(field string, value any) answer {
		return b.envelope(token, "svc/all", object{"method": "POST", "path": "/", field: value})
	}
	b.tryLimits([]limitRow{
		{"a path", 8 << 10, 100 << 10, 200, 413, func(n int) answer { return get("/" + letters(n-1)) }},
		{"a path in an envelope", 8 << 10, 8 << 20, 200, 413, func(n int) answer { return enveloped("path", "/"+letters(n-1)) }},
		{"path and query", 64 << 10, 120 << 10, 200, 413, func(n int) answer { return get("/?" + letters(n-2)) }},
		{"layers of percent-encoding", 3, 4000, 200, 403, func(n int) answer { return get("/%" + strings.Repeat("25", n-1) + "41") }},
		{"an envelope's headers", 256, 1 << 18, 200, 413, func(n int) answer {
			return enveloped("headers", slices.Repeat([]object{{"name": "X-A", "value": "b"}}, n))
		}},
		{"an envelope's form parts", 256, 1 << 18, 200, 413, func(n int) answer {
			fields := map[string]string{}
			for _, name := range named(n, "f%d") {
				fields[name] = ""
			}
			return enveloped("multipart", fields)
		}},
		{"an envelope", 64 << 20, 1 << 40, 200, 413, func(n int) answer {
			if n > 64<<20 {
				return b.postUnfinished("/aivault/proxy", token, fmt.Sprint("Content-Length: ", n), "{")
			}
			const head, tail = `{"capability":"svc/all","request":{"method":"POST","path":"/","body":"`, `"}}`
			return b.do("POST", "/aivault/proxy", token, head+letters(n-len(head+tail))+tail)
		}},
		{"an access request's scopes", 32, 1000, 201, 400, func(n int) answer {
			return b.ask(b.custom(fmt.Sprint("s", n), object{"type": "header"}, serviceKey), slices.Repeat([]string{"svc/all"}, n)...)
		}},
		{"an access request's reason", 1 << 10, 15 << 10, 201, 400, func(n int) answer {
			asker := b.custom(fmt.Sprint("r", n), object{"type": "header"}, serviceKey)
			return b.do("POST", "/aivault/access-requests", asker, object{"capabilities": []string{"svc/all"}, "reason": letters(n)})
		}},
		{"an app's request", 100 << 10, 200 << 10, 201, 413, func(n int) answer {
			return b.do("POST", "/grant-requests", "", padded(n, `{"appName":"A","appUrl":"https://a.example.com","reason":"r","scope":{"provider":"openai","models":[],"capabilities":["chat"]}}`))
		}},
		{"an app's request's nesting", 32, 40_000, 201, 400, func(n int) answer {
			request := appRequest(nil)
			request["unknown"] = "DEEP"
			text := strings.Replace(string(must(json.Marshal(request))), `"DEEP"`, strings.Repeat("[", n-1)+strings.Repeat("]", n-1), 1)
			return b.do("POST", "/grant-requests", "", text)
		}},
	})
}

func TestLimitsOnWhatIsStoredUnderAMemoryCap(t *testing.T) {
	b, _ := startService(t)
	l, made := staffed(b), 0
	fresh := func() string { made++; return fmt.Sprint("n", made) }
	mint := func(field string, value any) answer {
		return b.operate("POST", "/aivault/tokens/proxy", object{"capabilities": []string{"svc/all"}, field: value})
	}
	credential := func(field string, value any) answer {
		return b.operate("POST", "/aivault/credentials", object{"id": fresh(), "auth": object{"type": "header"}, "hosts": []string{"a.example.com"}, "secret": serviceKey, field: value})
	}
	capability := func(policy object, prefixes ...string) answer {
		allow := object{"hosts": []string{"svc.example.com"}, "methods": []string{"GET"}, "pathPrefixes": prefixes}
		return b.operate("POST", "/aivault/capabilities", object{"id": "svc/" + fresh(), "provider": "svc", "allow": allow, "policy": policy})
	}
	b.tryLimits([]limitRow{
		{"a request to an operator route", 1 << 20, 1 << 40, 201, 413, func(n int) answer {
			if n > 1<<20 {
				return b.postUnfinished("/aivault/tokens/proxy", operatorToken, fmt.Sprint("Content-Length: ", n), "{")
			}
			return b.operate("POST", "/aivault/tokens/proxy", padded(n, `{"capabilities":["svc/all"]}`))
		}},
		{"a grant's models", 256, 50_000, 201, 400, func(n int) answer { return mint("limits", object{"models": named(n, "m%d")}) }},
		{"a rate", 1e6, 1 << 60, 201, 400, func(n int) answer { return mint("limits", object{"rateLimit": n}) }},
		{"an amount in cents", 1e9, 1 << 62, 201, 400, func(n int) answer { return mint("limits", object{"maxBudgetCents": n}) }},
		{"a grant's scopes", 1024, 50_000, 201, 400, func(n int) answer { return mint("capabilities", slices.Repeat([]string{"svc/all"}, n)) }},
		{"a grant's context", 4 << 10, 900 << 10, 201, 400, func(n int) answer { return mint("context", object{"k": letters(n - len("k="))}) }},
		{"a grant's lifetime in ms", 366 * 24 * 3600_000, 1 << 62, 201, 400, func(n int) answer { return mint("ttlMs", n) }},
		{"a secret", 64 << 10, 900 << 10, 201, 413, func(n int) answer { return credential("secret", letters(n)) }},
		{"a credential's hosts", 64, 30_000, 201, 400, func(n int) answer { return credential("hosts", named(n, "h%d.example.com")) }},
		{"a capability's prefixes", 256, 50_000, 201, 400, func(n int) answer { return capability(nil, named(n, "/p%d")...) }},
		{"a prefix's bytes", 512, 900 << 10, 201, 400, func(n int) answer { return capability(nil, "/"+letters(n-1)) }},
		{"a prefix's segments", 32, 100_000, 201, 400, func(n int) answer { return capability(nil, strings.Repeat("/a", n)) }},
		{"a block list's texts", 64, 50_000, 201, 400, func(n int) answer { return capability(object{"responseBodyBlocklist": named(n, "text%d")}, "/") }},
		{"a blocked text", 1 << 10, 900 << 10, 201, 400, func(n int) answer { return capability(object{"responseBodyBlocklist": []string{letters(n)}}, "/") }},
		{"a folder's permissions", 5000, 12_000, 201, 400, func(n int) answer {
			permissions := numbered(n, func(i int) object { return viewers("GROUP", fmt.Sprint("g", i))[0] })
			return b.operate("POST", "/api/folders", object{"name": fresh(), "permissions": permissions})
		}},
		{"a justification", 2000, 900 << 10, 201, 400, func(n int) answer {
			request := askingFor(l.secret("MEDIUM", authorityOf("APPROVER", l.cat)), 30)
			request["justification"] = letters(n)
			return b.do("POST", "/api/requests", l.ann.token, request)
		}},
	})
}

func TestLimitsOnHowManyMayBeAdded(t *testing.T) {
	b := signinBroker(t, "apps")
	b.capMemory()
	l, app := staffed(b), b.registerAppAs(operatorToken, "secret", "http://localhost:3000")
	record := l.secret("MEDIUM")
	for _, row := range []struct {
		name           string
		room, ok, past int
		add            func(i int) answer
	}{
		{"a person's apps", 20, 201, 403, func(i int) answer {
			return b.do("POST", "/api/apps", l.ann.token, object{"name": "Notes", "origin": fmt.Sprint("http://localhost:", 4000+i)})
		}},
		{"an app's origins, beside its first", 19, 200, 400, func(i int) answer {
			return app.changeOrigin(operatorToken, "add", fmt.Sprint("http://localhost:", 5000+i))
		}},
		{"an app's secret keys, beside its first", 2, 201, 409, func(int) answer {
			return b.operate("POST", app.path+"/keys", object{"type": "secret"})
		}},
		{"a record's authorities", 100, 201, 400, func(i int) answer {
			return b.operate("POST", "/api/records/"+record+"/authorities", object{"kind": "APPROVER", "principal": object{"type": "GROUP", "value": fmt.Sprint("g", i)}})
		}},
	} {
		for i := range 2 * row.room {
			want := row.ok
			if i >= row.room {
				want = row.past
			}
			if a := row.add(i); a.StatusCode != want {
				t.Errorf("%s, number %d: status %d, want %d: %s", row.name, i+1, a.StatusCode, want, a.body)
				break
			}
		}
	}
}

// Small values cost far more in memory than their bytes do.
func TestLimitsOnChatRequestsUnderAMemoryCap(t *testing.T) {
	b := signinBroker(t, "single").listingModels()
	signedIn := b.signIn("openai", openAIKey)
	b.store("openai", "openai", openAIKey)
	b.store("anthropic", "anthropic", "sk-ant-real-0123456789")
	b.up.handle(func(w http.ResponseWriter, _ *http.Request) { fakeJSON(w, 200, "{}") })
	app, priced := b.appAsks(object{"provider": "anthropic"}).approved().newToken(), b.allow(inCents(1e6), "openai")
	const small = `{"model":"gpt-4o-mini","max_tokens":16,"messages":[{"role":"user","content":"Hi"}]}`
	list := func(item string, n int) string { return "[" + strings.Repeat(item+",", n-1) + item + "]" }
	b.tryLimits([]limitRow{
		{"a request to /v1", 32 << 20, 1 << 40, 200, 413, func(n int) answer {
			if n > 32<<20 {
				return b.postUnfinished("/v1/chat/completions", signedIn, fmt.Sprint("Content-Length: ", n), "{")
			}
			return b.do("POST", "/v1/chat/completions", signedIn, padded(n, small))
		}},
		{"a body that is read whole", 64 << 20, 1 << 40, 200, 413, func(n int) answer {
			if n > 64<<20 {
				return b.postUnfinished("/v/openai/v1/chat/completions", priced.token, fmt.Sprint("Content-Length: ", n), "{")
			}
			return priced.post(chatPost(padded(n, small)))
		}},
		{"messages that are priced", 200_000, 2 << 20, 200, 413, func(n int) answer {
			return priced.post(chatPost(`{"model":"gpt-4o-mini","max_tokens":16,"messages":` + list("{}", n) + `}`))
		}},
		{"values that are translated", 500_000, 8 << 20, 200, 413, func(n int) answer {
			const others = 6
			return b.do("POST", "/proxy/chat", app, `{"model":"m","messages":[{"role":"user","content":"Hi"}],"unknown":`+list("{}", n-others)+`}`)
		}},
	})
}

func TestLimitOnAGrantsTunnels(t *testing.T) {
	b, token := startService(t)
	b.capMemory()
	for i := range 1024 {
		want := 200
		if i >= 512 {
			want = 429
		}
		conn, a := b.connect(token, "svc.example.com:443")
		a.wantStatus(want)
		if want == 429 {
			_ = conn.Close()
		}
	}
}

func TestLimitOnAGrantsBodiesInMemory(t *testing.T) {
	b, token := startService(t)
	b.capMemory()
	const head = "POST /aivault/proxy HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer %s\r\nContent-Length: %d\r\n\r\n"
	envelope := padded(60<<20, `{"capability":"svc/all","request":{"method":"GET","path":"/"}}`)
	for range 3 { // these stay unfinished
		b.sendRaw(fmt.Sprintf(head, token, len(envelope)) + envelope[:56<<20])
	}
	b.do("POST", "/aivault/proxy", token, envelope[:23<<20]).wantStatus(200)
	conn := b.sendRaw(fmt.Sprintf(head, token, len(envelope)))
	go func() { _, _ = io.WriteString(conn, envelope) }() // it fails once the broker has refused
	resp := must(http.ReadResponse(bufio.NewReader(conn), nil))
	defer resp.Body.Close()
	equal(t, "status", resp.StatusCode, 429)
	b.do("POST", "/aivault/proxy", b.token("svc/all"), envelope[:30<<20]).wantStatus(200)
}

func TestLimitOnAConnectFrame(t *testing.T) {
	b, token, opened := startDeepgram(t)
	b.capMemory()
	for _, n := range []int{1 << 20, 128<<10 + 1} {
		conn := b.socket("/aivault/ws", token)
		_ = conn.Write(t.Context(), websocket.MessageText, []byte(padded(n, listenFrame))) // the broker may close it midway
		if _, _, err := conn.Read(t.Context()); err == nil {
			t.Errorf("the socket stays open after a frame of %d bytes", n)
		}
	}
	b.up.sawNothing(t)
	sendText(t, b.connectFrame(token, padded(128<<10, listenFrame)), "hello")
	equal(t, "the first message", readText(t, <-opened), "hello")
}
