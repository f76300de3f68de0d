package e2e

import (
	"bufio"
	"io"
	"os"
	"os/exec"
	"testing"

	"github.com/creack/pty"
)

func TestSSHWorksWithTheNetworkLockedAndKeysHidden(t *testing.T) {
	b, h := startWithSSH(t)
	b.write(".ssh/id_ed25519", h.privateKey)
	equal(t, "outcome", b.underRun(`ls -A ~/.ssh; ssh 127.0.0.1 echo through`, "-c", "ssh/exec", "--lock-network"), outcome{stdout: "through\n"})
	// The script and the configuration have the arguments of every process that ssh starts.
	o := b.underRun(`cat "$(command -v ssh)"; ssh -G 127.0.0.1`, "-c", "ssh/exec")
	wantOutcome(t, o, 0, "ssh-pipe 127.0.0.1:")
	lacks(t, o.stdout, "avp_")
}

func TestSSHCredentialAsksAtATerminal(t *testing.T) {
	b := start(t)
	h := startSSHHost(t)
	h.authorize("locked", "open sesame", "-a", "1")
	// The key is on standard input, so the answers must come from the terminal itself.
	cmd := exec.Command("sh", append([]string{"-c", `keyvalet "$@" < ` + h.path("locked"), "sh"}, h.create("box")...)...)
	cmd.Env = b.env
	terminal := must(pty.Start(cmd))
	defer terminal.Close()
	screen := bufio.NewReader(terminal)
	contains(t, must(screen.ReadString(']')), h.fingerprint())
	must(io.WriteString(terminal, "yes\n"))
	contains(t, must(screen.ReadString(':')), "Passphrase")
	must(io.WriteString(terminal, "open sesame\r"))
	rest, _ := io.ReadAll(screen) // Reading fails when the command has ended.
	must(0, cmd.Wait())
	lacks(t, string(rest), "sesame")
	contains(t, b.cli("credential", "test", "box"), "the log-in works")
}

// In the sandbox root's files seem to belong to nobody, so this test needs an account that is neither root nor nobody.
func TestSSHAcceptsRootsConfigurationInTheSandbox(t *testing.T) {
	const daemon = 1
	t.Parallel()
	if os.Geteuid() != 0 || exec.Command("unshare", "--mount", "true").Run() != nil {
		t.Skip("only root can give a test its own /etc/ssh")
	}
	h := startSSHHost(t)
	a := newAccount(t, daemon)
	a.succeeds(`key=$1; shift; echo "$key" | keyvalet "$@"`, append([]string{h.privateKey}, h.create("box", "--host-key", h.hostKey)...)...)
	// As on systems that ship such files, one is a link and includes another. The mount is seen by this shell alone.
	const script = `mount -t tmpfs -o mode=755 test /etc/ssh; cd /etc/ssh; mkdir ssh_config.d; umask 022
		echo 'Include /etc/ssh/ssh_config.d/*.conf' > ssh_config
		echo 'Include /etc/ssh/policy' > shipped; ln -s ../shipped ssh_config.d/20-shipped.conf
		echo 'ServerAliveInterval 47' > policy; chown "$1" policy
		cd; shift; exec setpriv --reuid 1 --regid 1 --clear-groups keyvalet run -q "$@"`
	run := func(ownerOfPolicy string, args ...string) string {
		cmd := exec.Command("unshare", append([]string{"--mount", "sh", "-ec", script, "sh", ownerOfPolicy}, args...)...)
		cmd.Env = a.env
		out, _ := cmd.CombinedOutput() // The output says how it went.
		return string(out)
	}
	for _, scope := range []string{"openai/chat", "ssh/exec"} {
		contains(t, run("0", "-c", scope, "--", "ssh", "-G", "other.example.com"), "serveraliveinterval 47")
	}
	equal(t, "output", run("0", "-c", "ssh/exec", "--", "ssh", "127.0.0.1", "echo through"), "through\n")
	contains(t, run("2", "-c", "openai/chat", "--", "ssh", "-G", "other.example.com"), "Bad owner or permissions")
}
