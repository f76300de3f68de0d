package ca

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/hkdf"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"math/big"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"
)

const (
	day = 24 * time.Hour
	// Period is how long one root signs.
	Period = 30 * day
)

// period numbers the periods since 1970. Each begins at midnight UTC.
type period int64

func periodOf(t time.Time) period { return period(t.Unix() / int64(Period.Seconds())) }

func (p period) start() time.Time { return time.Unix(int64(p)*int64(Period.Seconds()), 0) }

// root is the authority of one seed in one period.
type root struct {
	key      *ecdsa.PrivateKey
	template *x509.Certificate
}

func (s seed) root(p period) (root, error) {
	// About one in four billion values is not a valid key, and then the next attempt's value is taken.
	var key *ecdsa.PrivateKey
	for attempt := 0; key == nil; attempt++ {
		secret, err := hkdf.Expand(sha256.New, s.Key, fmt.Sprintf("period %d, attempt %d", p, attempt), 32)
		if err != nil {
			return root{}, err
		}
		key, _ = ecdsa.ParseRawPrivateKey(elliptic.P256(), secret)
	}
	public, err := key.PublicKey.Bytes()
	if err != nil {
		return root{}, err
	}
	sum := sha256.Sum256(public)
	return root{key, &x509.Certificate{
		SerialNumber: new(big.Int).SetBytes(sum[:16]), SubjectKeyId: sum[:20], Subject: pkix.Name{CommonName: fmt.Sprintf("keyvalet %x", sum[:8])},
		// A root overlaps its neighbours, for clocks that differ and for the leaves that it signs on its last day.
		NotBefore: p.start().Add(-day), NotAfter: (p + 1).start().Add(leafLife),
		IsCA: true, BasicConstraintsValid: true, MaxPathLen: maxSeeds - 1, KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageCRLSign,
	}}, nil
}

// certify signs the certificate of a root, which may be r itself. With no source of randomness the signature follows RFC 6979,
// so every node makes the same bytes.
func (r root) certify(subject root) ([]byte, error) {
	return x509.CreateCertificate(nil, subject.template, r.template, &subject.key.PublicKey, r.key)
}

// constrain limits a root to hosts. The limit is only in the client's copy of the root, so the same leaves serve every client.
// It is not marked critical, so that a client which does not know name constraints still works.
func constrain(root *x509.Certificate, hosts []string) {
	var domains []string
	for _, host := range hosts {
		if name, _, err := net.SplitHostPort(host); err == nil {
			host = name
		}
		if address, err := netip.ParseAddr(strings.Trim(host, "[]")); err == nil {
			root.PermittedIPRanges = append(root.PermittedIPRanges, &net.IPNet{IP: address.AsSlice(), Mask: net.CIDRMask(address.BitLen(), address.BitLen())})
			continue
		}
		// A constraint covers all names below it, so a wildcard or placeholder is dropped along with the labels before it.
		if i := strings.LastIndexAny(host, "*}"); i >= 0 {
			_, host, _ = strings.Cut(host[i:], ".")
		}
		if host != "" {
			domains = append(domains, host)
		}
	}
	root.PermittedDNSDomains = withoutSubdomains(domains)
	// A kind of name for which nothing is listed would not be limited at all.
	if root.PermittedDNSDomains == nil {
		root.PermittedDNSDomains = []string{"invalid"}
	}
	if root.PermittedIPRanges == nil {
		root.ExcludedIPRanges = []*net.IPNet{{IP: net.IPv4zero.To4(), Mask: net.CIDRMask(0, 32)}, {IP: net.IPv6zero, Mask: net.CIDRMask(0, 128)}}
	}
}

// withoutSubdomains sorts domains, and leaves out each one that another covers.
func withoutSubdomains(domains []string) []string {
	all := slices.Compact(slices.Sorted(slices.Values(domains)))
	return slices.DeleteFunc(slices.Clone(all), func(domain string) bool {
		for _, parent, ok := strings.Cut(domain, "."); ok; _, parent, ok = strings.Cut(parent, ".") {
			if _, listed := slices.BinarySearch(all, parent); listed {
				return true
			}
		}
		return false
	})
}
