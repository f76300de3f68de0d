package e2e

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
)

const (
	operatorToken = "operator-token-for-tests-0123456789abcdef"
	openAIKey     = "sk-test-real-0123456789abcdefghijklmnop"
)

// object is a JSON object.
type object = map[string]any

// broker is a keyvalet process. All that it sends to port 443 reaches up.
type broker struct {
	t  *testing.T
	up *upstream
	// home is also the working folder of commands; dir is the data folder.
	home, dir string
	// address is kept across restarts.
	address, url string
	// flags and env apply at the next start; env applies to commands too.
	flags, env []string
	// program, if set, runs in place of the binary under test.
	program string
	process *exec.Cmd
	exited  chan struct{}
	client  *http.Client
}

// reservedAddress stays the test's own while nothing listens there.
func reservedAddress(t *testing.T) string { return fmt.Sprint("127.0.0.1:", storetest.Port(t)) }

// newBroker prepares a broker without starting it.
func newBroker(t *testing.T, up *upstream, flags ...string) *broker {
	dependOnSources()
	home := t.TempDir()
	b := &broker{t: t, up: up, home: home, dir: filepath.Join(home, "data"), address: reservedAddress(t), flags: flags}
	b.env = []string{
		"PATH=" + filepath.Dir(binary) + ":" + os.Getenv("PATH"), "HOME=" + home, "GORACE=halt_on_error=1 atexit_sleep_ms=0",
		"KEYVALET_DATA_DIR=" + b.dir, "KEYVALET_OPERATOR_TOKEN=" + operatorToken, "KEYVALET_LISTEN=" + b.address,
		"KEYVALET_CONNECT_TO=*:443:" + up.Listener.Addr().String(), "KEYVALET_UPSTREAM_CA=" + b.write("ca.pem", certPEM(ca.Certificate)),
	}
	transport := &http.Transport{DisableCompression: true, MaxIdleConnsPerHost: 64, TLSClientConfig: &tls.Config{RootCAs: ca.pool()}}
	b.client = &http.Client{Transport: transport, Timeout: time.Minute, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	t.Cleanup(func() {
		transport.CloseIdleConnections()
		b.kill()
		b.try("", "stop") // one that a command started
		if log := b.log(); strings.Contains(log, "DATA RACE") || strings.Contains(log, "panic") {
			t.Errorf("the broker's log:\n%s", log)
		}
	})
	return b
}

// start returns a running broker with its own upstream, in a parallel test.
func start(t *testing.T, flags ...string) *broker {
	t.Helper()
	t.Parallel()
	return newBroker(t, newUpstream(t), flags...).start()
}

func (b *broker) start() *broker {
	b.t.Helper()
	log := must(os.OpenFile(filepath.Join(b.home, "serve.log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600))
	defer log.Close()
	b.client.CloseIdleConnections() // to the last process
	before := len(b.log())
	process, exited := b.command(append([]string{"serve"}, b.flags...)...), make(chan struct{})
	process.Stderr = log
	if err := process.Start(); err != nil {
		b.t.Fatal(err)
	}
	b.process, b.exited = process, exited
	go func() {
		_ = process.Wait()
		close(exited)
	}()
	eventually(b.t, "the broker is ready", func() bool {
		select {
		case <-exited:
			b.t.Fatalf("the broker exited:\n%s", b.log()[before:])
		default:
		}
		b.url = gjson.Get(b.log()[before:], `..#(msg=="keyvalet is ready").url`).Str
		return b.url != ""
	})
	return b
}

func (b *broker) signal(sig syscall.Signal) {
	if b.process != nil {
		_ = b.process.Process.Signal(sig)
		<-b.exited
	}
}

func (b *broker) stop() { b.signal(syscall.SIGTERM) }
func (b *broker) kill() { b.signal(syscall.SIGKILL) }

// databaseBytes returns SQLite's files as they are on the disk, the write-ahead log included.
func (b *broker) databaseBytes() string {
	var all strings.Builder
	for _, file := range must(filepath.Glob(filepath.Join(b.dir, "keyvalet.db*"))) {
		all.Write(must(os.ReadFile(file)))
	}
	return all.String()
}

func (b *broker) log() string {
	text, _ := os.ReadFile(filepath.Join(b.home, "serve.log"))
	return string(text)
}

// write makes a file in the broker's home and returns its path.
func (b *broker) write(name, content string) string {
	path := filepath.Join(b.home, name)
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		b.t.Fatal(err)
	}
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		b.t.Fatal(err)
	}
	return path
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func (b *broker) command(args ...string) *exec.Cmd {
	cmd := exec.Command(cmp.Or(b.program, binary), args...)
	cmd.Env, cmd.Dir = append([]string{}, b.env...), b.home
	return cmd
}

type outcome struct {
	stdout, stderr string
	status         int
}

// try runs a command of the CLI.
func (b *broker) try(stdin string, args ...string) outcome {
	var stdout, stderr bytes.Buffer
	cmd := b.command(args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(stdin), &stdout, &stderr
	_ = cmd.Run()
	return outcome{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// cli runs a command that must succeed, and returns its standard output.
func (b *broker) cli(args ...string) string {
	b.t.Helper()
	o := b.try("", args...)
	if o.status != 0 {
		b.t.Fatalf("keyvalet %s: status %d\n%s%s", strings.Join(args, " "), o.status, o.stdout, o.stderr)
	}
	return o.stdout
}

// answer is a response that was read to its end.
type answer struct {
	t *testing.T
	*http.Response
	body string
}

func (a answer) get(path string) gjson.Result { return gjson.Get(a.body, path) }

func (a answer) wantStatus(status int) answer {
	a.t.Helper()
	if a.StatusCode != status {
		a.t.Fatalf("status %d, want %d: %s", a.StatusCode, status, a.body)
	}
	return a
}

// wantError checks for one of the broker's own errors, in its whole form.
func (a answer) wantError(status int, code string) answer {
	a.t.Helper()
	a.wantStatus(status)
	if a.Header.Get("Keyvalet-Error") != code || a.get("error").Str != code || a.get("message").Str == "" || a.get("hint").Str == "" || a.requestID() == "" {
		a.t.Fatalf("want the error %s with a message, a hint and a request id: %v %s", code, a.Header, a.body)
	}
	return a
}

func (a answer) requestID() string { return a.Header.Get("Keyvalet-Request-Id") }

// request builds a request. body is nil, a string, a reader, or a value for JSON; headers are pairs of name and value.
func (b *broker) request(method, path, token string, body any, headers ...string) *http.Request {
	var content io.Reader
	switch v := body.(type) {
	case nil:
	case string:
		content = strings.NewReader(v)
	case io.Reader:
		content = v
	default:
		content = bytes.NewReader(must(json.Marshal(v)))
	}
	r := must(http.NewRequestWithContext(b.t.Context(), method, b.url, content))
	r.URL.Opaque = path // sent as written
	if token != "" {
		r.Header.Set("Authorization", "Bearer "+token)
	}
	for i := 0; i < len(headers); i += 2 {
		r.Header.Add(headers[i], headers[i+1])
	}
	return r
}

// open sends a request and leaves its answer's body to the test.
func (b *broker) open(r *http.Request) *http.Response {
	b.t.Helper()
	resp, err := b.client.Do(r)
	if err != nil {
		b.t.Fatal(err)
	}
	b.t.Cleanup(func() { _ = resp.Body.Close() })
	return resp
}

func (b *broker) do(method, path, token string, body any, headers ...string) answer {
	b.t.Helper()
	resp := b.open(b.request(method, path, token, body, headers...))
	text, err := io.ReadAll(resp.Body)
	if err != nil {
		b.t.Fatalf("read the answer: %v", err)
	}
	return answer{b.t, resp, string(text)}
}

// operate calls the operator API.
func (b *broker) operate(method, path string, body any) answer {
	b.t.Helper()
	return b.do(method, path, operatorToken, body)
}

func (b *broker) envelope(token, capability string, request object) answer {
	b.t.Helper()
	return b.do("POST", "/aivault/proxy", token, object{"capability": capability, "request": request})
}

// store makes a credential of a built-in provider.
func (b *broker) store(id, provider string, secret any) {
	b.t.Helper()
	b.operate("POST", "/aivault/credentials", object{"id": id, "provider": provider, "secret": secret}).wantStatus(201)
}

// custom makes a credential for the host ID.example.com, and the capability ID/all, and returns a token for it.
func (b *broker) custom(id string, auth object, secret any) string {
	b.t.Helper()
	hosts := []string{id + ".example.com"}
	b.operate("POST", "/aivault/credentials", object{"id": id, "provider": id, "auth": auth, "hosts": hosts, "secret": secret}).wantStatus(201)
	allow := object{"hosts": hosts, "methods": []string{"GET", "HEAD", "POST", "PUT", "DELETE"}, "pathPrefixes": []string{"/"}}
	b.operate("POST", "/aivault/capabilities", object{"id": id + "/all", "provider": id, "allow": allow}).wantStatus(201)
	return b.token(id + "/all")
}

func (b *broker) mint(request object) (token, grantID string) {
	b.t.Helper()
	a := b.operate("POST", "/aivault/tokens/proxy", request).wantStatus(201)
	return a.get("token").Str, a.get("grantId").Str
}

func (b *broker) token(scopes ...string) string {
	b.t.Helper()
	token, _ := b.mint(object{"capabilities": scopes})
	return token
}

// audit returns the log's lines of one event.
func (b *broker) audit(event string) (lines []gjson.Result) {
	b.t.Helper()
	for line := range strings.Lines(b.operate("GET", "/api/audit", nil).wantStatus(200).body) {
		if parsed := gjson.Parse(line); parsed.Get("event").Str == event {
			lines = append(lines, parsed)
		}
	}
	return lines
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func contains(t *testing.T, text string, wanted ...string) {
	t.Helper()
	for _, want := range wanted {
		if !strings.Contains(text, want) {
			t.Errorf("%q is missing from:\n%s", want, text)
		}
	}
}

func lacks(t *testing.T, text string, unwanted ...string) {
	t.Helper()
	for _, bad := range unwanted {
		if strings.Contains(text, bad) {
			t.Errorf("%q is in:\n%s", bad, text)
		}
	}
}
