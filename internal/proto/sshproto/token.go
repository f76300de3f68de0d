package sshproto

import (
	"bytes"
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/pem"

	"golang.org/x/crypto/ssh"

	"github.com/keyvalet/keyvalet/internal/proto/connection"
)

// The ssh program takes a password only from a person. So two keys are derived from the token, which both sides know:
// one with which the client proves that it has the token, and one with which the broker does.
const (
	clientPurpose = "keyvalet ssh client key"
	brokerPurpose = "keyvalet ssh host key"
)

// version begins with OpenSSH because only then does the ssh program say when its output is closed. Without that, `ssh HOST yes | head` never ends.
const version = "SSH-2.0-OpenSSH_compatible keyvalet"

func keyOf(token, purpose string) ed25519.PrivateKey {
	mac := hmac.New(sha256.New, []byte(token))
	mac.Write([]byte(purpose))
	return ed25519.NewKeyFromSeed(mac.Sum(nil))
}

func signerOf(token, purpose string) ssh.Signer {
	signer, _ := ssh.NewSignerFromKey(keyOf(token, purpose)) // Every Ed25519 key makes a signer.
	return signer
}

// ClientKeys returns the file of the private key that stands for a token, and the host key that the broker shows to that token's clients.
func ClientKeys(token string) (identityFile []byte, brokerKey string, _ error) {
	block, err := ssh.MarshalPrivateKey(keyOf(token, clientPurpose), "keyvalet")
	if err != nil {
		return nil, "", err
	}
	return pem.EncodeToMemory(block), describe(signerOf(token, brokerPurpose).PublicKey()).Key, nil
}

// serverConfig admits a client that has the token, under any user name. It calls refused for each wrong password or key.
func serverConfig(caller *connection.Caller, refused func()) *ssh.ServerConfig {
	verdict := func(hasToken bool) (*ssh.Permissions, error) {
		if !hasToken {
			refused()
			return nil, connection.ErrWrongPassword
		}
		return &ssh.Permissions{}, nil
	}
	clientKey := signerOf(caller.Token, clientPurpose).PublicKey().Marshal()
	config := &ssh.ServerConfig{
		ServerVersion: version,
		// A client may offer every key of its agent before it asks for the password.
		MaxAuthTries: 32,
		PasswordCallback: func(_ ssh.ConnMetadata, password []byte) (*ssh.Permissions, error) {
			return verdict(caller.IsToken(string(password)))
		},
		PublicKeyCallback: func(_ ssh.ConnMetadata, key ssh.PublicKey) (*ssh.Permissions, error) {
			return verdict(bytes.Equal(key.Marshal(), clientKey))
		},
	}
	config.AddHostKey(signerOf(caller.Token, brokerPurpose))
	return config
}
