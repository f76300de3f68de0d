package sandbox

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// Policy says what a confined program may not reach. Its paths are absolute, and need not exist.
type Policy struct {
	// Hidden files and folders look empty.
	Hidden []string
	// Sockets are hidden too, but only namespaces can do that.
	Sockets  []string
	ReadOnly []string
	// Broker, if set, is a HOST:PORT on loopback. It is then the only network address that the program can reach.
	Broker string
	// Local lists more addresses on loopback that the program can still reach then.
	Local []string
}

// reachable lists the addresses of a locked network.
func (p Policy) reachable() []string { return append([]string{p.Broker}, p.Local...) }

// Start starts a child, confined as far as the system allows. It calls warn for each protection that is missing.
type Start func(p Policy, warn func(error)) (*os.Process, error)

// SSHConfig is the system's configuration of the ssh program.
const SSHConfig = "/etc/ssh/ssh_config"

// startUpFiles are run outside the sandbox, at the next log-in or by the next shell. They are relative to the home folder.
var startUpFiles = []string{
	".profile", ".bashrc", ".bashrc.d", ".bash_profile", ".bash_login", ".bash_logout", ".bash_aliases",
	".zshenv", ".zprofile", ".zshrc", ".zlogin", ".zlogout", ".kshrc", ".cshrc", ".tcshrc", ".login", ".xprofile", ".pam_environment",
	".config/fish/config.fish", ".config/fish/conf.d", ".config/fish/functions", ".config/nushell/config.nu", ".config/nushell/env.nu",
	".config/environment.d", ".config/autostart", ".config/systemd", ".local/share/systemd",
}

var systemStartUpFiles = []string{"/etc/profile", "/etc/profile.d", "/etc/bash.bashrc", "/etc/bashrc", "/etc/zsh", "/etc/environment"}

// Whoever reaches one of these sockets can start an unconfined process, or use a key.
var (
	systemSockets = []string{
		"/run/dbus", "/run/systemd/private", "/run/docker.sock", "/run/docker", "/run/containerd", "/run/podman", "/run/libvirt", "/run/screen",
		"/run/snapd.socket", "/var/snap/lxd/common/lxd/unix.socket", "/var/lib/incus/unix.socket", "/run/WSL", "/tmp/.X11-unix",
	}
	runtimeSockets = []string{"bus", "systemd", "keyring", "gcr", "gnupg", "docker.sock", "docker", "podman", "libvirt", "emacs", "zellij", "wezterm", "at-spi"}
	homeSockets    = []string{".docker/run", ".docker/desktop", ".screen", ".1password"}
	// socketVariables name the variables that contain a socket's path, alone or as part of an address.
	socketVariables = []string{"DBUS_SESSION_BUS_ADDRESS", "DOCKER_HOST", "CONTAINER_HOST", "SSH_AUTH_SOCK", "TMUX", "KITTY_LISTEN_ON", "SWAYSOCK", "I3SOCK", "NVIM", "VSCODE_IPC_HOOK_CLI"}
	// resolverSockets would carry DNS questions out of a locked network.
	resolverSockets = []string{"/run/systemd/resolve/io.systemd.Resolve", "/run/nscd", "/run/avahi-daemon"}
)

// Default returns the well-known secrets, sockets and start-up files of this account, and keyvalet's own binary.
func Default(lockNetwork bool) (Policy, error) {
	self, err := os.Executable()
	p := Policy{ReadOnly: append([]string{self}, systemStartUpFiles...), Sockets: sockets()}
	// A service may have no home folder.
	if home, _ := os.UserHomeDir(); filepath.IsAbs(home) {
		p.Hidden = SecretFiles(home)
		p.Sockets = append(p.Sockets, under(home, homeSockets)...)
		p.ReadOnly = append(p.ReadOnly, under(home, startUpFiles)...)
	}
	if config := os.Getenv("XDG_CONFIG_HOME"); filepath.IsAbs(config) {
		p.Hidden = append(p.Hidden, movedConfig(config, secretFiles)...)
		p.ReadOnly = append(p.ReadOnly, movedConfig(config, startUpFiles)...)
	}
	if lockNetwork {
		p.Sockets = append(p.Sockets, resolverSockets...)
	}
	return p, err
}

// movedConfig returns the paths that the names under .config have when that folder is moved to dir.
func movedConfig(dir string, names []string) (paths []string) {
	for _, name := range names {
		if rest, ok := strings.CutPrefix(name, ".config/"); ok {
			paths = append(paths, filepath.Join(dir, rest))
		}
	}
	return paths
}

func sockets() []string {
	uid := strconv.Itoa(os.Getuid())
	paths := slices.Concat(systemSockets, under("/run/user/"+uid, runtimeSockets), []string{"/tmp/tmux-" + uid})
	for variable, names := range map[string][]string{"XDG_RUNTIME_DIR": runtimeSockets, "TMUX_TMPDIR": {"tmux-" + uid}} {
		if dir := os.Getenv(variable); filepath.IsAbs(dir) {
			paths = append(paths, under(dir, names)...)
		}
	}
	for _, variable := range socketVariables {
		for address := range strings.SplitSeq(os.Getenv(variable), ";") {
			for _, prefix := range []string{"unix:path=", "unix://", "unix:"} {
				address = strings.TrimPrefix(address, prefix)
			}
			if path, _, _ := strings.Cut(address, ","); filepath.IsAbs(path) {
				paths = append(paths, filepath.Clean(path))
			}
		}
	}
	return paths
}

// Expose removes a path, and all that lies beneath it, from the policy's lists.
func (p *Policy) Expose(path string) error {
	for _, list := range []*[]string{&p.Hidden, &p.Sockets, &p.ReadOnly} {
		*list = slices.DeleteFunc(*list, func(listed string) bool { return within(listed, path) })
		if folder, found := covering(*list, path); found {
			return fault.Invalid("%s cannot be exposed without the rest of %s", path, folder).Try("expose that folder, and name what must stay with --hide or --read-only")
		}
	}
	return nil
}

func within(path, folder string) bool {
	rest, err := filepath.Rel(folder, path)
	return err == nil && filepath.IsLocal(rest)
}

// covering returns the first entry of list that is the path itself or a folder above it.
func covering(list []string, path string) (string, bool) {
	for _, listed := range list {
		if within(path, listed) {
			return listed, true
		}
	}
	return "", false
}

func cannotLock(cause error) error {
	return fault.Invalid("the network cannot be locked: %v", cause).Try("leave out --lock-network, or run on Linux with user namespaces allowed")
}
