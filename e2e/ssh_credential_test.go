package e2e

import (
	"encoding/json"
	"net"
	"strings"
	"testing"

	"golang.org/x/crypto/ssh/knownhosts"
)

func TestSSHHostKeyIsPinnedWhenTheCredentialIsMade(t *testing.T) {
	b := start(t)
	h := startSSHHost(t)
	wantOutcome(t, b.try(h.privateKey, h.create("box")...), 1, h.fingerprint(), "--host-key '"+h.hostKey+"'")
	lacks(t, b.cli("credential", "list"), "box")

	_, authority := sshKeygen(t, b.home, "authority", "")
	_, revoked := sshKeygen(t, b.home, "revoked", "")
	name := knownhosts.Normalize(h.address)
	b.write(".ssh/known_hosts", strings.Join([]string{
		"@cert-authority " + name + " " + authority, "@revoked * " + revoked, name + " " + revoked, "127.0.0.1 " + authority, "damaged line",
		knownhosts.HashHostname(name) + " " + h.read("host-ecdsa.pub"),
	}, "\r\n"))
	wantOutcome(t, b.try(h.privateKey, h.create("box")...), 0, "known_hosts")
	contains(t, b.cli("credential", "show", "box"), strings.TrimSpace(h.read("host-ecdsa.pub")))
	contains(t, b.cli("credential", "test", "box"), "the log-in works", "OpenSSH")
}

func TestSSHRefusesAChangedHostKey(t *testing.T) {
	b, h := startWithSSH(t)
	_, other := sshKeygen(t, b.home, "other", "")
	for _, change := range [][]string{{"--host-key", other}, {"--user", "other"}, {"--hosts", "127.0.0.1:1", "--host-key", other}} {
		wantOutcome(t, b.try("", append([]string{"credential", "update", "box"}, change...)...), 1, "needs its secret again")
	}
	wantOutcome(t, b.try(h.privateKey, "credential", "update", "box", "--host-key", other, "--secret-stdin"), 0)
	wantOutcome(t, b.underRun(`ssh 127.0.0.1 true`, "-c", "ssh"), 255, "has changed", h.fingerprint(), "credential update box --host-key")
	wantOutcome(t, b.try("", "credential", "test", "box"), 1, "has changed")
	lacks(t, h.read("log"), "Accepted")
}

func TestSSHTakesKeysInEveryUsualForm(t *testing.T) {
	b := start(t)
	h := startSSHHost(t)
	locked := h.authorize("locked", "open sesame", "-a", "1")
	with := func(key, passphrase string) string {
		return string(must(json.Marshal(object{"privateKey": key, "passphrase": passphrase})))
	}
	for id, secret := range map[string]string{
		"rsa":        h.authorize("rsa", "", "-t", "rsa", "-b", "2048", "-m", "PEM"),
		"pkcs8":      h.authorize("pkcs8", "", "-t", "ecdsa", "-m", "PKCS8"),
		"locked":     with(locked, "open sesame"),
		"locked-pem": with(h.authorize("locked-pem", "open sesame", "-t", "ecdsa", "-m", "PEM"), "open sesame"),
		"windows":    "\uFEFF" + strings.ReplaceAll(h.privateKey, "\n", "\r\n"),
		"escaped":    `"` + strings.ReplaceAll(h.privateKey, "\n", `\n`) + `"`,
		"one-line":   strings.ReplaceAll(h.privateKey, "\n", " "),
	} {
		wantOutcome(t, b.try(secret, h.create(id, "--host-key", h.hostKey)...), 0)
		contains(t, b.cli("credential", "test", id), "the log-in works")
	}
	for secret, said := range map[string]string{
		locked: "has a passphrase", with(locked, "wrong"): "does not open", h.read("client.pub"): "is a public key",
		"~/.ssh/id_ed25519": "name of a key's file", h.privateKey[:200]: "cannot be read", `{"key": "x"}`: "privateKey",
	} {
		wantOutcome(t, b.try(secret, h.create("bad", "--host-key", h.hostKey)...), 1, said)
	}
	b.wantNowhere(t, "open sesame")
}

func TestSSHLogsInWithAPassword(t *testing.T) {
	b := start(t)
	for id, c := range map[string]struct {
		prompts  []string
		password string
		status   int
	}{
		"plain": {nil, sshPassword, 0}, "prompted": {[]string{"Password: "}, sshPassword, 0},
		"wrong": {nil, "not the password", 1}, "asked-twice": {[]string{"Password: ", "Code: "}, sshPassword, 1},
	} {
		address, hostKey := startPasswordHost(t, c.prompts...)
		wantOutcome(t, b.try(c.password+"\n", "credential", "create", id, "--provider", "ssh", "--hosts", address, "--user", "deploy", "--host-key", hostKey, "--secret-stdin"), 0)
		wantOutcome(t, b.try("", "credential", "test", id), c.status)
	}
	b.wantNowhere(t, sshPassword, "not the password")
}

func TestOnlyTheOperatorAsksAnyHostForItsKey(t *testing.T) {
	b := start(t)
	address, hostKey := startPasswordHost(t)
	equal(t, "host key", b.operate("POST", "/api/ssh/host-key", object{"host": address}).wantStatus(200).get("hostKey").Str, hostKey)
	refusal := b.do("POST", "/api/ssh/host-key", consolePerson(b, "ann@example.com", "ADMIN"), object{"host": address}).wantError(403, "policy_violation")
	contains(t, refusal.body, "--allow-upstream ssh://"+address)
}

func TestConsoleAddsAnSSHCredential(t *testing.T) {
	b := start(t)
	h := startSSHHost(t)
	tab := openConsole(b, operatorToken)
	tab.visit("/console/credentials/new/ssh")
	tab.fits("ssh")
	tab.fill("[name=hosts]", net.JoinHostPort("127.0.0.1", h.port))
	tab.fill("[name=user]", h.user)
	tab.click("button[formnovalidate]")
	tab.sees(h.fingerprint())
	tab.fits("ssh-host-key")
	lacks(t, b.cli("credential", "list"), h.address)
	tab.fill("[name=secret]", h.authorize("locked", "open sesame", "-a", "1"))
	tab.fill("[name=passphrase]", "open sesame")
	tab.click("form.fields button.primary")
	tab.sees("Stored ssh")
	contains(t, b.cli("credential", "test", "ssh"), "the log-in works")
}
