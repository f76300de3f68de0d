package app

import (
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/inject"
	"github.com/keyvalet/keyvalet/internal/proto/sshproto"
)

// checkSecret refuses a secret that does not fit its auth. The protocol that would use the secret decides.
func checkSecret(auth catalog.Auth, secret string) error {
	if auth.Type == catalog.SSH {
		return sshproto.Check(auth, secret)
	}
	return inject.Check(auth, secret)
}
