package cli

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/pflag"
	"golang.org/x/term"

	"github.com/keyvalet/keyvalet/internal/api/operator"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/vault"
	"github.com/keyvalet/keyvalet/internal/proto/sshproto"
)

// sshFlags describe the account and the host of an SSH credential.
type sshFlags struct{ user, hostKey string }

func (f *sshFlags) declare(flags *pflag.FlagSet) {
	flags.StringVar(&f.user, "user", "", "ssh: `NAME` of the account on the host")
	flags.StringVar(&f.hostKey, "host-key", "", "ssh: the host's public key, as `'TYPE BASE64'` (default: the one in known_hosts, or the one that the host shows, if you say yes)")
}

// apply sets the auth of an SSH credential that is new, or whose host, user or host key changes.
func (f *sshFlags) apply(ctx context.Context, c *cli, in *vault.Input, current catalog.Auth) error {
	given := *f != sshFlags{}
	if current.Type != catalog.SSH || in.Auth != nil {
		if given {
			return usage("--user and --host-key are for --provider ssh, and go with no other flag of auth")
		}
		return nil
	}
	if !given && in.Hosts == nil && current.HostKey != "" {
		return nil
	}
	in.Auth = &catalog.Auth{Type: catalog.SSH, Username: cmp.Or(f.user, current.Username), HostKey: current.HostKey}
	if in.Auth.Username == "" || len(in.Hosts) > 1 || in.Hosts == nil && current.HostKey == "" {
		return usage("an SSH credential needs one host and its account: --hosts HOST[:PORT] --user NAME")
	}
	var err error
	if f.hostKey != "" {
		in.Auth.HostKey, err = sshproto.TidyHostKey(f.hostKey)
	} else if in.Hosts != nil {
		in.Auth.HostKey, err = c.findHostKey(ctx, in.Hosts[0])
	}
	return err
}

// findHostKey returns the key to pin for a host: the one that the user's ssh trusts already, or else the one that the user accepts now.
func (c *cli) findHostKey(ctx context.Context, given string) (string, error) {
	host, err := sshproto.NormalizeHost(given)
	if err != nil {
		return "", err
	}
	files := []string{"/etc/ssh/ssh_known_hosts"}
	if home, err := os.UserHomeDir(); err == nil {
		files = slices.Insert(files, 0, filepath.Join(home, ".ssh", "known_hosts"))
	}
	if known, file := sshproto.KnownHostKey(host, files...); known != nil {
		note("The host's key is %s, from %s.", known.Fingerprint, file)
		return known.Key, nil
	}
	address := net.JoinHostPort(sshproto.SplitHost(host))
	shown, err := fetch[sshproto.HostKey](ctx, c, http.MethodPost, operator.HostKeyPath, map[string]string{"host": address})
	if err != nil {
		return "", err
	}
	terminal := openTerminal()
	if terminal == nil {
		return "", fault.Invalid("%s is not in known_hosts, and there is no terminal to ask whether its key %s is the right one", address, shown.Fingerprint).
			Try("compare that with the fingerprint that the host's owner gives, and then add: --host-key '%s'", shown.Key)
	}
	defer terminal.Close()
	keyType, _, _ := strings.Cut(shown.Key, " ")
	note("%s shows the %s key %s.\nCompare that with the fingerprint that the host's owner gives.", address, keyType, shown.Fingerprint)
	if !confirm(terminal, "Pin this key?") {
		return "", fault.Invalid("the host's key was not accepted, so nothing was stored").Try("give the right one with --host-key 'TYPE BASE64'")
	}
	return shown.Key, nil
}

// confirm asks a question that is answered with yes or no.
func confirm(answers io.Reader, question string) bool {
	fmt.Fprintf(os.Stderr, "%s [y/N] ", question)
	answer, _ := bufio.NewReader(answers).ReadString('\n') // No answer counts as no.
	return slices.Contains([]string{"y", "yes"}, strings.ToLower(strings.TrimSpace(answer)))
}

// openTerminal returns the terminal of a person who sees this command's questions, or nil. Standard input may be taken by the key.
func openTerminal() *os.File {
	if !term.IsTerminal(int(os.Stderr.Fd())) {
		return nil
	}
	for _, name := range []string{"/dev/tty", "CONIN$"} {
		if terminal, err := os.OpenFile(name, os.O_RDWR, 0); err == nil {
			return terminal
		}
	}
	return nil
}

// withPassphrase asks for the passphrase of a private key that has one, and returns the secret with both. Any other secret is returned as it is.
func withPassphrase(auth catalog.Auth, secret json.RawMessage) (json.RawMessage, error) {
	key, err := vault.SecretText(secret)
	if err != nil || auth.Type != catalog.SSH || strings.HasPrefix(key, "{") || !errors.Is(sshproto.CheckSecret(key), sshproto.ErrNeedsPassphrase) {
		return secret, nil //nolint:nilerr // the broker says what is wrong with a secret
	}
	terminal := openTerminal()
	if terminal == nil {
		return nil, sshproto.ErrNeedsPassphrase
	}
	defer terminal.Close()
	passphrase, err := readHidden(terminal, "Passphrase of the key (hidden): ", func(string) bool { return true })
	if errors.Is(err, io.EOF) { // Ctrl-C or Ctrl-D
		note("cancelled")
		return nil, exitStatus(130)
	} else if err != nil {
		return nil, fmt.Errorf("cannot read the passphrase: %w", err)
	}
	return json.Marshal(sshproto.Secret{PrivateKey: key, Passphrase: passphrase}) //nolint:gosec // it goes to the vault
}
