package consent

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

// A proof holds only if the bound key signed it, and for the request and the token that it names.
func FuzzProof(f *testing.F) {
	const address, token = "https://broker.test/proxy/chat", "token"
	b64 := base64.RawURLEncoding.EncodeToString
	owner, stranger := ed25519.NewKeyFromSeed(make([]byte, 32)), ed25519.NewKeyFromSeed([]byte(strings.Repeat("s", 32)))
	jwk := `{"crv":"Ed25519","kty":"OKP","x":"` + b64(owner.Public().(ed25519.PublicKey)) + `"}`
	bound := grant.Binding{Key: hashed([]byte(jwk))}
	read := func(key ed25519.PrivateKey, header, claims string) error {
		signed := b64([]byte(header)) + "." + b64([]byte(strings.ReplaceAll(claims, "NOW", fmt.Sprint(time.Now().Unix()))))
		_, _, err := readProof(Proof{DPoP: []string{signed + "." + b64(ed25519.Sign(key, []byte(signed)))}, Method: "POST", URL: address}, token, bound)
		return err
	}
	claims := `{"jti":"1","htm":"POST","htu":"` + address + `","iat":NOW,"ath":"` + hashed([]byte(token)) + `"}`
	for _, algorithm := range []string{"EdDSA", algEd25519, "none", "ES256"} {
		header := `{"typ":"dpop+jwt","alg":"` + algorithm + `","jwk":` + jwk + `}`
		if err := read(owner, header, claims); (err == nil) != strings.HasPrefix(algorithm, "Ed") {
			f.Fatalf("%s: %v", algorithm, err)
		}
		f.Add(header, claims)
	}
	f.Fuzz(func(t *testing.T, header, claims string) {
		if err := read(stranger, header, claims); !fault.Is(err, fault.TokenInvalid) {
			t.Fatalf("a stranger's proof: %v", err)
		}
		if read(owner, header, claims) != nil {
			return
		}
		var c map[string]any
		_ = json.Unmarshal([]byte(strings.ReplaceAll(claims, "NOW", "0")), &c)
		if c != nil && (c["htm"] != "POST" || c["ath"] != hashed([]byte(token)) || !strings.Contains(strings.ToLower(fmt.Sprint(c["htu"])), "broker.test")) {
			t.Fatalf("%s is accepted", claims)
		}
	})
}
