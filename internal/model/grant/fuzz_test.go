package grant

import (
	"strings"
	"testing"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
)

// A token works only as it was written, and is redacted whatever stands around it.
func FuzzProxyToken(f *testing.F) {
	s := startService(f, storetest.Open(f, ""))
	token := must(s.Mint(f.Context(), operator, chat())).Token
	f.Add(uint8(0), uint8(0), "", "")
	f.Add(uint8(0), uint8(3), "AVP", "Bearer ")
	f.Add(uint8(TokenLength), uint8(0), "\n", "eyJa.eyJb.")
	f.Fuzz(func(t *testing.T, at, cut uint8, insert, before string) {
		from := min(int(at), len(token))
		edited := token[:from] + insert + token[min(from+int(cut), len(token)):]
		if _, err := s.Authenticate(t.Context(), edited); (err == nil) != (edited == token) || err != nil && !fault.Is(err, fault.TokenInvalid) {
			t.Fatalf("%q for %q: %v", edited, token, err)
		}
		if shown := Redact(before + token + insert); strings.Contains(shown, token[len(TokenPrefix):]) {
			t.Fatalf("the token shows in %q", shown)
		}
	})
}
