package sshproto

import (
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"errors"
	"strings"
	"unicode"

	"golang.org/x/crypto/ssh"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/lazy"
	"github.com/keyvalet/keyvalet/internal/base/textfile"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
)

// Secret is a credential's secret in its JSON form. A secret that is plain text is a private key or a password.
type Secret struct {
	PrivateKey string `json:"privateKey,omitempty"`
	Passphrase string `json:"passphrase,omitempty"`
	Password   string `json:"password,omitempty"`
}

// ErrNeedsPassphrase is the refusal of an encrypted key that came without its passphrase.
var ErrNeedsPassphrase = fault.Invalid("the private key has a passphrase, and none was given").
	Try(`store it at a terminal, which asks for the passphrase, or give {"privateKey": "…", "passphrase": "…"}`)

// Check refuses a credential with which the broker could not log in.
func Check(auth catalog.Auth, secret string) error {
	odd := func(r rune) bool { return unicode.IsSpace(r) || unicode.IsControl(r) }
	if auth.Username == "" || len(auth.Username) > 256 || strings.ContainsFunc(auth.Username, odd) {
		return fault.Invalid("an SSH credential needs the name of its account, without spaces").Try("give it with --user, or as auth.username")
	}
	if _, err := ParseHostKey(auth.HostKey); err != nil {
		return err
	}
	return CheckSecret(secret)
}

// CheckSecret refuses a secret that is neither a private key nor a password.
func CheckSecret(secret string) error {
	_, err := authMethods(secret)
	return err
}

// authMethods returns the ways to log in with a secret. They serve for one connection.
func authMethods(text string) ([]ssh.AuthMethod, error) {
	secret, err := parseSecret(text)
	if err != nil {
		return nil, err
	}
	if secret.Password != "" {
		return []ssh.AuthMethod{ssh.Password(secret.Password), ssh.KeyboardInteractive(answerOnce(secret.Password))}, nil
	}
	signer, err := parsePrivateKey(secret.PrivateKey, secret.Passphrase)
	if err != nil {
		return nil, err
	}
	return []ssh.AuthMethod{ssh.PublicKeys(signer)}, nil
}

// answerOnce gives the password to the first hidden prompt. A further prompt asks for something else, such as a code or a new password.
func answerOnce(password string) ssh.KeyboardInteractiveChallenge {
	answered := false
	return func(_, _ string, questions []string, echoed []bool) ([]string, error) {
		if len(questions) == 0 {
			return nil, nil
		}
		if answered || len(questions) > 1 || echoed[0] {
			return nil, errors.New("the host asks for more than a password")
		}
		answered = true
		return []string{password}, nil
	}
}

// The first lines of keys look like this once they are in base64.
const (
	encodedPEMStart  = "LS0tLS1CRUdJTi"
	openSSHBodyStart = "b3BlbnNzaC1rZXktdjE"
)

var (
	publicKeyPattern  = lazy.Regexp(`PUBLIC KEY|CERTIFICATE-----|(ssh|ecdsa)-[\w@.-]+\s+AAAA`)
	keyPathPattern    = lazy.Regexp(`[/\\]\.ssh[/\\]|^[~./].*(\.pem|\.key|id_\w+)$`)
	privateKeyPattern = lazy.Regexp(`(?s)(-----BEGIN [A-Z ]*PRIVATE KEY-----)(.*?)(-----END [A-Z ]*PRIVATE KEY-----)`)
)

// parseSecret tells a key from a password. What is a mistake for a key must not be taken for a password, since that would be sent to the host.
func parseSecret(text string) (secret Secret, _ error) {
	const giveTheKey = "give the private key's file, like: --secret-stdin < ~/.ssh/id_ed25519"
	switch {
	case strings.HasPrefix(text, "{"):
		decoder := json.NewDecoder(strings.NewReader(text))
		decoder.DisallowUnknownFields()
		if decoder.Decode(&secret) != nil || decoder.More() || (secret.PrivateKey == "") == (secret.Password == "") {
			return secret, fault.Invalid("the secret begins like JSON, and is not one of the objects that SSH takes").
				Try(`give {"privateKey": "…", "passphrase": "…"} or {"password": "…"}`)
		}
	case strings.HasPrefix(text, "PuTTY-User-Key-File"):
		return secret, fault.Invalid("the key is in PuTTY's own format").Try("convert it with: puttygen KEY.ppk -O private-openssh -o KEY")
	case strings.Contains(text, "PRIVATE KEY"), strings.Contains(text, openSSHBodyStart), strings.HasPrefix(text, encodedPEMStart):
		secret.PrivateKey = text
	case publicKeyPattern().MatchString(text):
		return secret, fault.Invalid("the secret is a public key").Try(giveTheKey)
	case keyPathPattern().MatchString(text):
		return secret, fault.Invalid("the secret is the name of a key's file, and not the key").Try(giveTheKey)
	case strings.ContainsAny(text, "\r\n\x00"):
		return secret, fault.Invalid("the secret is neither a private key nor a password on one line").Try(giveTheKey)
	default:
		secret.Password = text
	}
	return secret, nil
}

func parsePrivateKey(text, passphrase string) (ssh.Signer, error) {
	block := tidyKey(text)
	signer, err := ssh.ParsePrivateKey(block)
	if _, locked := errors.AsType[*ssh.PassphraseMissingError](err); locked {
		if passphrase == "" {
			return nil, ErrNeedsPassphrase
		}
		signer, err = ssh.ParsePrivateKeyWithPassphrase(block, []byte(passphrase))
	}
	switch {
	case err == nil:
		return signer, nil
	case errors.Is(err, x509.IncorrectPasswordError):
		return nil, fault.Invalid("the passphrase does not open the private key").Try("check it with: ssh-keygen -y -f KEY")
	case strings.Contains(text, "BEGIN ENCRYPTED PRIVATE KEY"):
		return nil, fault.Invalid("the key is encrypted as PKCS #8, which cannot be read").Try("rewrite a copy in OpenSSH's format with: ssh-keygen -p -f COPY")
	}
	// The parser's own message is left out, because it may quote the key.
	return nil, fault.Invalid("the private key cannot be read").
		Try("give the whole file of an Ed25519, ECDSA or RSA key, from its BEGIN line to its END line; a key on a hardware token cannot be stored")
}

// tidyKey undoes what happens to a key in an editor, a variable or a secret store: indentation, lost or escaped line breaks, and base64.
func tidyKey(text string) []byte {
	if decoded, err := base64.StdEncoding.DecodeString(text); err == nil {
		text = string(decoded)
	}
	text = strings.NewReplacer(`\r`, "\n", `\n`, "\n", "\r", "\n", "\u00a0", " ").Replace(text)
	parts := privateKeyPattern().FindStringSubmatch(text)
	if parts == nil {
		return nil
	}
	return textfile.PEM(parts[1] + "\n" + parts[2] + "\n" + parts[3])
}
