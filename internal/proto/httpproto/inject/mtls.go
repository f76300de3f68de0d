package inject

import (
	"cmp"
	"crypto/tls"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/textfile"
)

// newMTLS takes {cert, key}, or one PEM text with both. It has connections of its own, which no other credential can use.
func newMTLS(s spec) (Strategy, error) {
	cert, key := cmp.Or(s.text("cert", "certPem"), string(s.secret)), cmp.Or(s.text("key", "keyPem"), string(s.secret))
	pair, err := tls.X509KeyPair(textfile.PEM(cert), textfile.PEM(key))
	if err != nil {
		return nil, fault.Invalid("the secret is not a certificate with its own, unencrypted private key").
			Try(`give {"cert": "PEM", "key": "PEM"}, or both in one: cat cert.pem key.pem | keyvalet credential create … --secret-stdin`)
	}
	f := &fixed{}
	if s.Egress != nil {
		f.needs.Client = s.Egress.WithCertificate(pair)
	}
	return f, nil
}
