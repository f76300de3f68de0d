package cli

import (
	"cmp"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/keyvalet/keyvalet/internal/api"
	"github.com/keyvalet/keyvalet/internal/api/operator"
	"github.com/keyvalet/keyvalet/internal/app"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/sandbox"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

// confinement has the flags of `run` that shape the sandbox.
type confinement struct {
	off, show, lockNetwork             bool
	hide, expose, readOnly, allowHosts []string
}

func (f *confinement) declare(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.BoolVar(&f.lockNetwork, "lock-network", false, "let the program reach only the broker, and through it only the granted hosts")
	flags.StringSliceVar(&f.allowHosts, "allow-host", nil, "more `HOST`s that it may reach through the broker under --lock-network")
	flags.StringSliceVar(&f.hide, "hide", nil, "more `PATH`s to hide from the program (also KEYVALET_HIDE)")
	flags.StringSliceVar(&f.readOnly, "read-only", nil, "more `PATH`s that it cannot change (also KEYVALET_READ_ONLY)")
	flags.StringSliceVar(&f.expose, "expose", nil, "`PATH`s to take off the built-in lists (also KEYVALET_EXPOSE)")
	flags.BoolVar(&f.show, "show-sandbox", false, "print what is hidden and read-only, and run nothing")
	flags.BoolVar(&f.off, "no-sandbox", false, "do not confine the program; it can then read the vault")
	for _, other := range []string{"lock-network", "hide", "read-only", "show-sandbox"} {
		cmd.MarkFlagsMutuallyExclusive("no-sandbox", other)
	}
}

// paths returns a flag's paths and its variable's, made absolute.
func paths(flag []string, variable string) (all []string, err error) {
	for _, path := range slices.Concat(flag, filepath.SplitList(os.Getenv(variable))) {
		if path == "" {
			continue
		}
		if rest, ok := strings.CutPrefix(path, "~/"); ok { // A shell does not expand ~ after = or inside quotes.
			home, err := os.UserHomeDir()
			if err != nil {
				return nil, err
			}
			path = filepath.Join(home, rest)
		}
		if path, err = filepath.Abs(path); err != nil {
			return nil, err
		}
		all = append(all, path)
	}
	return all, nil
}

// vaultPaths returns the paths that stay hidden whatever the flags say: data folders, and the files that keyvalet's variables name.
func (c *cli) vaultPaths() (found []string) {
	for _, flag := range []string{c.dataDir, ""} {
		if dir, err := app.DataDir(flag); err == nil { // Without a home folder there is no default data folder.
			found = append(found, dir)
		}
	}
	for _, pair := range os.Environ() {
		name, path, _ := strings.Cut(pair, "=")
		if strings.HasPrefix(name, "KEYVALET_") && strings.HasSuffix(name, "_FILE") || name == "KEYVALET_TLS_KEY" {
			if _, err := os.Lstat(path); path != "" && (err == nil || os.IsPermission(err)) { // A value that names no file may be the secret itself, so it is left out.
				found = append(found, path)
			}
		}
	}
	return found
}

// policy returns the sandbox's lists, and tells request what the broker must enforce.
func (f *confinement) policy(c *cli, request *grant.Request) (p sandbox.Policy, err error) {
	if len(f.allowHosts) > 0 && !f.lockNetwork {
		return p, usage("--allow-host needs --lock-network; without it every host is open")
	}
	request.LockNetwork, request.AllowHosts = f.lockNetwork, f.allowHosts
	hide, err1 := paths(f.hide, "KEYVALET_HIDE")
	readOnly, err2 := paths(f.readOnly, "KEYVALET_READ_ONLY")
	expose, err3 := paths(f.expose, "KEYVALET_EXPOSE")
	vault, err4 := paths(c.vaultPaths(), "")
	p, err = sandbox.Default(f.lockNetwork)
	if err := cmp.Or(err, err1, err2, err3, err4); err != nil {
		return p, err
	}
	for _, path := range expose {
		if slices.Contains(vault, path) {
			return p, usage("%s holds the vault or one of its keys, and only --no-sandbox exposes it", path)
		}
		if err := p.Expose(path); err != nil {
			return p, err
		}
	}
	if len(hide) > 0 {
		request.WorkDir = "" // Otherwise an envelope's file field could read what was hidden there.
	}
	p.Hidden, p.ReadOnly = slices.Concat(vault, hide, p.Hidden), append(readOnly, p.ReadOnly...)
	return p, nil
}

func showSandbox(p sandbox.Policy) {
	for _, list := range []struct {
		kind  string
		paths []string
	}{{"hidden", p.Hidden}, {"socket", p.Sockets}, {"read-only", p.ReadOnly}} {
		for _, path := range slices.Compact(slices.Sorted(slices.Values(list.paths))) {
			_, err := os.Stat(path)
			say("%-9s  %s%s", list.kind, path, when(os.IsNotExist(err), "  (absent, so not guarded)"))
		}
	}
	if err := sandbox.Available(); err != nil {
		warnOfSandbox(err)
	}
}

func warnOfSandbox(missing error) {
	for line := range strings.SplitSeq(missing.Error(), "\n") {
		note("keyvalet: warning: %s", line)
	}
}

// prepare returns the function that starts child as the flags ask.
func (f *confinement) prepare(child *exec.Cmd) sandbox.Start {
	if !f.off {
		return sandbox.Prepare(child, f.lockNetwork)
	}
	return func(sandbox.Policy, func(error)) (*os.Process, error) {
		err := child.Start()
		return child.Process, err
	}
}

// launch completes the policy with what the broker said, and starts the child.
func (f *confinement) launch(start sandbox.Start, p sandbox.Policy, m operator.Minted) (*os.Process, error) {
	if f.lockNetwork {
		u, err := url.Parse(m.BaseURL)
		if err != nil || !api.IsLoopback(u.Hostname()) {
			return nil, fault.Invalid("--lock-network needs a broker on loopback, and this one is at %s", m.BaseURL).Try("use a broker on this machine that has no --public-url")
		}
		p.Broker = net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), when(u.Scheme == "https", "443"), "80"))
	}
	p.Hidden = append(p.Hidden, slices.DeleteFunc(m.Hide, func(path string) bool { return !filepath.IsAbs(path) })...)
	return start(p, warnOfSandbox)
}
