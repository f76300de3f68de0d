package e2e

import (
	"bufio"
	"errors"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"

	"golang.org/x/crypto/ssh"
)

// dialSSH logs in at the URL that `keyvalet connect` printed.
func dialSSH(t *testing.T, c connected, password string) (*ssh.Client, error) {
	client, err := ssh.Dial("tcp", c.Host, &ssh.ClientConfig{User: "someone-else", Auth: []ssh.AuthMethod{ssh.Password(password)}, HostKeyCallback: ssh.InsecureIgnoreHostKey()})
	if err == nil {
		t.Cleanup(func() { _ = client.Close() })
	}
	return client, err
}

// startSSHCommand returns once the command has printed a line.
func startSSHCommand(client *ssh.Client, command string, stderr io.Writer) *ssh.Session {
	session := must(client.NewSession())
	session.Stderr = stderr
	must(session.StdinPipe())
	stdout := bufio.NewReader(must(session.StdoutPipe()))
	must(0, session.Start(command))
	must(stdout.ReadString('\n'))
	return session
}

func (b *broker) wantExitRecorded(exit string) {
	eventually(b.t, "the exit "+exit+" is recorded", func() bool { return strings.Contains(b.operate("GET", "/api/audit", nil).body, `"exit":"`+exit+`"`) })
}

func TestSSHCommandKeepsItsStreamsAndStatus(t *testing.T) {
	b, h := startWithSSH(t)
	o := b.try("input\n", "run", "-q", "-c", "ssh/exec", "--", "ssh", "intruder@127.0.0.1", "API_TOKEN=hunter2; id -un; cat; echo oops >&2; exit 3")
	equal(t, "outcome", o, outcome{h.user + "\ninput\n", "oops\n", 3})
	line := b.statements("ssh")[0]
	equal(t, "statement", line.Get("statement").Str, "API_TOKEN=?; id -un; cat; echo oops >&2; exit 3")
	equal(t, "capability", line.Get("capability").Str, "ssh/exec")
	b.wantExitRecorded("3")
	contains(t, b.cli("why", line.Get("requestId").Str), "exit 3")
	b.wantNowhere(t, "hunter2", strings.Split(h.privateKey, "\n")[3])

	wantOutcome(t, b.underRun(`head -c 20000000 /dev/zero | ssh -p $PORT 127.0.0.1 cat | wc -c; ssh box.keyvalet yes | head -1`, "-c", "ssh/exec"), 0, "20000000\ny\n")
}

func TestSSHPassesOnlySomeVariablesAndNoAgent(t *testing.T) {
	b, _ := startWithSSH(t)
	o := b.underRun(`ssh-agent ssh -A -o 'SetEnv LC_TIME=C BASH_ENV=/planted LC_NAME=../planted' 127.0.0.1 env`, "-c", "ssh/exec")
	wantOutcome(t, o, 0, "LC_TIME=C")
	lacks(t, o.stdout, "planted", "SSH_AUTH_SOCK")
	c := b.connectServer("-c", "ssh")
	session := must(must(dialSSH(t, c, c.token)).NewSession())
	for _, request := range []string{"auth-agent-req@openssh.com", "x11-req"} {
		equal(t, request, must(session.SendRequest(request, true, nil)), false)
	}
}

func TestSSHSignalsGoBothWays(t *testing.T) {
	b, _ := startWithSSH(t, unprivilegedSSH) // Debian's sshd passes no signal to a command of root.
	c := b.connectServer("-c", "ssh/exec")
	session := startSSHCommand(must(dialSSH(t, c, c.token)), "echo ready; exec sleep 30", nil)
	must(0, session.Signal(ssh.SIGTERM))
	exit, ok := errors.AsType[*ssh.ExitError](session.Wait())
	if !ok || exit.Signal() != "TERM" {
		t.Fatalf("the command ended with %v, want the signal TERM", exit)
	}
	b.wantExitRecorded("SIGTERM")
}

func TestSSHNeedsTheTokenBeforeAnythingIsDialled(t *testing.T) {
	b, h := startWithSSH(t)
	if _, err := dialSSH(t, b.connectServer("-c", "ssh"), "guess"); err == nil {
		t.Fatal("a wrong password was accepted")
	}
	eventually(t, "the refusal is recorded", func() bool { return len(b.audit("call")) == 1 })
	equal(t, "error", b.audit("call")[0].Get("error").Str, "token_invalid")
	lacks(t, h.read("log"), "Accepted", "Connection")
}

func TestSSHRevocationClosesAnOpenSession(t *testing.T) {
	b, h := startWithSSH(t)
	c := b.connectServer("-c", "ssh/exec")
	client := must(dialSSH(t, c, c.token))
	var stderr strings.Builder
	session := startSSHCommand(client, "echo ready; cat; echo closed > ~/ended", &stderr)
	b.cli("grant", "revoke", c.grantID)
	if session.Wait() == nil {
		t.Error("the command seemed to succeed")
	}
	contains(t, stderr.String(), "keyvalet: ", "revoked")
	_ = client.Wait()
	eventually(t, "the host's side has closed", func() bool { return h.read("ended") != "" })
}

func TestSSHCapabilitiesAreSeparate(t *testing.T) {
	b, h := startWithSSH(t)
	b.write("file", "content\n")
	uses := map[string][]string{
		"ssh/exec":  {`ssh 127.0.0.1 true`},
		"ssh/shell": {`echo 'tty; exit' | ssh -tt 127.0.0.1 > out; grep -q /dev/ out`},
		"ssh/sftp": {
			`scp file 127.0.0.1:$REMOTE/copy; scp 127.0.0.1:$REMOTE/copy back; cmp file back`,
			`echo "put file $REMOTE/put" | sftp -b - 127.0.0.1; cmp file $REMOTE/put`,
		},
		"ssh/forward": {`echo | ssh -W 127.0.0.1:$PORT 127.0.0.1 > out; grep -q SSH-2.0-OpenSSH out`},
	}
	for _, granted := range []string{"ssh/git", "ssh/exec", "ssh/shell", "ssh/sftp", "ssh/forward"} {
		for needed, scripts := range uses {
			for _, script := range scripts {
				if o := b.underRun(script, "-c", granted); (o.status == 0) != (granted == needed) {
					t.Errorf("with %s, `%s` ended with %d: %s", granted, script, o.status, o.stderr)
				}
			}
		}
	}
	wantOutcome(t, b.underRun(`ssh 127.0.0.1 touch $REMOTE/made`, "-c", "ssh/git"), 255, "keyvalet: ", "ssh/exec", "keyvalet why ")
	wantOutcome(t, b.underRun(`ssh -tt 127.0.0.1 touch $REMOTE/made`, "-c", "ssh/exec"), 255, "ssh/shell")
	if _, err := os.Stat(h.path("made")); err == nil {
		t.Error("a refused command ran")
	}
	wantOutcome(t, b.underRun(`ssh -tt 127.0.0.1 tty`, "-c", "ssh"), 0, "/dev/")
	wantOutcome(t, b.underRun(`scp -O file 127.0.0.1:$REMOTE/old; scp -O 127.0.0.1:$REMOTE/ol* old; cat old`, "-c", "ssh/sftp"), 0, "content")
	wantOutcome(t, b.underRun(`ssh -s 127.0.0.1 other`, "-c", "ssh"), 255, "the subsystem other is not offered")
	wantOutcome(t, b.underRun(`ssh -o ExitOnForwardFailure=yes -R 0:127.0.0.1:$PORT 127.0.0.1 true`, "-c", "ssh"), 255, "forwarding failed")
}

func TestSSHRulesSeeTheCommandAndARefusalLeavesTheConnectionUsable(t *testing.T) {
	b, h := startWithSSH(t)
	c := b.connectServer("-c", "ssh", "--deny-if", `ssh.command.startsWith("rm ") || method == "FORWARD" && ssh.command != "`+h.address+`"`)
	client := must(dialSSH(t, c, c.token))
	out, _ := must(client.NewSession()).CombinedOutput("rm ~/log")
	contains(t, string(out), "a rule of the grant refuses")
	if _, err := client.Dial("tcp", net.JoinHostPort("localhost", h.port)); err == nil {
		t.Error("a rule did not stop forwarding")
	}
	contains(t, must(bufio.NewReader(must(client.Dial("tcp", h.address))).ReadString('\n')), "SSH-2.0-OpenSSH")
	contains(t, string(must(must(client.NewSession()).Output("cat ~/log"))), "Server listening")
}

func TestSSHLeavesOtherHostsAlone(t *testing.T) {
	b, _ := startWithSSH(t)
	o := b.underRun(`ssh -G other.example.com; ssh -G -p 1 127.0.0.1`, "-c", "ssh")
	wantOutcome(t, o, 0, "hostname other.example.com", "port 1\n")
	lacks(t, o.stdout, "ssh-pipe", "hostkeyalias")
	b.store("openai", "openai", openAIKey)
	wantOutcome(t, b.underRun(`command -v ssh; echo "[$GIT_SSH]"`, "-c", "openai"), 0, must(exec.LookPath("ssh"))+"\n[]")
}

// withRepositories gives the host two bare repositories with one commit on main, and returns the flags of a grant for the first.
func withRepositories(b *broker, h *sshHost, capability string) []string {
	wantOutcome(b.t, b.underRun(`ssh 127.0.0.1 'cd; git init -q -b main seed; git -C seed -c user.name=A -c user.email=a@example.com commit -q --allow-empty -m first
		git clone -q --bare seed app.git; git clone -q --bare seed secret.git; git -C app.git config receive.advertisePushOptions true'`, "-c", "ssh/exec"), 0)
	return []string{"-c", capability, "--repo", strings.TrimPrefix(h.path("app"), "/"), "--push", "agent/*"}
}

func TestGitOverSSHObeysRepoAndPush(t *testing.T) {
	for _, capability := range []string{"ssh/git", "ssh/exec"} {
		t.Run(capability, func(t *testing.T) {
			b, h := startWithSSH(t)
			grant := withRepositories(b, h, capability)
			wantOutcome(t, b.underRun(`GIT_TRACE_PACKET=1 git clone -q git@127.0.0.1:$REMOTE/app.git; cd app; git push -q origin main
				head -c 6000000 /dev/urandom > large; git add large; git commit -qm large`, grant...), 0, "version 2")
			before := h.read("app.git/packed-refs") + h.read("app.git/refs/heads/main")
			wantOutcome(t, b.underRun(`git -C app push origin main main:agent/both`, grant...), 1,
				"main -> main (keyvalet: the grant may push only to agent/*)", "agent/both (keyvalet: another ref of this push is refused)")
			wantOutcome(t, b.underRun(`git -C app push -o merge origin main:agent/both`, grant...), 1, "push options")
			equal(t, "the refs", h.read("app.git/packed-refs")+h.read("app.git/refs/heads/main")+h.read("app.git/refs/heads/agent/both"), before)

			o := b.underRun(`git -C app push -q ssh://git@127.0.0.1:$PORT$REMOTE/app.git main:agent/work; git -C app rev-parse main`, grant...)
			equal(t, "the pushed branch", outcome{stdout: h.read("app.git/refs/heads/agent/work")}, o)
			lines := b.statements("ssh")
			contains(t, lines[len(lines)-1].Raw, `"method":"PUSH"`, "refs/heads/agent/work")

			wantOutcome(t, b.underRun(`git clone git@127.0.0.1:$REMOTE/secret.git`, grant...), 128, "may use only the repository")
			wantOutcome(t, b.underRun(`git clone git@127.0.0.1:$REMOTE/app.git/../secret.git`, grant...), 128, "keyvalet: ")
			wantOutcome(t, b.underRun(`ssh 127.0.0.1 "git-upload-pack '$REMOTE/app.git'; id"`, grant...), 255, "keyvalet: ")
			wantOutcome(t, b.underRun(`echo nonsense | ssh 127.0.0.1 "git-receive-pack '$REMOTE/app.git'"`, grant...), 255, "the push cannot be read")
		})
	}
}

func TestSSHLimitsRefuseWhatCannotBeTold(t *testing.T) {
	b, _ := startWithSSH(t)
	for _, limit := range [][]string{{"--repo", "acme/app"}, {"--push", "agent/*"}} {
		for _, script := range []string{`ssh 127.0.0.1 true`, `ssh -T 127.0.0.1`, `sftp 127.0.0.1`, `ssh -W 127.0.0.1:$PORT 127.0.0.1`} {
			wantOutcome(t, b.underRun(script, append([]string{"-c", "ssh"}, limit...)...), 255, "cannot be told")
		}
	}
}

func TestSSHRulesSeeAPush(t *testing.T) {
	b, h := startWithSSH(t)
	withRepositories(b, h, "ssh/git")
	grant := []string{"-c", "ssh/git", "--deny-if", `writes && git.repo.endsWith("/app") && "refs/heads/main" in git.refs`}
	wantOutcome(t, b.underRun(`git clone -q git@127.0.0.1:$REMOTE/app; cd app; git commit -q --allow-empty -m second; git push -q origin main:other`, grant...), 0)
	wantOutcome(t, b.underRun(`git -C app push origin main`, grant...), 1, "main -> main (keyvalet: a rule of the grant refuses")
	wantOutcome(t, b.underRun(`git -C app push git@127.0.0.1:$REMOTE/absent main`, grant...), 128, "does not appear to be a git repository")
}

func TestSSHCommandAwaitsApproval(t *testing.T) {
	b, h := startWithSSH(t)
	c := b.connectServer("--ask", "ssh/exec")
	client := must(dialSSH(t, c, c.token))
	ask := func(n int, command string) (*ssh.Session, string) {
		session := must(client.NewSession())
		must(0, session.Start(command))
		eventually(t, "the command awaits approval", func() bool { return len(b.audit("access.ask")) == n })
		return session, b.audit("access.ask")[n-1].Get("detail.accessRequest").Str
	}
	session, id := ask(1, "echo WORD=denied >> ~/ran")
	contains(t, b.cli("grant", "show", id), "WORD=denied")
	b.cli("grant", "deny", id)
	if session.Wait() == nil {
		t.Error("a denied command seemed to succeed")
	}
	session, id = ask(2, "echo approved >> ~/ran")
	b.cli("grant", "approve", id, "--once")
	must(0, session.Wait())
	equal(t, "what ran", h.read("ran"), "approved\n")
}
