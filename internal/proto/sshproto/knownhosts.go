package sshproto

import (
	"errors"
	"net"
	"os"
	"slices"
	"strings"

	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/knownhosts"
)

// KnownHostKey returns the best key that known_hosts files have for a credential's host, and the file that has it. The key is nil if they have none.
func KnownHostKey(host string, files ...string) (_ *HostKey, file string) {
	// A file that cannot be read has no key to offer, and the user is then asked about the host.
	files = slices.DeleteFunc(slices.Clone(files), func(file string) bool {
		_, err := knownhosts.New(file)
		return err != nil
	})
	check, err := knownhosts.New(files...)
	if err != nil {
		return nil, ""
	}
	address, anywhere := net.JoinHostPort(SplitHost(host)), &net.TCPAddr{}
	// The library lists a host's keys only when it refuses another one.
	mismatch, ok := errors.AsType[*knownhosts.KeyError](check(address, anywhere, signerOf("", "no host's key").PublicKey()))
	if !ok {
		return nil, ""
	}
	for _, keyType := range hostKeyTypes {
		for _, known := range mismatch.Want {
			// The check fails for a key that is revoked.
			if known.Key.Type() == keyType && check(address, anywhere, known.Key) == nil && isHostsOwn(known) {
				return describe(known.Key), known.Filename
			}
		}
	}
	return nil, ""
}

// isHostsOwn reports whether a line has a host's own key, and not that of an authority which signs hosts' keys.
func isHostsOwn(known knownhosts.KnownKey) bool {
	data, err := os.ReadFile(known.Filename)
	lines := strings.Split(string(data), "\n")
	if err != nil || known.Line > len(lines) {
		return false
	}
	marker, _, _, _, _, err := ssh.ParseKnownHosts([]byte(lines[known.Line-1]))
	return err == nil && marker == ""
}
