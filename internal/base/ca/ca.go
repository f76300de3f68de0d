// Package ca is the certificate authority with which the broker ends TLS inside a tunnel.
//
// Each root signs for one period of 30 days. Its key is derived from a seed and the number of the period, so all nodes agree on it
// without talking, and a client can be given the roots of coming periods in advance. Rotating the master key replaces the seed.
package ca

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
)

const (
	// seedsID names the row with the seeds. Until the first rotation there is no row, and the seed is derived from the keyring.
	seedsID = "interception CA seeds"
	// maxSeeds bounds the length of a chain: a grant that has outlived more rotations than this needs the current roots.
	maxSeeds = 5
	leafLife = 3 * day
)

type seed struct {
	Key []byte `json:"key"`
	// ReplacedAt is zero for the current seed.
	ReplacedAt time.Time `json:"replacedAt,omitzero"`
}

// Authority issues certificates for upstreams' names.
type Authority struct {
	db    *store.DB
	first seed
	// seeds has one row, which lists the current seed and then those that it replaced, newest first.
	seeds   *seal.Table[[]seed]
	leafKey *ecdsa.PrivateKey
	chains  *store.Cache[chainKey, *tls.Certificate]
	bundles *store.Cache[bundleKey, string]
}

type chainKey struct {
	name, seed string
	day        int64
	length     int
}

type bundleKey struct {
	hosts, seed string
	first, last period
}

// New returns the authority of a vault.
func New(db *store.DB, keys *seal.Keys) (*Authority, error) {
	a, err := withSeed(seed{Key: keys.Derive("interception CA seed")})
	if err != nil {
		return nil, err
	}
	a.db, a.seeds = db, seal.NewTable[[]seed](db, keys, "state", nil)
	return a, nil
}

// Temporary returns an authority that belongs to no vault and ends with the process. It cannot be rotated.
func Temporary() (*Authority, error) { return withSeed(randomSeed()) }

func withSeed(first seed) (*Authority, error) {
	leafKey, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	return &Authority{first: first, leafKey: leafKey, chains: store.NewCache[chainKey, *tls.Certificate](1024), bundles: store.NewCache[bundleKey, string](16)}, nil
}

func randomSeed() seed {
	s := seed{Key: make([]byte, 32)}
	rand.Read(s.Key)
	return s
}

// stored returns the row with the seeds, or nil if there is none.
func (a *Authority) stored(ctx context.Context, cached bool) (*[]seed, error) {
	switch {
	case a.seeds == nil:
		return nil, nil
	case cached:
		return a.seeds.Cached(ctx, seedsID)
	}
	return a.seeds.Get(ctx, a.db, seedsID)
}

func (a *Authority) orFirst(stored *[]seed) []seed {
	if stored == nil {
		return []seed{a.first}
	}
	return *stored
}

// Rotate replaces the seed, and with it the roots of this period and all later ones.
func (a *Authority) Rotate(tx *store.Tx) error {
	stored, err := a.seeds.Get(tx.Context(), tx, seedsID)
	if err != nil {
		return err
	}
	earlier := a.orFirst(stored)
	earlier[0].ReplacedAt = time.Now()
	all := append([]seed{randomSeed()}, earlier[:min(len(earlier), maxSeeds-1)]...)
	return a.seeds.Put(tx, seedsID, &all)
}

// Roots returns, in PEM, the roots that a client must trust in order to keep working for at least the given time.
// If there are hosts, the roots can vouch only for those and for the names below them. A host may have a port, a wildcard or a {placeholder}.
func (a *Authority) Roots(ctx context.Context, lasting time.Duration, hosts []string) (string, error) {
	// This skips the cache, so that nobody is handed the roots that another node has just replaced.
	stored, err := a.stored(ctx, false)
	if err != nil {
		return "", err
	}
	now, current := time.Now(), a.orFirst(stored)[0]
	key := bundleKey{strings.Join(hosts, " "), string(current.Key), periodOf(now), periodOf(now.Add(lasting))}
	return a.bundles.Get(key, func() (string, error) {
		var bundle []byte
		for p := key.first; p <= key.last; p++ {
			r, err := current.root(p)
			if err != nil {
				return "", err
			}
			if len(hosts) > 0 {
				constrain(r.template, hosts)
			}
			der, err := r.certify(r)
			if err != nil {
				return "", err
			}
			bundle = append(bundle, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})...)
		}
		return string(bundle), nil
	})
}

// For returns today's certificate for a host's name or address, signed by the current root. since is when the client's grant began.
// If the seed was replaced after that, the client may know only the older roots, so the chain leads on to those.
func (a *Authority) For(ctx context.Context, name string, since time.Time) (*tls.Certificate, error) {
	stored, err := a.stored(ctx, true)
	if err != nil {
		return nil, err
	}
	now, seeds, length := time.Now(), a.orFirst(stored), 1
	for length < len(seeds) && !seeds[length].ReplacedAt.Before(since) {
		length++
	}
	key := chainKey{name, string(seeds[0].Key), now.Unix() / int64(day.Seconds()), length}
	return a.chains.Get(key, func() (*tls.Certificate, error) { return a.issue(name, now, seeds[:length]) })
}

// issue signs a leaf with the root of the first seed, and has the root of each further seed vouch for the root before it.
func (a *Authority) issue(name string, now time.Time, seeds []seed) (*tls.Certificate, error) {
	signer, err := seeds[0].root(periodOf(now))
	if err != nil {
		return nil, err
	}
	leaf := &x509.Certificate{
		Subject: pkix.Name{Organization: []string{"keyvalet"}}, NotBefore: now.Add(-time.Hour), NotAfter: now.Add(leafLife),
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}, BasicConstraintsValid: true,
	}
	if ip := net.ParseIP(name); ip != nil {
		leaf.IPAddresses = []net.IP{ip}
	} else {
		leaf.DNSNames = []string{name}
	}
	der, err := x509.CreateCertificate(rand.Reader, leaf, signer.template, &a.leafKey.PublicKey, signer.key)
	if err != nil {
		return nil, err
	}
	chain := [][]byte{der}
	for _, earlier := range seeds[1:] {
		older, err := earlier.root(periodOf(now))
		if err != nil {
			return nil, err
		}
		if der, err = older.certify(signer); err != nil {
			return nil, err
		}
		chain, signer = append(chain, der), older
	}
	return &tls.Certificate{Certificate: chain, PrivateKey: a.leafKey}, nil
}
