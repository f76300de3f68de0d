package sshproto

import (
	"bytes"
	"context"
	"errors"
	"net"
	"time"

	"golang.org/x/crypto/ssh"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/proto/connection"
)

// LogIn logs in to the host and leaves again. It returns the host's version.
func (Protocol) LogIn(session *connection.Session) (string, error) {
	host, err := logIn(session)
	if err != nil {
		return "", err
	}
	defer host.Close()
	return string(host.ServerVersion()), nil
}

// logIn returns a connection to the session's host, which closes when the session ends.
func logIn(session *connection.Session) (ssh.Conn, error) {
	c := session.Credential
	pinned, err := ParseHostKey(c.Auth.HostKey)
	if err != nil {
		return nil, err
	}
	methods, err := authMethods(c.Secret())
	if err != nil {
		return nil, err
	}
	conn, err := session.Dial()
	if err != nil {
		return nil, err
	}
	context.AfterFunc(session.Context(), func() { _ = conn.Close() })

	changed := func(shown ssh.PublicKey) error {
		return fault.New(fault.UpstreamUnreachable, "the host key of %s has changed, so nothing was sent: %s is pinned, and the host shows %s",
			session.Host, ssh.FingerprintSHA256(pinned), ssh.FingerprintSHA256(shown)).
			Try("someone may be posing as the host; if its owner confirms the new key, pin it with: keyvalet credential update %s --host-key 'TYPE BASE64' --secret-stdin", c.ID)
	}
	host, channels, requests, err := ssh.NewClientConn(conn, session.Host, &ssh.ClientConfig{
		User: c.Auth.Username, Auth: methods,
		// The other types come last, so that a host which no longer has a key of the pinned type is reported as changed.
		HostKeyAlgorithms: signatureAlgorithms(append([]string{pinned.Type()}, hostKeyTypes...)...),
		HostKeyCallback: func(_ string, _ net.Addr, key ssh.PublicKey) error {
			if !bytes.Equal(key.Marshal(), pinned.Marshal()) {
				return changed(key)
			}
			return nil
		},
	})
	if refusal, ok := errors.AsType[*fault.Error](err); ok {
		return nil, refusal
	}
	if err != nil {
		return nil, logInFailed(session, err)
	}
	go ssh.DiscardRequests(requests)
	go func() {
		// A host opens a channel only to reach the caller's agent, display or ports.
		for channel := range channels {
			_ = channel.Reject(ssh.Prohibited, "not offered")
		}
	}()
	return host, conn.SetDeadline(time.Time{})
}

// logInFailed words a failure to log in. A host's parting words can be in the cause, and a host has seen the password.
func logInFailed(session *connection.Session, cause error) error {
	c := session.Credential
	said := printable(cause)
	if secret, _ := parseSecret(c.Secret()); secret.Password != "" {
		said = "the host refused the password, asked for more than a password, or broke off"
	}
	return fault.New(fault.UpstreamUnreachable, "logging in to %s as %s failed: %s", session.Host, c.Auth.Username, said).
		Try("the credential's owner checks its user and secret, with `keyvalet credential test %s`", c.ID)
}
