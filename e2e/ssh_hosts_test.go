package e2e

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/crypto/ssh"

	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
)

// sshHost is a real sshd on loopback. It lets the test's own account in, with dir as its home folder.
type sshHost struct {
	t                        *testing.T
	dir, address, port, user string
	hostKey, privateKey      string
}

// sshKeygen makes a key pair in dir, and returns the private key and the public one as "TYPE BASE64".
func sshKeygen(t *testing.T, dir, name, passphrase string, flags ...string) (private, public string) {
	t.Helper()
	path := filepath.Join(dir, name)
	if out, err := exec.Command("ssh-keygen", append([]string{"-q", "-t", "ed25519", "-C", "", "-N", passphrase, "-f", path}, flags...)...).CombinedOutput(); err != nil {
		t.Fatalf("ssh-keygen: %v: %s", err, out)
	}
	return string(must(os.ReadFile(path))), strings.TrimSpace(string(must(os.ReadFile(path + ".pub"))))
}

// An sshLauncher returns the command that runs sshd with the arguments.
type sshLauncher func(h *sshHost, sshd ...string) *exec.Cmd

// unprivilegedSSH runs sshd as an ordinary account with a shell. If the test is root's, only sshd sees that account.
func unprivilegedSSH(h *sshHost, sshd ...string) *exec.Cmd {
	if os.Geteuid() != 0 {
		return exec.Command(sshd[0], sshd[1:]...)
	}
	if exec.Command("unshare", "--mount", "true").Run() != nil {
		h.t.Skip("root cannot make a mount namespace here")
	}
	h.user = "deploy"
	const script = `echo "deploy:x:1:1::$PWD:/bin/sh" > passwd; chmod 755 ..; chown -R 1 .; mount --bind passwd /etc/passwd
		exec setpriv --reuid 1 --regid 1 --clear-groups "$@"`
	cmd := exec.Command("unshare", append([]string{"--mount", "sh", "-ec", script, "sh"}, sshd...)...)
	cmd.Dir = h.dir
	return cmd
}

func startSSHHost(t *testing.T, launchers ...sshLauncher) *sshHost {
	t.Helper()
	for _, program := range []string{"/usr/sbin/sshd", "ssh", "git"} {
		if _, err := exec.LookPath(program); err != nil {
			storetest.Missing(t, program)
		}
	}
	if os.Geteuid() == 0 {
		must(0, os.MkdirAll("/run/sshd", 0o755)) // sshd needs this empty folder when root starts it.
	}
	h := &sshHost{t: t, dir: t.TempDir(), address: reservedAddress(t), user: must(user.Current()).Username}
	_, h.port, _ = net.SplitHostPort(h.address)
	_, h.hostKey = sshKeygen(t, h.dir, "host", "")
	sshKeygen(t, h.dir, "host-ecdsa", "", "-t", "ecdsa")
	h.privateKey = h.authorize("client", "")
	config := fmt.Sprintf(`ListenAddress %s
HostKey %[2]s/host
HostKey %[2]s/host-ecdsa
AuthorizedKeysFile %[2]s/authorized_keys
SetEnv HOME=%[2]s
PidFile none
StrictModes no
UsePAM no
PasswordAuthentication no
KbdInteractiveAuthentication no
AcceptEnv *
Subsystem sftp internal-sftp
Subsystem other /bin/cat
`, h.address, h.dir)
	must(0, os.WriteFile(h.path("sshd_config"), []byte(config), 0o600))
	server := exec.Command("/usr/sbin/sshd", "-D", "-f", h.path("sshd_config"), "-E", h.path("log"))
	for _, launch := range launchers {
		server = launch(h, server.Args...)
	}
	must(0, server.Start())
	t.Cleanup(func() {
		_ = server.Process.Kill()
		_ = server.Wait()
	})
	eventually(t, "sshd listens", func() bool { return strings.Contains(h.read("log"), "Server listening") })
	return h
}

func (h *sshHost) path(name string) string { return filepath.Join(h.dir, name) }

// read returns a file of the host, or "" if there is none.
func (h *sshHost) read(name string) string {
	data, _ := os.ReadFile(h.path(name))
	return string(data)
}

// authorize returns a new private key that the host accepts.
func (h *sshHost) authorize(name, passphrase string, flags ...string) string {
	private, public := sshKeygen(h.t, h.dir, name, passphrase, flags...)
	must(0, os.WriteFile(h.path("authorized_keys"), []byte(h.read("authorized_keys")+public+"\n"), 0o600))
	return private
}

// create returns the arguments that store a credential for the host, without its host key.
func (h *sshHost) create(id string, more ...string) []string {
	return append([]string{"credential", "create", id, "--provider", "ssh", "--hosts", h.address, "--user", h.user, "--secret-stdin"}, more...)
}

func (h *sshHost) fingerprint() string {
	key, _, _, _, err := ssh.ParseAuthorizedKey([]byte(h.hostKey))
	return ssh.FingerprintSHA256(must(key, err))
}

// startWithSSH returns a broker that has the credential box for a new host.
func startWithSSH(t *testing.T, launchers ...sshLauncher) (*broker, *sshHost) {
	t.Helper()
	b := start(t)
	h := startSSHHost(t, launchers...)
	wantOutcome(t, b.try(h.privateKey, h.create("box", "--host-key", h.hostKey)...), 0, "Stored box")
	b.env = append(b.env, "REMOTE="+h.dir, "PORT="+h.port, "GIT_AUTHOR_NAME=A", "GIT_AUTHOR_EMAIL=a@example.com", "GIT_COMMITTER_NAME=A", "GIT_COMMITTER_EMAIL=a@example.com")
	return b, h
}

// underRun runs a script under `keyvalet run` with the flags.
func (b *broker) underRun(script string, flags ...string) outcome {
	return b.try("", append(append([]string{"run", "-q"}, flags...), "--", "sh", "-ec", script)...)
}

func wantOutcome(t *testing.T, o outcome, status int, printed ...string) {
	t.Helper()
	if o.status != status {
		t.Errorf("status %d, want %d:\n%s%s", o.status, status, o.stdout, o.stderr)
	}
	contains(t, o.stdout+o.stderr, printed...)
}

const sshPassword = "correct horse battery staple"

// startPasswordHost stands in for an sshd that takes sshPassword, since a real one would need an account of the system.
// With prompts it takes only keyboard-interactive, and asks for each of them in turn.
func startPasswordHost(t *testing.T, prompts ...string) (address, hostKey string) {
	signer := must(ssh.NewSignerFromKey(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))))
	config, errWrong := &ssh.ServerConfig{}, errors.New("wrong password")
	config.AddHostKey(signer)
	if prompts == nil {
		config.PasswordCallback = func(c ssh.ConnMetadata, password []byte) (*ssh.Permissions, error) {
			if c.User() != "deploy" || string(password) != sshPassword {
				return nil, errWrong
			}
			return nil, nil
		}
	} else {
		config.KeyboardInteractiveCallback = func(_ ssh.ConnMetadata, ask ssh.KeyboardInteractiveChallenge) (*ssh.Permissions, error) {
			for _, prompt := range prompts {
				if answers, err := ask("", "", []string{prompt}, []bool{false}); err != nil || answers[0] != sshPassword {
					return nil, errWrong
				}
			}
			return nil, nil
		}
	}
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			if server, _, _, err := ssh.NewServerConn(conn, config); err == nil {
				_ = server.Wait()
			}
			_ = conn.Close()
		}
	}()
	return listener.Addr().String(), strings.TrimSpace(string(ssh.MarshalAuthorizedKey(signer.PublicKey())))
}
