package inject

import (
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/textfile"
)

// asserter signs the short-lived RS256 tokens with which a private key proves itself.
type asserter struct{ signer jose.Signer }

func newAsserter(keyPEM, keyID string) (asserter, error) {
	var key any
	if block, _ := pem.Decode(textfile.PEM(keyPEM)); block != nil {
		if key, _ = x509.ParsePKCS8PrivateKey(block.Bytes); key == nil {
			key, _ = x509.ParsePKCS1PrivateKey(block.Bytes) // A key that does not parse is refused below.
		}
	}
	if private, _ := key.(*rsa.PrivateKey); private == nil {
		return asserter{}, fault.Invalid("the secret's private key is not an RSA key in PEM").Try("use the key file as the provider gave it")
	}
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.RS256, Key: jose.JSONWebKey{Key: key, KeyID: keyID}}, new(jose.SignerOptions).WithType("JWT"))
	return asserter{signer}, err
}

// sign dates the token a minute back, since providers refuse a token from their future. It lasts under the ten minutes that GitHub allows.
func (a asserter) sign(claims map[string]any) (string, error) {
	now := time.Now()
	claims["iat"], claims["exp"] = now.Add(-time.Minute).Unix(), now.Add(8*time.Minute).Unix()
	return jwt.Signed(a.signer).Claims(claims).Serialize()
}
