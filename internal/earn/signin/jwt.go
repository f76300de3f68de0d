package signin

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/base64"
	"slices"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// MaxLifetime is the longest that a sign-in may be set to last.
const MaxLifetime = 366 * 24 * time.Hour

const (
	secretsID   = "sign-in JWT secrets"
	maxJWTBytes = 1 << 10
)

type claims struct {
	Version  int    `json:"v"`
	Record   string `json:"rid"`
	Key      string `json:"k"`
	Provider string `json:"prov"`
	App      string `json:"app,omitempty"`
	IssuedAt int64  `json:"iat"`
	Expiry   int64  `json:"exp"`
}

// jwtSecret is one HS256 key. The first in the list signs, and each other verifies until its last JWT has expired.
type jwtSecret struct {
	Key   []byte    `json:"key"`
	Until time.Time `json:"until,omitzero"`
}

func randomKey() []byte {
	key := make([]byte, keySize)
	rand.Read(key)
	return key
}

// adoptSecret runs at start-up. It makes the first JWT secret or, if the settings name a new one, rotates to that.
func (s *Service) adoptSecret(ctx context.Context) error {
	all, err := s.secrets.Cached(ctx, secretsID)
	if err != nil || all != nil && (s.JWTSecret == nil || bytes.Equal((*all)[0].Key, s.JWTSecret)) {
		return err
	}
	return s.rotate(ctx, identity.System, s.JWTSecret)
}

// Rotate replaces the JWT secret. Nobody is signed out.
func (s *Service) Rotate(ctx context.Context, actor identity.Actor) error {
	if err := actor.RequireOperator(); err != nil {
		return err
	}
	if s.JWTSecret != nil {
		return fault.Invalid("the JWT secret comes from AUTH_AI_JWT_SECRET").Try("change it there and restart; JWTs under the old one keep working")
	}
	return s.rotate(ctx, actor, nil)
}

func (s *Service) rotate(ctx context.Context, actor identity.Actor, next []byte) error {
	return s.log.Change(ctx, actor, "signin.rotate", func(tx *audit.Tx, _ *audit.Entry) error {
		old, err := s.secrets.Get(ctx, tx, secretsID)
		if err != nil {
			return err
		}
		if old != nil && actor == identity.System && (next == nil || bytes.Equal((*old)[0].Key, next)) { // Another node that started at the same time has done it.
			return nil
		}
		all := []jwtSecret{{Key: next}}
		if next == nil {
			all[0].Key = randomKey()
		}
		if old != nil {
			var last int64
			if last, err = lastExpiry(tx); err != nil {
				return err
			}
			(*old)[0].Until = time.UnixMilli(max(last, tx.Now.Add(s.Lifetime).UnixMilli())).Add(time.Minute)
			all = append(all, slices.DeleteFunc(*old, func(k jwtSecret) bool { return tx.Now.After(k.Until) })...)
		}
		return s.secrets.Put(tx.Tx, secretsID, &all)
	})
}

func (s *Service) sign(ctx context.Context, r *record, key []byte) (string, error) {
	all, err := s.secrets.Cached(ctx, secretsID)
	if err != nil {
		return "", err
	}
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.HS256, Key: (*all)[0].Key}, nil)
	if err != nil {
		return "", err
	}
	return jwt.Signed(signer).Claims(claims{2, r.ID, base64.RawURLEncoding.EncodeToString(key), r.Provider, r.App, time.Now().Unix(), r.ExpiresAt.Unix()}).Serialize()
}

func (s *Service) verify(ctx context.Context, text string) (c claims, _ error) {
	all, err := s.secrets.Cached(ctx, secretsID)
	if err != nil {
		return c, err
	}
	token, err := jwt.ParseSigned(text[:min(len(text), maxJWTBytes)], []jose.SignatureAlgorithm{jose.HS256})
	if err != nil {
		return c, unauthorized("the JWT is missing or malformed")
	}
	now := time.Now()
	switch {
	case !slices.ContainsFunc(*all, func(k jwtSecret) bool {
		return (k.Until.IsZero() || now.Before(k.Until)) && token.Claims(k.Key, &c) == nil
	}):
		return c, unauthorized("the JWT's signature is wrong")
	case c.Version != 2:
		return c, unauthorized("the JWT has another version")
	case now.Unix() >= c.Expiry:
		return c, unauthorized("the JWT has expired")
	}
	return c, nil
}

func lastExpiry(tx *audit.Tx) (int64, error) {
	return store.One[int64](tx.Context(), tx, `SELECT COALESCE(MAX(ends_at), 0) FROM sign_ins`)
}
