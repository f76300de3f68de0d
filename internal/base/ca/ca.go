// Package ca is the certificate authority with which the broker ends TLS inside a tunnel.
package ca

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"math/big"
	"net"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/store"
)

// Authority issues certificates for upstreams' names.
type Authority struct {
	key, leafKey *ecdsa.PrivateKey
	root         *x509.Certificate
	leaves       *store.Cache[[2]string, *tls.Certificate]
}

// New returns the authority whose key is the 32 bytes of secret. The same secret gives the same root on every node.
func New(secret []byte) (*Authority, error) {
	key, err := ecdsa.ParseRawPrivateKey(elliptic.P256(), secret)
	if err != nil {
		return nil, err
	}
	a := &Authority{key: key, leaves: store.NewCache[[2]string, *tls.Certificate](1024)}
	if a.leafKey, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader); err != nil {
		return nil, err
	}
	public, err := key.PublicKey.Bytes()
	if err != nil {
		return nil, err
	}
	sum := sha256.Sum256(public)
	root := &x509.Certificate{
		SerialNumber: new(big.Int).SetBytes(sum[:16]), Subject: pkix.Name{CommonName: fmt.Sprintf("keyvalet %x", sum[:4])},
		NotBefore: time.Date(2025, 1, 1, 0, 0, 0, 0, time.UTC), NotAfter: time.Date(2075, 1, 1, 0, 0, 0, 0, time.UTC),
		IsCA: true, BasicConstraintsValid: true, MaxPathLenZero: true, KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageCRLSign,
	}
	der, err := x509.CreateCertificate(nil, root, root, &key.PublicKey, key) // without randomness it signs by RFC 6979
	if err == nil {
		a.root, err = x509.ParseCertificate(der)
	}
	return a, err
}

// PEM returns the root certificate.
func (a *Authority) PEM() string {
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: a.root.Raw}))
}

// For returns today's certificate for a host's name or address.
func (a *Authority) For(name string) (*tls.Certificate, error) {
	now := time.Now()
	return a.leaves.Get([2]string{name, now.Format(time.DateOnly)}, func() (*tls.Certificate, error) {
		leaf := &x509.Certificate{
			Subject: pkix.Name{Organization: []string{"keyvalet"}}, NotBefore: now.Add(-time.Hour), NotAfter: now.AddDate(0, 0, 3),
			KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}, BasicConstraintsValid: true,
		}
		if ip := net.ParseIP(name); ip != nil {
			leaf.IPAddresses = []net.IP{ip}
		} else {
			leaf.DNSNames = []string{name}
		}
		der, err := x509.CreateCertificate(rand.Reader, leaf, a.root, &a.leafKey.PublicKey, a.key)
		return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: a.leafKey}, err
	})
}
