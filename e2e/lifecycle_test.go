package e2e

import (
	"crypto/tls"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/tidwall/gjson"
)

func (b *broker) hasExited() bool {
	select {
	case <-b.exited:
		return true
	default:
		return false
	}
}

func (b *broker) wantCleanExit() {
	b.t.Helper()
	eventually(b.t, "the broker exits", b.hasExited)
	equal(b.t, "the broker's exit status", b.process.ProcessState.ExitCode(), 0)
}

// wantFailure runs a command that must end with status 1, and say each of wanted.
func (b *broker) wantFailure(args []string, wanted ...string) {
	b.t.Helper()
	o := b.try("", args...)
	equal(b.t, "status of "+strings.Join(args, " "), o.status, 1)
	contains(b.t, o.stderr, wanted...)
}

// wantNoStart checks that serve refuses to start. If it does start, it soon ends.
func (b *broker) wantNoStart(flags []string, wanted ...string) {
	b.t.Helper()
	b.wantFailure(append([]string{"serve", "--on-demand", "100ms"}, flags...), wanted...)
}

func TestCommandsThatStartTogetherShareOneBroker(t *testing.T) {
	t.Parallel()
	b := newBroker(t, newUpstream(t))
	equal(t, "status before", b.try("", "status").status, 1)
	var commands sync.WaitGroup
	for i := range 6 {
		commands.Go(func() {
			o := b.try("", "credential", "create", fmt.Sprint("account-", i), "--provider", "openai", "--secret", openAIKey)
			equal(t, "status: "+o.stderr, o.status, 0)
		})
	}
	commands.Wait()
	equal(t, "credentials", gjson.Get(b.cli("credential", "list", "--json"), "#").Int(), 6)
	equal(t, "on demand", gjson.Get(b.cli("status", "--json"), "onDemand").Bool(), true)
	equal(t, "brokers started", strings.Count(string(must(os.ReadFile(filepath.Join(b.dir, "broker.log")))), "keyvalet is ready"), 1)
	for _, name := range []string{".", "master.key", "operator.token", "broker.sock", "broker.log"} {
		equal(t, "others' access to "+name, must(os.Stat(filepath.Join(b.dir, name))).Mode().Perm()&0o077, 0)
	}
}

func TestABrokerStartedOnDemandHoldsNoneOfItsStartersPipes(t *testing.T) {
	t.Parallel()
	b := newBroker(t, newUpstream(t))
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	cmd := b.command("credential", "list")
	cmd.Stdout, cmd.ExtraFiles = w, []*os.File{w}
	equal(t, "error", cmd.Run(), nil)
	_, _ = w.Close(), r.SetReadDeadline(time.Now().Add(10*time.Second))
	_, err = io.ReadAll(r)
	equal(t, "error at the pipe's end", err, nil)
}

func TestABrokerStartedOnDemandExitsOnceIdleWithNoLiveGrant(t *testing.T) {
	b := startWithOpenAI(t)
	token, grantID := b.mint(object{"capabilities": []string{"openai/chat"}})
	b.stop()
	b.flags = []string{"--on-demand", "50ms"}
	b.start()
	time.Sleep(300 * time.Millisecond)
	b.tryChat(token).wantStatus(200)
	b.operate("POST", "/api/grants/"+grantID+"/revoke", nil).wantStatus(200)
	b.wantCleanExit()
}

func TestServeTakesOverFromABrokerStartedOnDemand(t *testing.T) {
	t.Parallel()
	b := newBroker(t, newUpstream(t))
	b.cli("credential", "create", "openai", "--secret", openAIKey)
	token := strings.TrimSpace(b.cli("token", "mint", "-c", "openai/chat"))
	b.start().tryChat(token).wantStatus(200)
	equal(t, "process", int(gjson.Get(b.cli("status", "--json"), "pid").Int()), b.process.Process.Pid)
}

func TestASecondBrokerIsRefused(t *testing.T) {
	b := start(t)
	b.wantFailure([]string{"serve"}, "already running", "keyvalet stop")
	newBroker(t, b.up).wantNoStart([]string{"--listen", b.address}, "in use", "--listen")
	b.do("GET", "/readyz", "", nil).wantStatus(200)
	b.cli("stop")
	b.wantCleanExit()
}

func TestShutdownLetsCallsUnderWayFinish(t *testing.T) {
	b := startWithOpenAI(t)
	finish := fakeSlowStream(t, b.up)
	resp := b.open(b.request("POST", "/v/openai/v1/chat/completions", b.token("openai/chat"), "{}"))
	_ = b.process.Process.Signal(syscall.SIGTERM)
	eventually(t, "the broker takes no more commands", func() bool { return b.try("", "status").status == 1 })
	finish()
	equal(t, "answer", string(must(io.ReadAll(resp.Body))), "data: begun\n\ndata: ended\n\n")
	b.wantCleanExit()
	equal(t, "results on record", len(b.start().audit("result")), 1)
}

func TestShutdownCutsOffCallsAtItsLimit(t *testing.T) {
	b := startWithOpenAI(t, "--shutdown-timeout", "100ms")
	fakeSlowStream(t, b.up)
	resp := b.open(b.request("POST", "/v/openai/v1/chat/completions", b.token("openai/chat"), "{}"))
	b.cli("stop")
	b.wantCleanExit()
	if text, err := io.ReadAll(resp.Body); err == nil {
		t.Errorf("a cut answer looks whole: %q", text)
	}
	contains(t, b.log(), "--shutdown-timeout")
	equal(t, "results on record", len(b.start().audit("result")), 1)
}

func TestHTTPSServesTheCertificateThatIsInItsFilesNow(t *testing.T) {
	t.Parallel()
	b := newBroker(t, newUpstream(t), "--allow-remote", "--tls-cert", "cert.pem", "--tls-key", "key.pem")
	served := func() string {
		conn := must(tls.Dial("tcp", b.address, &tls.Config{RootCAs: ca.pool()}))
		defer conn.Close()
		return conn.ConnectionState().PeerCertificates[0].Subject.CommonName
	}
	first, renewed := ca.issue("first.test"), ca.issue("the-renewed-one.test")
	b.write("cert.pem", certPEM(first))
	b.write("key.pem", keyPEM(first))
	b.start().store("openai", "openai", openAIKey)
	b.tryChat(b.token("openai/chat")).wantStatus(200)
	equal(t, "at first", served(), "first.test")
	b.write("cert.pem", certPEM(renewed))
	equal(t, "while the files do not match", served(), "first.test")
	b.write("key.pem", keyPEM(renewed)+"\n")
	equal(t, "after renewal", served(), "the-renewed-one.test")
}

func TestRemoteUseNeedsTLSOrATrustedProxy(t *testing.T) {
	t.Parallel()
	b := newBroker(t, newUpstream(t), "--allow-remote", "--trusted-proxy", "127.0.0.1/32")
	b.wantNoStart([]string{"--listen", "0.0.0.0:0"}, "--allow-remote")
	b.wantNoStart([]string{"--allow-remote"}, "--tls-cert", "--trusted-proxy")
	b.start().do("GET", "/healthz", "", nil, "X-Forwarded-For", "203.0.113.7", "X-Forwarded-Proto", "https").wantStatus(200)
}
