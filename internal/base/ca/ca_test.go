package ca

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func open(t *testing.T, db *store.DB) *Authority {
	return must(New(db, must(seal.Unlock(t.Context(), db, seal.Master{Key: make([]byte, 32)}))))
}

// trusts reports whether a client with the given roots accepts a chain for a name at a time.
func trusts(roots string, chain *tls.Certificate, name string, at time.Time) bool {
	options := x509.VerifyOptions{DNSName: name, Roots: x509.NewCertPool(), Intermediates: x509.NewCertPool(), CurrentTime: at}
	options.Roots.AppendCertsFromPEM([]byte(roots))
	for _, der := range chain.Certificate[1:] {
		options.Intermediates.AddCert(must(x509.ParseCertificate(der)))
	}
	_, err := must(x509.ParseCertificate(chain.Certificate[0])).Verify(options)
	return err == nil
}

func TestRootsAreShortLivedAndLastAsLongAsWasAsked(t *testing.T) {
	storetest.Each(t, func(t *testing.T, db *store.DB) {
		a, other := open(t, db), open(t, db)
		roots := must(a.Roots(t.Context(), 2*Period, nil))
		if roots != must(other.Roots(t.Context(), 2*Period, nil)) {
			t.Error("two nodes have different roots")
		}
		for block, rest := pem.Decode([]byte(roots)); block != nil; block, rest = pem.Decode(rest) {
			if c := must(x509.ParseCertificate(block.Bytes)); c.NotAfter.Sub(c.NotBefore) > 35*day {
				t.Errorf("a root lasts from %s to %s", c.NotBefore, c.NotAfter)
			}
		}
		for days := range 100 {
			issued := time.Now().Add(time.Duration(days) * day)
			chain := must(other.issue("example.com", issued, []seed{other.first}))
			// A leaf is cached for up to a day, so it must still be valid a day later.
			if got := trusts(roots, chain, "example.com", issued.Add(day)); days <= 60 && !got || days > 90 && got {
				t.Errorf("after %d days, trusted is %t", days, got)
			}
		}
	})
}

func TestRotationReplacesTheRootsAndKeepsEarlierGrantsWorking(t *testing.T) {
	storetest.Each(t, func(t *testing.T, db *store.DB) {
		ctx, a, began := t.Context(), open(t, db), time.Now()
		first := must(a.Roots(ctx, 0, nil))
		for rotations := 1; rotations <= maxSeeds; rotations++ {
			must(0, db.Write(ctx, store.Written, a.Rotate))
			current := must(a.Roots(ctx, 0, nil))
			earlier, later := must(a.For(ctx, "example.com", began)), must(a.For(ctx, "example.com", time.Now().Add(time.Second)))
			accepts := func(roots string, chain *tls.Certificate) bool {
				return trusts(roots, chain, "example.com", time.Now())
			}
			got := []bool{accepts(current, earlier), accepts(current, later), accepts(first, earlier), accepts(first, later)}
			if want := []bool{true, true, rotations < maxSeeds, false}; !slices.Equal(got, want) {
				t.Errorf("after %d rotations: %v, want %v", rotations, got, want)
			}
		}
	})
}

func TestLimitedRootsVouchOnlyForTheirHosts(t *testing.T) {
	storetest.Each(t, func(t *testing.T, db *store.DB) {
		a := open(t, db)
		for hosts, want := range map[string]string{
			"api.example.com:8443 v2.api.example.com": "api.example.com",
			"*.example.com":                          "api.example.com example.com",
			"s3.{region}.example.net 192.0.2.1:8443": "s3.eu.example.net 192.0.2.1",
			"[2001:db8::1]:8443":                     "2001:db8::1",
		} {
			roots := must(a.Roots(t.Context(), 0, strings.Fields(hosts)))
			var got []string
			for name := range strings.FieldsSeq("api.example.com example.com notexample.com s3.eu.example.net 192.0.2.1 192.0.2.2 2001:db8::1") {
				if trusts(roots, must(a.For(t.Context(), name, time.Now())), name, time.Now()) {
					got = append(got, name)
				}
			}
			if strings.Join(got, " ") != want {
				t.Errorf("roots for %s vouch for %v", hosts, got)
			}
		}
	})
}
