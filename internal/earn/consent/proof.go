package consent

import (
	"context"
	"crypto"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"net/url"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

// proofWindow is how far a DPoP proof's time may be from ours.
const proofWindow = time.Minute

var proofAlgorithms = []jose.SignatureAlgorithm{jose.ES256, jose.ES384, jose.ES512, jose.EdDSA, algEd25519, jose.PS256, jose.PS384, jose.PS512, jose.RS256}

// algEd25519 is RFC 9864's name for EdDSA on that curve. Clients send it, and go-jose does not know it.
const algEd25519 = "Ed25519"

type ed25519Verifier ed25519.PublicKey

func (key ed25519Verifier) VerifyPayload(payload, signature []byte, _ jose.SignatureAlgorithm) error {
	if len(key) != ed25519.PublicKeySize || !ed25519.Verify(ed25519.PublicKey(key), payload, signature) {
		return jose.ErrCryptoFailure
	}
	return nil
}

func verifierOf(header jose.Header) any {
	if key, ok := header.JSONWebKey.Key.(ed25519.PublicKey); ok && header.Algorithm == algEd25519 {
		return ed25519Verifier(key)
	}
	return header.JSONWebKey
}

// Proof is what a request shows of its sender's keys.
type Proof struct {
	// DPoP lists the values of the request's DPoP headers.
	DPoP []string
	// Method and URL describe the request. The URL has no query.
	Method, URL string
	// Certificate is the client's certificate in DER, if the client showed one.
	Certificate []byte
	// AsBearer is set unless the token came as Authorization: DPoP.
	AsBearer bool
}

// ProofError marks the refusal of a token whose holder did not prove its keys. Such a refusal is answered with a DPoP challenge.
type ProofError struct{ refusal *fault.Error }

func (e *ProofError) Error() string { return e.refusal.Error() }
func (e *ProofError) Unwrap() error { return e.refusal }

func badProof(why string) error {
	refusal := fault.New(fault.TokenInvalid, "Invalid proof of possession: %s", why)
	return &ProofError{refusal.Try("send a fresh DPoP proof, or the client certificate, with the key that the grant was asked with")}
}

func hashed(data []byte) string {
	sum := sha256.Sum256(data)
	return base64.RawURLEncoding.EncodeToString(sum[:])
}

func holds(shown, bound grant.Binding) error {
	if bound.Key != "" && shown.Key != bound.Key {
		return badProof("no DPoP proof with the bound key")
	}
	if bound.Certificate != "" && shown.Certificate != bound.Certificate {
		return badProof("not the bound client certificate")
	}
	return nil
}

func sameURL(a, b string) bool {
	x, errX := url.Parse(a)
	y, errY := url.Parse(b)
	host := func(u *url.URL) string {
		return strings.TrimSuffix(strings.ToLower(u.Host), map[string]string{"http": ":80", "https": ":443"}[u.Scheme])
	}
	return errX == nil && errY == nil && x.Scheme == y.Scheme && host(x) == host(y) && x.Path == y.Path
}

// prove checks a proof as readProof does, and then uses it up, so that it cannot be replayed.
func (s *Service) prove(p Proof, token string, bound grant.Binding) (grant.Binding, error) {
	shown, id, err := readProof(p, token, bound)
	if err != nil {
		return shown, err
	}
	return shown, s.useOnce(id)
}

// readProof returns the keys that a request has shown, which must include the bound ones, and its DPoP proof's id if it has one.
// token is the access token that the proof must name, if any.
func readProof(p Proof, token string, bound grant.Binding) (shown grant.Binding, id string, _ error) {
	if p.Certificate != nil {
		shown.Certificate = hashed(p.Certificate)
	}
	if len(p.DPoP) == 0 {
		return shown, "", holds(shown, bound)
	}
	if len(p.DPoP) > 1 || len(p.DPoP[0]) > maxTokenBytes {
		return shown, "", badProof("it must be one header of at most 4 KiB")
	}
	parsed, err := jwt.ParseSigned(p.DPoP[0], proofAlgorithms)
	if err != nil {
		return shown, "", badProof("it is not a JWT that is signed with a public key")
	}
	var c struct {
		ID        string  `json:"jti"`
		Method    string  `json:"htm"`
		URL       string  `json:"htu"`
		IssuedAt  float64 `json:"iat"`
		TokenHash string  `json:"ath"`
	}
	header := parsed.Headers[0]
	switch key := header.JSONWebKey; {
	case header.ExtraHeaders[jose.HeaderType] != "dpop+jwt" || key == nil || !key.IsPublic() || parsed.Claims(verifierOf(header), &c) != nil:
		return shown, "", badProof("its type, key or signature is wrong")
	case c.ID == "" || c.Method != p.Method || !sameURL(c.URL, p.URL):
		return shown, "", badProof("it is for another method or URL, or has no jti")
	case time.Since(time.Unix(int64(c.IssuedAt), 0)).Abs() > proofWindow:
		return shown, "", badProof("its time is more than a minute from ours")
	case token != "" && c.TokenHash != hashed([]byte(token)):
		return shown, "", badProof("it is for another token")
	}
	thumbprint, err := header.JSONWebKey.Thumbprint(crypto.SHA256)
	if err != nil {
		return shown, "", badProof("its key cannot be read")
	}
	shown.Key = base64.RawURLEncoding.EncodeToString(thumbprint)
	return shown, hashed([]byte(shown.Key + c.ID)), holds(shown, bound)
}

// useOnce refuses a proof that was seen before, also by a broker that has since restarted.
func (s *Service) useOnce(id string) error {
	if id == "" {
		return nil
	}
	fresh := 0
	err := s.Log.Commit(func(tx *audit.Tx) (err error) {
		fresh, err = store.One[int](tx.Context(), tx, `INSERT INTO proofs (id, ends_at) VALUES ($1, $2) ON CONFLICT (id) DO NOTHING RETURNING 1`,
			id, tx.Now.Add(3*proofWindow).UnixMilli())
		return err
	})
	if err == nil && fresh == 0 {
		return badProof("it was used before")
	}
	return err
}

// Sweep forgets the proofs that are too old to be accepted anyway.
func (s *Service) Sweep(ctx context.Context) error {
	return s.Log.Separately(ctx, func(tx *audit.Tx) error { return tx.Exec(`DELETE FROM proofs WHERE ends_at < $1`, tx.Now.UnixMilli()) })
}
