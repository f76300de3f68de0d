package signin

import (
	"crypto/ecdh"
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/hpke"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/seal"
)

const keySize = 32

// digest is a keyed hash under which something is stored.
func (s *Service) digest(parts ...string) string {
	return hex.EncodeToString(s.hasher.Sum([]byte(strings.Join(parts, "\x00")))[:20])
}

// userID returns the id by which an app knows a user. It differs between apps, so two apps cannot tell that they share a user.
func (s *Service) userID(appID, provider, accountID string) (string, error) {
	key := s.IdentitySecret
	if appID != "" {
		var err error
		if key, err = hkdf.Key(sha256.New, key, nil, "authai-cloud-identity:"+appID, keySize); err != nil {
			return "", err
		}
	}
	mac := hmac.New(sha256.New, key)
	mac.Write([]byte(provider + "\x00" + accountID))
	return base64.RawURLEncoding.EncodeToString(mac.Sum(nil)), nil
}

// lock puts a secret into the record, under the key in its user's JWT.
func (r *record) lock(key []byte, v secret) error {
	plain, err := json.Marshal(v)
	r.Box = seal.Lock(key, plain, r.ID, r.App, r.Provider)
	return err
}

func (r *record) unlock(key []byte) (v secret, _ error) {
	plain, ok := seal.Unlocked(key, r.Box, r.ID, r.App, r.Provider)
	if !ok {
		return v, unauthorized("the JWT's key does not open the record")
	}
	return v, json.Unmarshal(plain, &v)
}

var kem = hpke.DHKEM(ecdh.X25519())

// attemptID is all that the database learns of a session id.
func attemptID(sessionID string) string {
	sum := sha256.Sum256([]byte("sign-in attempt " + sessionID))
	return hex.EncodeToString(sum[:])
}

func attemptKey(sessionID string) (hpke.PrivateKey, error) {
	seed := sha256.Sum256([]byte("sign-in attempt key " + sessionID))
	return kem.DeriveKeyPair(seed[:])
}

// lock puts progress into the attempt, where only someone with its session id can read it.
func (a *attempt) lock(p progress) error {
	public, err := kem.NewPublicKey(a.PublicKey)
	if err != nil {
		return err
	}
	plain, err := json.Marshal(p)
	if err == nil {
		a.Box, err = hpke.Seal(public, hpke.HKDFSHA256(), hpke.AES256GCM(), []byte(a.ID), plain)
	}
	return err
}

func (a *attempt) unlock(sessionID string) (p progress, _ error) {
	key, err := attemptKey(sessionID)
	if err != nil {
		return p, err
	}
	plain, err := hpke.Open(key, hpke.HKDFSHA256(), hpke.AES256GCM(), []byte(a.ID), a.Box)
	if err != nil {
		return p, err
	}
	return p, json.Unmarshal(plain, &p)
}
