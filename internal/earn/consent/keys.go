package consent

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"slices"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// KeyLifetime is how long one key signs.
const KeyLifetime = 30 * 24 * time.Hour

type signingKey struct {
	JWK       jose.JSONWebKey `json:"jwk"`
	CreatedAt time.Time       `json:"createdAt"`
	// Until is set once the key no longer signs. The key stays published until then, when its last token has expired.
	Until time.Time `json:"until,omitzero"`
	// LongestTTL is the longest lifetime that its tokens can have, whatever the setting is later.
	LongestTTL time.Duration `json:"longestTtl"`
}

var signingKeyLayout = seal.Layout[signingKey]{Name: "signing_keys", Label: "signing key", DerivedTopic: "signing keys"}

func (k *signingKey) published() bool { return k.Until.IsZero() || time.Now().Before(k.Until) }

func (s *Service) loadKeys(ctx context.Context, q store.Querier) ([]*signingKey, error) {
	return s.signingKeys.Where(ctx, q, `ORDER BY id`)
}

func (s *Service) keys(ctx context.Context) ([]*signingKey, error) {
	return s.signing.Get("", func() ([]*signingKey, error) { return s.loadKeys(ctx, s.DB) })
}

func (s *Service) fit(k *signingKey) bool {
	return k.Until.IsZero() && time.Since(k.CreatedAt) < KeyLifetime && k.LongestTTL >= s.TokenTTL
}

// signer returns the current key. Rotation needs no timer, because a key that is too old is replaced before it would sign or be
// published.
func (s *Service) signer(ctx context.Context) (*signingKey, error) {
	for {
		all, err := s.keys(ctx)
		if err != nil {
			return nil, err
		}
		if i := slices.IndexFunc(all, s.fit); i >= 0 {
			return all[i], nil
		}
		if err := s.rotate(ctx, identity.System, false); err != nil {
			return nil, err
		}
	}
}

// Rotate replaces the signing key. Tokens that the old keys signed stay valid, unless revoke is set.
func (s *Service) Rotate(ctx context.Context, actor identity.Actor, revoke bool) error {
	if err := actor.RequireOperator(); err != nil {
		return err
	}
	return s.rotate(ctx, actor, revoke)
}

func (s *Service) rotate(ctx context.Context, actor identity.Actor, revoke bool) error {
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	return s.Log.Change(ctx, actor, "signing-key.rotate", func(tx *audit.Tx, e *audit.Entry) error {
		all, err := s.loadKeys(tx.Context(), tx)
		if err != nil || actor == identity.System && slices.ContainsFunc(all, s.fit) { // Another request has already replaced the key.
			return err
		}
		if revoke {
			tx.Stops()
		}
		if _, err := s.signingKeys.DeleteWhere(tx.Tx, ``); err != nil {
			return err
		}
		for _, k := range all {
			if k.Until.IsZero() {
				k.Until = tx.Now.Add(k.LongestTTL + time.Minute)
			}
		}
		fresh := &signingKey{JWK: jose.JSONWebKey{Key: private, KeyID: rand.Text(), Algorithm: string(jose.ES256), Use: "sig"}, CreatedAt: tx.Now, LongestTTL: s.TokenTTL}
		e.Detail = map[string]any{"kid": fresh.JWK.KeyID, "oldKeysRevoked": revoke}
		for _, k := range append(slices.DeleteFunc(all, func(k *signingKey) bool { return revoke || !k.published() }), fresh) {
			if err := s.signingKeys.Append(tx.Tx, k.JWK.KeyID, k); err != nil {
				return err
			}
		}
		return nil
	})
}

// PublicKeys returns the keys with which anyone can verify a token.
func (s *Service) PublicKeys(ctx context.Context) (set jose.JSONWebKeySet, err error) {
	if _, err := s.signer(ctx); err != nil {
		return set, err
	}
	all, err := s.keys(ctx)
	for _, k := range all {
		if k.published() {
			set.Keys = append(set.Keys, k.JWK.Public())
		}
	}
	return set, err
}
