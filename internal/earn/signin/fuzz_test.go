package signin

import (
	"cmp"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
	"github.com/keyvalet/keyvalet/internal/model/audit"
)

// An origin has one spelling, which is a scheme and a host and nothing else.
func FuzzOrigin(f *testing.F) {
	for _, seed := range []string{"https://App.example.com:443/", "http://localhost:80", "http://a.test:443", "http://a.test:0443", "https://[::1]:3000", "https://a@b.test", "https://bücher.example"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		origin, err := NormalizeOrigin(text)
		if err != nil {
			return
		}
		if again, err := NormalizeOrigin(origin); again != origin {
			t.Fatalf("%q becomes %q and then %q: %v", text, origin, again, err)
		}
		u, err := url.Parse(origin)
		if err != nil || origin != u.Scheme+"://"+u.Host || origin != strings.ToLower(origin) {
			t.Fatalf("%q becomes %q: %v", text, origin, err)
		}
		if given, _ := url.Parse(strings.TrimSpace(text)); portOf(given) != portOf(u) {
			t.Fatalf("%q becomes %q, on another port", text, origin)
		}
	})
}

func portOf(u *url.URL) string {
	return cmp.Or(strings.TrimLeft(u.Port(), "0"), map[string]string{"http": "80", "https": "443"}[u.Scheme])
}

// No edit of a sign-in's JWT is accepted with other claims.
func FuzzSignInJWT(f *testing.F) {
	db := storetest.Open(f, "")
	keys, err := seal.Unlock(f.Context(), db, seal.Master{Key: make([]byte, 32)})
	if err != nil {
		f.Fatal(err)
	}
	s := &Service{secrets: seal.NewTable[[]jwtSecret](db, keys, "state", nil)}
	if s.log, err = audit.Open(f.Context(), db, keys); err != nil {
		f.Fatal(err)
	}
	f.Cleanup(func() { _ = s.log.Close() })
	if err := s.adoptSecret(f.Context()); err != nil {
		f.Fatal(err)
	}
	token, errSign := s.sign(f.Context(), &record{ID: "r", Provider: "openai", ExpiresAt: time.Now().Add(MaxLifetime)}, randomKey())
	want, err := s.verify(f.Context(), token)
	if err := cmp.Or(errSign, err); err != nil {
		f.Fatal(err)
	}
	f.Add(uint8(0), uint8(20), "eyJhbGciOiJub25lIn0")
	f.Add(uint8(40), uint8(1), "A")
	f.Fuzz(func(t *testing.T, at, cut uint8, insert string) {
		from := min(int(at), len(token))
		edited := token[:from] + insert + token[min(from+int(cut), len(token)):]
		if got, err := s.verify(t.Context(), edited); err == nil && got != want {
			t.Fatalf("%q is accepted as %+v", edited, got)
		}
	})
}
