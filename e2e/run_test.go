package e2e

import (
	"bufio"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/creack/pty"
)

// wrapped is a shell script under `keyvalet run`.
type wrapped struct {
	*exec.Cmd
	stdin  io.WriteCloser
	stdout *bufio.Reader
	token  string
}

// wrap runs setUp and then script in one shell, away from any terminal, and returns once setUp is done.
func (b *broker) wrap(setUp, script string) *wrapped {
	cmd := b.command("run", "-c", "openai/chat", "--", "sh", "-c", setUp+"\necho $AIVAULT_TOKEN\n"+script)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	w := &wrapped{Cmd: cmd, stdin: must(cmd.StdinPipe()), stdout: bufio.NewReader(must(cmd.StdoutPipe()))}
	if err := cmd.Start(); err != nil {
		b.t.Fatal(err)
	}
	b.t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	w.token = strings.TrimSpace(must(w.stdout.ReadString('\n')))
	return w
}

func (w *wrapped) ended() string {
	_ = w.Wait()
	return w.ProcessState.String()
}

func startWithOpenAI(t *testing.T, flags ...string) *broker {
	t.Helper()
	b := start(t, flags...)
	b.store("openai", "openai", openAIKey)
	return b
}

func (b *broker) tryChat(token string) answer {
	b.t.Helper()
	return b.do("POST", "/v/openai/v1/chat/completions", token, "{}")
}

func TestRunPutsTheTokenInPlaceOfInheritedKeys(t *testing.T) {
	b := startWithOpenAI(t)
	b.env = append(b.env, "OPENAI_API_KEY=leak", "OPENAI_ADMIN_KEY=leak", "OPENAI_BASE_URL=https://leak.example.com", "ANTHROPIC_API_KEY=leak",
		"KEYVALET_MASTER_KEY=leak", "KEYVALET_DATABASE_URL_FILE=leak", "GITHUB_TOKEN=kept", "EDITOR=ed")
	env := "\n" + b.cli("run", "-c", "openai/chat", "--keep-env", "GITHUB_TOKEN", "--", "env")
	_, token, _ := strings.Cut(env, "\nAIVAULT_TOKEN=avp_")
	token, _, _ = strings.Cut(token, "\n")
	contains(t, env, "\nAIVAULT_BASE_URL="+b.url+"\n", "\nOPENAI_BASE_URL="+b.url+"/v/openai/v1\n", "\nOPENAI_API_KEY=avp_"+token+"\n", "\nGITHUB_TOKEN=kept\n", "\nEDITOR=ed\n")
	lacks(t, env, "leak", "ANTHROPIC", openAIKey, operatorToken)
}

func TestRunPassesOnStreamsArgumentsAndStatus(t *testing.T) {
	b := startWithOpenAI(t)
	got := b.try("in\n", "run", "-q", "-c", "openai/chat", "--", "sh", "-c", `cat; printf '[%s]' "$@"; echo err >&2; exit 42`, "sh", "-c", "a b", "", "--", "--help", "\xff")
	equal(t, "outcome", got, outcome{"in\n[-c][a b][][--][--help][\xff]", "err\n", 42})
	for program, status := range map[string]int{"no-such-program": 127, "./missing": 127, b.write("plain.txt", ""): 126} {
		equal(t, program, b.try("", "run", "-q", "-c", "openai/chat", "--", program).status, status)
	}
	equal(t, "live grants", b.operate("GET", "/api/status", nil).get("liveGrants").Raw, "0")
}

func TestRunPassesOnSignals(t *testing.T) {
	b := startWithOpenAI(t)
	for name, sig := range map[string]syscall.Signal{"HUP": syscall.SIGHUP, "INT": syscall.SIGINT, "QUIT": syscall.SIGQUIT, "TERM": syscall.SIGTERM, "USR1": syscall.SIGUSR1} {
		if signal.Ignored(sig) { // the tests run under nohup, or in the background
			continue
		}
		w := b.wrap("trap 'exit 7' "+name, "while :; do sleep 0.05; done")
		_ = w.Process.Signal(sig)
		equal(t, "a child that handles "+name, w.ended(), "exit status 7")
	}
	w := b.wrap("", "read line")
	_ = w.Process.Signal(syscall.SIGTERM)
	equal(t, "a child that dies of TERM", w.ended(), "signal: terminated")
	b.tryChat(w.token).wantError(401, "token_invalid")
}

func TestRunTokenEndsWithTheChild(t *testing.T) {
	b := startWithOpenAI(t)
	w := b.wrap("", "read line; exit 0")
	b.tryChat(w.token).wantStatus(200)
	_ = w.stdin.Close()
	equal(t, "end", w.ended(), "exit status 0")
	b.tryChat(w.token).wantError(401, "token_invalid")
}

func TestRunTokenEndsWhenRunIsKilled(t *testing.T) {
	b := startWithOpenAI(t)
	w := b.wrap("", "read line")
	b.tryChat(w.token).wantStatus(200)
	_ = w.Process.Kill()
	eventually(t, "the token is dead", func() bool { return b.tryChat(w.token).StatusCode == 401 })
}

func TestRunTokenSurvivesARestartOfTheBroker(t *testing.T) {
	b := startWithOpenAI(t)
	w := b.wrap("", "read line; exit 0")
	for _, end := range []func(){b.stop, b.kill} {
		end()
		b.start().tryChat(w.token).wantStatus(200)
	}
	_ = w.stdin.Close()
	equal(t, "end", w.ended(), "exit status 0")
	b.tryChat(w.token).wantError(401, "token_invalid")
}

// shellTerminal is an interactive bash on a pseudo-terminal.
type shellTerminal struct {
	t   *testing.T
	tty *os.File

	mu     sync.Mutex
	screen string
	read   int
}

const shellPrompt = "ready> "

func (b *broker) openTerminal() *shellTerminal {
	bash := exec.Command("bash", "--norc", "--noprofile", "--noediting", "-i")
	bash.Env, bash.Dir = append([]string{"PS1=" + shellPrompt, "TERM=dumb", "HISTFILE="}, b.env...), b.home
	s := &shellTerminal{t: b.t, tty: must(pty.StartWithSize(bash, &pty.Winsize{Rows: 24, Cols: 200}))}
	go func() { _, _ = io.Copy(s, s.tty) }()
	b.t.Cleanup(func() {
		_ = bash.Process.Signal(syscall.SIGHUP)
		_ = s.tty.Close()
		_ = bash.Wait()
		if b.t.Failed() {
			b.t.Logf("the terminal:\n%s", s.text())
		}
	})
	s.press("", shellPrompt)
	return s
}

func (s *shellTerminal) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.screen += string(p)
	return len(p), nil
}

func (s *shellTerminal) text() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.screen
}

// press types keys, and waits until each of wanted has appeared, in order.
func (s *shellTerminal) press(keys string, wanted ...string) {
	s.t.Helper()
	must(s.tty.WriteString(keys))
	for _, want := range wanted {
		eventually(s.t, "the terminal shows "+want, func() bool {
			at := strings.Index(s.text()[s.read:], want)
			if at >= 0 {
				s.read += at + len(want)
			}
			return at >= 0
		})
	}
}

func TestRunSuspendsResumesAndIsInterruptedInATerminal(t *testing.T) {
	b := startWithOpenAI(t)
	b.write("program", `echo started; while read line; do echo "$line: $(keyvalet call openai/chat /v1/chat/completions -d {})"; done`)
	s := b.openTerminal()
	s.press("keyvalet run -c openai/chat -- sh program\n", "started")
	for range 2 {
		s.press("\x1a", "Stopped", shellPrompt)
		s.press("fg\n", "sh program")
		s.press("resumed\n", `resumed: {"ok":true}`)
	}
	s.press("\x03", shellPrompt)
	s.press("echo status $?\n", "echo status $?", "status 130")
	equal(t, "live grants", b.operate("GET", "/api/status", nil).get("liveGrants").Raw, "0")
}

func TestRunLeavesCtrlCToAChildThatHandlesIt(t *testing.T) {
	b := startWithOpenAI(t)
	b.write("program", `n=0; trap 'n=$((n+1)); echo caught' INT; echo started; until [ $n -gt 0 ]; do sleep 0.05; done; until read line; do :; done; exit $((10+n))`)
	s := b.openTerminal()
	s.press("keyvalet run -c openai/chat -- sh program; echo status $?\n", "started")
	s.press("\x03", "caught")
	s.press("\n", "status 11")
}

func TestThePromptHidesTheKeyAndRestoresTheTerminal(t *testing.T) {
	b := start(t)
	s := b.openTerminal()
	s.press("keyvalet credential create openai\n", "Secret (hidden): ")
	s.press("sk-abandoned\x03", "cancelled", shellPrompt)
	s.press("echo status $?\n", "echo status $?", "status 130", shellPrompt)
	s.press("keyvalet credential create openai\n", "keyvalet credential create openai", "Secret (hidden): ")
	s.press(openAIKey+"\r", "Stored openai", shellPrompt)
	s.press("echo status $?\n", "echo status $?", "status 0")
	lacks(t, s.text(), openAIKey, "abandoned")
	b.tryChat(b.token("openai/chat")).wantStatus(200)
	equal(t, "key", b.up.last(t).Header.Get("Authorization"), "Bearer "+openAIKey)
}
