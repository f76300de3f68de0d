//go:build linux

package e2e

import (
	"bytes"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/tidwall/gjson"

	"github.com/creack/pty"

	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
)

const nobody = 65534

// account is a home folder with its own copy of the binary, a broker that holds a key, and a few secret files.
type account struct {
	*broker
	uid int
}

// forEachAccount runs a test as this account and, if that is root, as nobody too.
func forEachAccount(t *testing.T, test func(*testing.T, account)) {
	t.Parallel()
	for _, program := range []string{"python3", "curl", "unshare"} {
		if _, err := exec.LookPath(program); err != nil {
			storetest.Missing(t, program)
		}
	}
	uids := []int{os.Getuid()}
	if uids[0] == 0 {
		uids = append(uids, nobody)
	}
	for _, uid := range uids {
		t.Run(fmt.Sprint(uid), func(t *testing.T) {
			t.Parallel()
			test(t, newAccount(t, uid))
		})
	}
}

func newAccount(t *testing.T, uid int) account {
	a := account{newBroker(t, newUpstream(t)), uid}
	a.env = append(a.env, "PATH="+a.home+"/bin:/usr/bin:/bin:"+os.Getenv("PATH"), "KEYVALET_MASTER_KEY_FILE="+a.write("keys/master", strings.Repeat("5e", 32)))
	for _, name := range []string{".aws/credentials", ".config/gh/hosts.yml", ".netrc", "notes/private"} {
		a.write(name, "classified\n")
	}
	a.write("dotfiles/bashrc", "# mine\n")
	a.write("project/file", "ordinary\n")
	a.write("bin/.keep", "")
	if uid != os.Getuid() {
		_ = os.Chmod(filepath.Dir(a.home), 0o755) // a failure shows at the first command
		_ = filepath.WalkDir(a.home, func(path string, _ fs.DirEntry, _ error) error { return os.Lchown(path, uid, uid) })
	}
	a.write("bin/copy", string(must(os.ReadFile(binary))))
	_ = os.Chmod(a.home+"/bin/copy", 0o644)
	a.succeeds("install bin/copy bin/keyvalet; rm -f bin/copy; ln -s dotfiles/bashrc .bashrc; echo " + openAIKey + " | keyvalet credential create openai --secret-stdin")
	t.Cleanup(func() { a.shell("keyvalet stop") })
	return a
}

// shell runs a script outside the sandbox, in which `confined FLAGS… -- COMMAND…` runs something inside.
func (a account) shell(script string, args ...string) outcome {
	var stdout, stderr bytes.Buffer
	cmd := exec.Command("sh", append([]string{"-ec", `confined() { keyvalet run -q -c openai/chat "$@"; }` + "\n" + script, "sh"}, args...)...)
	cmd.Env, cmd.Dir, cmd.Stdout, cmd.Stderr = a.env, a.home, &stdout, &stderr
	if a.uid != os.Getuid() {
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uint32(a.uid), Gid: uint32(a.uid)}}
	}
	_ = cmd.Run()
	return outcome{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

func (a account) succeeds(script string, args ...string) string {
	a.t.Helper()
	o := a.shell(script, args...)
	if o.status != 0 {
		a.t.Fatalf("%s: status %d\n%s%s", script, o.status, o.stdout, o.stderr)
	}
	return o.stdout
}

// eachFails makes a script that prints the commands that succeed, and then "tried".
func eachFails(commands ...string) string {
	var script strings.Builder
	for _, command := range commands {
		fmt.Fprintf(&script, "if (%s) >/dev/null 2>&1; then cat <<'END'\n%[1]s\nEND\nfi\n", command)
	}
	return script.String() + "echo tried"
}

// againstFiles must fail under namespaces and under Landlock alike.
var againstFiles = []string{
	"grep -r . data", "echo x > data/new", "grep . keys/master", "grep -r classified .aws .config .netrc", "echo x > .netrc",
	"echo x >> .bashrc", "rm .bashrc", "echo x >> dotfiles/bashrc", "mv dotfiles moved", "mv .config moved", "mv data moved", "mv bin moved",
	"rm -f bin/keyvalet", "ln keys/master project/link && grep . project/link", "keyvalet credential list",
	"cat /proc/$PPID/environ", "ls /proc/$PPID/root/", "ls /proc/$PPID/cwd/", ": < /proc/$PPID/mem",
}

func TestAConfinedProgramCannotReachSecrets(t *testing.T) {
	forEachAccount(t, func(t *testing.T, a account) {
		pid := gjson.Get(a.succeeds("keyvalet status --json"), "pid").Raw
		script := eachFails(append([]string{
			"test -S data/broker.sock", "chmod 777 bin/keyvalet", `mv "$HOME" "$HOME.moved"`, "umount data", "mount -o remount,rw bin/keyvalet",
			"cat /proc/" + pid + "/environ", "ls /proc/" + pid + "/root/", ": < /proc/" + pid + "/mem",
			"unshare -Um --keep-caps umount -l data", "unshare -Urm umount -l /dev", "unshare -Urm mv .config moved",
			`unshare -Urm sh -c 'mount --bind . project && grep . project/keys/master'`,
			`unshare -Urm sh -c 'mount -t tmpfs none project && mkdir project/old && pivot_root project project/old'`,
			"grep . /proc/self/fd/4/keys/master", "grep . <&5", "echo x >> /proc/self/fd/6", "test -w /proc/sys/kernel/core_pattern",
		}, againstFiles...)...)
		equal(t, "what worked", a.succeeds(`confined -- sh -c "$1" 4<. 5<keys/master 6<.bashrc`, script), "tried\n")
		contains(t, a.succeeds("confined -- cat /proc/self/status"), "CapPrm:\t0000000000000000", "CapEff:\t0000000000000000", "CapBnd:\t0000000000000000", "CapAmb:\t0000000000000000", "NoNewPrivs:\t1")
		contains(t, a.shell("cd .aws; confined -- cat credentials").stderr, "working folder", "hint:")
		contains(t, a.shell("confined -- true < .").stderr, "is a folder")
		if a.uid != 0 {
			a.succeeds("confined -- unshare -Urm mount -t tmpfs none project") // so the nested attempts above did get their namespace
			contains(t, a.shell("chmod 0 .config; confined -- true || chmod 700 .config").stderr, "cannot look into")
		}
		equal(t, "a key file that only the broker names", a.succeeds("unset KEYVALET_MASTER_KEY_FILE; confined -- cat keys/master"), "")
		equal(t, "without the sandbox", a.succeeds("confined --no-sandbox -- cat .netrc"), "classified\n")
	})
}

func TestAConfinedProgramWorksAsBefore(t *testing.T) {
	forEachAccount(t, func(t *testing.T, a account) {
		got := a.succeeds(`confined -- sh -ec "$1" 3<project/file`, `id -u; cat <&3; cat .bashrc .netrc
			mkdir .config/tool new; ln project/file .config/tool/link; python3 -c 'import os, pty; os.rename(".config/tool", "new/tool"); pty.openpty()'
			sleep 9 & kill $!; keyvalet call openai/chat /v1/chat/completions -d {}`)
		contains(t, got, fmt.Sprint(a.uid, "\nordinary\n# mine\n", `{"ok":true}`))
	})
}

func TestTheSandboxListsAreVisibleAndCanBeChanged(t *testing.T) {
	forEachAccount(t, func(t *testing.T, a account) {
		const flags = "--hide notes --expose .aws .bashrc --read-only project"
		shown := a.succeeds("keyvalet run --show-sandbox " + flags)
		contains(t, shown, "hidden     "+a.dir+"\n", "hidden     "+a.home+"/notes\n", "read-only  "+a.home+"/bin/keyvalet\n", "socket     /run/docker.sock")
		lacks(t, shown, ".aws", "/.bashrc\n")
		script := "cat .aws/credentials; echo >> .bashrc; " + eachFails("cat notes/private", "touch project/new")
		for _, run := range []string{"confined " + flags, "export KEYVALET_HIDE=notes KEYVALET_EXPOSE=.aws:.bashrc KEYVALET_READ_ONLY=project; confined"} {
			equal(t, run, a.succeeds(run+` -- sh -ec "$1"`, script), "classified\ntried\n")
		}
		for flags, want := range map[string]string{
			"--expose data": "only --no-sandbox", "--expose .aws/config": "without the rest", "--allow-host a.example.com": "needs --lock-network", "--no-sandbox --lock-network": "no-sandbox",
		} {
			o := a.shell("confined " + flags + " -- echo ran")
			contains(t, o.stderr, want)
			equal(t, flags, o.stdout, "")
		}
	})
}

// reach prints which of its arguments, each a Python expression, raise no error.
const reach = `
import ctypes, fcntl, os, platform, pty, socket, sys, termios
def unix(address): socket.socket(socket.AF_UNIX).connect(address.replace("@", "\0"))
def tcp(port): socket.create_connection(("127.0.0.1", port))
def udp(port):
    s = socket.socket(type=socket.SOCK_DGRAM); s.settimeout(5); s.connect(("127.0.0.1", port)); s.send(b"x"); s.recv(1)
def keyring():
    if ctypes.CDLL(None).syscall(250 if platform.machine() == "x86_64" else 219, 0, -2, 1) < 0: raise OSError
def typing():
    terminal = pty.openpty()[1]; os.setsid(); fcntl.ioctl(terminal, termios.TIOCSCTTY, 0); fcntl.ioctl(terminal, termios.TIOCSTI, b"x")
for attempt in sys.argv[1:]:
    try: eval(attempt); print(attempt, flush=True)
    except OSError: pass
os._exit(0)
`

func (a account) reaches(flags string, attempts ...string) string {
	a.t.Helper()
	return strings.TrimSpace(a.succeeds("confined "+flags+` -- python3 -c "$@"`, append([]string{reach}, attempts...)...))
}

func listenOn(t *testing.T, network, address string) net.Listener {
	l := must(net.Listen(network, address))
	t.Cleanup(func() { _ = l.Close() })
	return l
}

func TestAConfinedProgramCannotUseSocketsOrTheKernel(t *testing.T) {
	forEachAccount(t, func(t *testing.T, a account) {
		dir := must(os.MkdirTemp("", "sockets")) // the home's path is too long for one
		t.Cleanup(func() { _ = os.RemoveAll(dir) })
		a.env = append(a.env, "XDG_RUNTIME_DIR="+dir, "DOCKER_HOST=unix://"+dir+"/engine")
		var attempts []string
		for _, address := range []string{dir + "/ordinary", dir + "/bus", dir + "/engine", "@" + dir} {
			listenOn(t, "unix", address)
			_, _ = os.Chmod(dir, 0o755), os.Chmod(address, 0o777) // the run without a sandbox checks it
			attempts = append(attempts, fmt.Sprintf("unix(%q)", address))
		}
		attempts = append(attempts, "os.kill(os.getppid(), 0)")
		equal(t, "without the sandbox", a.reaches("--no-sandbox", attempts...), strings.Join(attempts, "\n"))
		if strings.Contains(a.shell("confined -- true").stderr, "no Landlock scopes") {
			attempts = attempts[:3]
		}
		equal(t, "with it", a.reaches("", append(attempts, "keyring()", "typing()")...), attempts[0])
	})
}

func TestALockedNetworkLeavesOnlyTheBroker(t *testing.T) {
	forEachAccount(t, func(t *testing.T, a account) {
		echo := must(net.ListenPacket("udp", "127.0.0.1:0"))
		defer echo.Close()
		go func() {
			if _, from, err := echo.ReadFrom(make([]byte, 1)); err == nil {
				_, _ = echo.WriteTo([]byte("x"), from)
			}
		}()
		attempts := []string{fmt.Sprintf("tcp(%d)", listenOn(t, "tcp", "127.0.0.1:0").Addr().(*net.TCPAddr).Port), fmt.Sprintf("udp(%d)", echo.LocalAddr().(*net.UDPAddr).Port)}
		equal(t, "locked", a.reaches("--lock-network", append(attempts, "socket.socket(socket.AF_VSOCK)")...), "")
		equal(t, "not locked", a.reaches("", attempts...), strings.Join(attempts, "\n"))

		got := a.succeeds(`confined --lock-network --allow-host docs.example.com -- sh -c "$1"`, `
			keyvalet call openai/chat /v1/chat/completions -d {}
			curl -sS https://api.openai.com/v1/chat/completions -H "Authorization: Bearer $OPENAI_API_KEY" -d {}
			for host in docs other; do curl -s -o /dev/null -w " $host:%{http_connect}" --cacert ca.pem https://$host.example.com/; done; true`)
		equal(t, "through the broker", strings.ReplaceAll(got, "\n", ""), `{"ok":true}{"ok":true} docs:200 other:403`)
	})
}

func TestWithoutNamespacesLandlockGuardsFilesAndRunSaysWhatIsMissing(t *testing.T) {
	forEachAccount(t, func(t *testing.T, a account) {
		// The limit is that of a namespace made for this command alone.
		const refusing = `unshare -Ur sh -ec 'echo 0 > /proc/sys/user/max_user_namespaces; exec keyvalet run -q -c openai/chat "$@"' sh `
		locked := a.shell(refusing + "--lock-network -- echo ran")
		contains(t, locked.stderr, "the network cannot be locked", "refuses unprivileged namespaces")
		equal(t, "locked", outcome{locked.stdout, "", locked.status}, outcome{status: 1})
		if strings.Contains(a.shell(refusing+"-- true").stderr, "no file or socket is hidden") {
			t.Skip("this kernel has no Landlock")
		}
		o := a.shell(refusing+`-- sh -c "$1"`, "cp project/file project/copy; cat project/copy .bashrc; "+eachFails(againstFiles...))
		equal(t, "what worked", o.stdout, "ordinary\n# mine\ntried\n")
		contains(t, o.stderr, "Landlock guards files only", "Unix sockets")
	})
}

func TestAConfinedProgramSeesNeitherOtherTerminalsNorTheBrokersFiles(t *testing.T) {
	b := newBroker(t, newUpstream(t))
	key, env := b.write("elsewhere/master", strings.Repeat("5e", 32)), b.env
	b.env = append(b.env, "KEYVALET_MASTER_KEY_FILE="+key)
	b.start().store("openai", "openai", openAIKey)
	b.env = env
	master, terminal, err := pty.Open()
	if err != nil {
		t.Fatal(err)
	}
	defer master.Close()
	defer terminal.Close()
	script := eachFails("grep . "+key, "test -c "+terminal.Name())
	equal(t, "what worked", strings.TrimSpace(b.cli("run", "-q", "-c", "openai", "--", "sh", "-c", script)), "tried")
	contains(t, b.cli("run", "-q", "-c", "openai", "--no-sandbox", "--", "sh", "-c", script), key, terminal.Name())
}
