package sshproto

import (
	"context"
	"errors"
	"net"
	"slices"
	"strings"
	"time"

	"golang.org/x/crypto/ssh"

	"github.com/keyvalet/keyvalet/internal/base/egress"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

// hostKeyTypes lists the kinds of key that can be pinned, the best first.
var hostKeyTypes = []string{ssh.KeyAlgoED25519, ssh.KeyAlgoECDSA256, ssh.KeyAlgoECDSA384, ssh.KeyAlgoECDSA521, ssh.KeyAlgoRSA}

// signatureAlgorithms returns the algorithms with which a host proves that it has a key of one of the types. SHA-1 is not among them.
func signatureAlgorithms(types ...string) (algorithms []string) {
	for _, keyType := range types {
		if keyType == ssh.KeyAlgoRSA {
			algorithms = append(algorithms, ssh.KeyAlgoRSASHA512, ssh.KeyAlgoRSASHA256)
		} else {
			algorithms = append(algorithms, keyType)
		}
	}
	return algorithms
}

// HostKey is a host's public key, in the forms that people see.
type HostKey struct {
	// Key is "TYPE BASE64".
	Key         string `json:"hostKey"`
	Fingerprint string `json:"fingerprint"`
}

func describe(key ssh.PublicKey) *HostKey {
	return &HostKey{Key: strings.TrimSpace(string(ssh.MarshalAuthorizedKey(key))), Fingerprint: ssh.FingerprintSHA256(key)}
}

// ParseHostKey reads "TYPE BASE64". It also takes a line of a .pub file or of ssh-keyscan, which have a word after or before that.
func ParseHostKey(text string) (ssh.PublicKey, error) {
	key, _, _, rest, err := ssh.ParseAuthorizedKey([]byte(strings.TrimSpace(text)))
	if err != nil || len(rest) > 0 || !slices.Contains(hostKeyTypes, key.Type()) {
		return nil, fault.Invalid("an SSH credential needs one public key of its host, as TYPE BASE64").
			Try("give the line in the host's /etc/ssh/ssh_host_ed25519_key.pub with --host-key, or as auth.hostKey; a fingerprint is not enough")
	}
	return key, nil
}

// TidyHostKey returns a key that ParseHostKey takes, as "TYPE BASE64".
func TidyHostKey(text string) (string, error) {
	key, err := ParseHostKey(text)
	if err != nil {
		return "", err
	}
	return describe(key).Key, nil
}

// NormalizeHost returns HOST[:PORT] as a credential stores it.
func NormalizeHost(host string) (string, error) {
	draft, err := vault.Draft(vault.Input{ID: catalog.SSH, Hosts: []string{host}})
	if err != nil {
		return "", err
	}
	return draft.Hosts[0], nil
}

// SplitHost returns the name and the port of a credential's host. As with every stored host, one without a port is on port 443.
func SplitHost(stored string) (name, port string) {
	name, port, err := net.SplitHostPort(stored)
	if err != nil {
		return strings.Trim(stored, "[]"), "443"
	}
	return name, port
}

var errOnlyLooking = errors.New("only the host's key was wanted")

// FetchHostKey asks a host for its key, and does not log in. Whoever is on the way could answer, so a person must check the result.
func FetchHostKey(ctx context.Context, out *egress.Client, actor identity.Actor, host string) (*HostKey, error) {
	if err := actor.RequireOwner(); err != nil {
		return nil, err
	}
	host, err := NormalizeHost(host)
	if err != nil {
		return nil, err
	}
	server := egress.Origin{Scheme: catalog.SSH, Host: host}
	if err := out.CheckServer(server, actor.ID == identity.OperatorID); err != nil {
		return nil, err
	}
	conn, err := out.DialServer(ctx, server)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	if err := conn.SetDeadline(time.Now().Add(out.ConnectTimeout())); err != nil {
		return nil, err
	}
	var found *HostKey
	_, _, _, err = ssh.NewClientConn(conn, host, &ssh.ClientConfig{
		HostKeyAlgorithms: signatureAlgorithms(hostKeyTypes...),
		HostKeyCallback: func(_ string, _ net.Addr, key ssh.PublicKey) error {
			found = describe(key)
			return errOnlyLooking
		},
	})
	if !errors.Is(err, errOnlyLooking) {
		return nil, fault.New(fault.UpstreamUnreachable, "%s did not answer as an SSH host: %s", host, printable(err)).Try("check the host and its port")
	}
	return found, nil
}

// printable returns the text of an error that may quote the host.
func printable(err error) string { return fault.Printable(fault.Clip(err.Error(), 300)) }
