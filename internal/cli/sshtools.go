package cli

import (
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/lazy"
	"github.com/keyvalet/keyvalet/internal/base/sandbox"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/proto/sshproto"
)

// OpenSSH's programs take no settings from the environment. So `run` puts scripts of the same names first on the PATH,
// which start them with a configuration that leads the granted hosts to their listeners.

const (
	sshPipeName = "ssh-pipe"
	// brokerAlias is the name under which ssh knows the broker's host key.
	brokerAlias = "keyvalet"
)

// sshVariables writes the scripts, their configuration and the token's keys into dir, and returns the variables that lead to them.
// If the child is itself one of the programs, it is replaced by its script. Without an SSH host, nothing is done.
func sshVariables(dir string, listeners []*listener, child *exec.Cmd) (map[string]string, error) {
	hosts := slices.DeleteFunc(slices.Clone(listeners), func(l *listener) bool { return l.Protocol != catalog.SSH })
	if len(hosts) == 0 {
		return nil, nil
	}
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	identity, brokerKey, err := sshproto.ClientKeys(hosts[0].broker.token)
	if err != nil {
		return nil, err
	}
	bin, config := filepath.Join(dir, "bin"), filepath.Join(dir, "ssh_config")
	files := map[string]string{
		config:                            sshConfig(hosts, dir, self),
		filepath.Join(dir, "identity"):    string(identity),
		filepath.Join(dir, "known_hosts"): brokerAlias + " " + brokerKey + "\n",
	}
	set := map[string]string{"PATH": bin + string(filepath.ListSeparator) + os.Getenv("PATH")}
	for _, name := range []string{"ssh", "scp", "sftp"} {
		program, err := exec.LookPath(name)
		if err != nil {
			continue
		}
		script := filepath.Join(bin, name)
		files[script] = fmt.Sprintf("#!/bin/sh\nexec %s -F %s \"$@\"\n", shellWord(program), shellWord(config))
		if child.Path == program {
			child.Path = script
		}
		// A log-in shell sets the PATH anew. Unlike GIT_SSH_COMMAND, this variable does not override a repository's own core.sshCommand.
		if name == "ssh" && os.Getenv("GIT_SSH") == "" {
			set["GIT_SSH"] = script
		}
	}
	if err := os.Mkdir(bin, 0o700); err != nil {
		return nil, err
	}
	for path, content := range files {
		if err := os.WriteFile(path, []byte(content), 0o700); err != nil { //nolint:gosec // some of the files are scripts
			return nil, err
		}
	}
	return set, nil
}

func shellWord(text string) string { return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'" }

// plainUser matches the names that mean only themselves in ssh's patterns.
var plainUser = lazy.Regexp(`^[\w.@-]+$`)

// sshConfig returns the configuration. For each setting ssh takes the first value that it finds, so the closest matches come first.
func sshConfig(hosts []*listener, dir, self string) string {
	// ssh expands what follows a %.
	literal := strings.NewReplacer("%", "%%").Replace
	file := func(name string) string { return `"` + literal(filepath.Join(dir, name)) + `"` }
	var config strings.Builder
	lead := func(l *listener, condition string) {
		// A Port would lose against the one in `ssh -p` or in an ssh:// URL, and a ProxyCommand does not.
		settings := []string{
			"ProxyCommand " + literal(shellWord(self)) + " " + sshPipeName + " " + l.address(),
			"HostKeyAlias " + brokerAlias, "UserKnownHostsFile " + file("known_hosts"), "HostKeyAlgorithms ssh-ed25519",
			"StrictHostKeyChecking yes", "UpdateHostKeys no", "CheckHostIP no", "VerifyHostKeyDNS no", "CanonicalizeHostname no",
			"IdentityFile " + file("identity"), "IdentitiesOnly yes", "IdentityAgent none", "PubkeyAuthentication yes", "PreferredAuthentications publickey",
			"ForwardAgent no", "ForwardX11 no", "ControlPath none",
		}
		fmt.Fprintf(&config, "Match %s\n  %s\n", condition, strings.Join(settings, "\n  "))
	}
	// Another port of the same host may be another machine, so the port must be the credential's own, or the one that ssh has when none is named.
	for _, anyUser := range []bool{false, true} {
		for _, ownPort := range []bool{true, false} {
			for _, l := range hosts {
				name, port := sshproto.SplitHost(l.Host)
				condition := "originalhost " + name
				if !anyUser {
					condition += " user " + l.User
				}
				if (anyUser || plainUser().MatchString(l.User)) && (ownPort || !hasUsualPort(hosts, name)) {
					lead(l, condition+` exec "test %p = `+when(ownPort, port)+when(!ownPort, "22")+`"`)
				}
			}
		}
	}
	for _, l := range hosts {
		lead(l, "originalhost "+l.Credential+".keyvalet")
	}
	// With -F, ssh reads neither of its usual files, and all other hosts still need them.
	config.WriteString("Match all\n  Include ~/.ssh/config\n  Include " + sandbox.SSHConfig + "\n")
	return config.String()
}

// hasUsualPort reports whether one of the credentials is for port 22 of the host.
func hasUsualPort(hosts []*listener, name string) bool {
	return slices.ContainsFunc(hosts, func(l *listener) bool { return l.Host == net.JoinHostPort(name, "22") })
}

// sshPipeCommand is the ProxyCommand of that configuration.
func sshPipeCommand() *cobra.Command {
	cmd := command(sshPipeName+" ADDRESS", "Join standard input and output to a listener of `keyvalet run`", "keyvalet "+sshPipeName+" 127.0.0.1:40022",
		func(cmd *cobra.Command, args []string) error {
			conn, err := new(net.Dialer).DialContext(cmd.Context(), "tcp", args[0])
			if err != nil {
				return fault.New(fault.UpstreamUnreachable, "nothing listens at %s any more", args[0]).Try("run ssh under `keyvalet run`")
			}
			go func() {
				// However either direction ends, the connection is over, and ssh says so.
				_, _ = io.Copy(conn, os.Stdin)
				_ = conn.Close()
			}()
			_, _ = io.Copy(os.Stdout, conn)
			return nil
		})
	cmd.Hidden = true
	return cmd
}
