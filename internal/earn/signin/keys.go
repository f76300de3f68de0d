package signin

import (
	"cmp"
	"context"
	"crypto/hmac"
	"encoding/base64"
	"slices"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// KeyKind says where an app's key may be kept.
type KeyKind string

// A secret stays on the app's server. A publishable key is in its pages, and counts only with one of its origins.
const (
	SecretKey      KeyKind = "secret"
	PublishableKey KeyKind = "publishable"
)

// A key has 32 bytes: keyRandomSize random ones, followed by their MAC.
const (
	keyRandomSize = 20
	maxKeysOfKind = 3
)

var keyPrefixes = map[KeyKind]string{SecretKey: "authai_v1_", PublishableKey: "authai_pk_"}

func (k KeyKind) check() error {
	if keyPrefixes[k] == "" {
		return fault.Invalid("the type is not known").Try("use secret or publishable")
	}
	return nil
}

// Key describes one of an app's keys. Its id is a keyed hash, and Hint its last characters.
type Key struct {
	ID        string    `json:"id"`
	Kind      KeyKind   `json:"type"`
	Hint      string    `json:"hint"`
	CreatedAt time.Time `json:"createdAt"`
}

func (s *Service) keyFrom(kind KeyKind, random []byte) (text, id string) {
	tag, id := s.hasher.Tag(random, []byte(kind))
	return keyPrefixes[kind] + base64.RawURLEncoding.EncodeToString(slices.Concat(random, tag)), id
}

func (s *Service) keyID(kind KeyKind, text string) (id string, genuine bool) {
	raw, err := base64.RawURLEncoding.DecodeString(strings.TrimPrefix(text, keyPrefixes[kind]))
	if err != nil || len(raw) != keySize {
		return "", false
	}
	want, id := s.keyFrom(kind, raw[:keyRandomSize])
	return id, hmac.Equal([]byte(want), []byte(text))
}

func (s *Service) addKey(a *App, kind KeyKind) string {
	text, id := s.keyFrom(kind, randomKey()[:keyRandomSize])
	a.Keys = append(a.Keys, Key{id, kind, text[len(text)-4:], time.Now().UTC().Truncate(time.Millisecond)})
	return text
}

// CreateKey adds a key beside the old ones, so that an app can change over before it revokes those.
// If kind is empty, the key is of the app's own type.
func (s *Service) CreateKey(ctx context.Context, actor identity.Actor, id string, kind KeyKind) (out NewApp, err error) {
	out.App, err = s.editApp(ctx, actor, "app.key.create", id, func(_ *audit.Tx, a *App, detail map[string]any) error {
		kind = cmp.Or(kind, a.Type)
		if err := kind.check(); err != nil {
			return err
		}
		switch others := slices.DeleteFunc(slices.Clone(a.Keys), func(k Key) bool { return k.Kind != kind }); {
		case len(others) >= maxKeysOfKind:
			return fault.New(fault.Conflict, "an app may have %d %s keys", maxKeysOfKind, kind).Try("revoke one first")
		case kind == SecretKey:
			out.Secret = s.addKey(a, kind)
		default:
			out.PublishableKey = s.addKey(a, kind)
		}
		detail["keyId"], detail["type"] = a.Keys[len(a.Keys)-1].ID, kind
		return nil
	})
	return out, err
}

// RevokeKey ends a key at once. The app's sign-ins stay.
func (s *Service) RevokeKey(ctx context.Context, actor identity.Actor, id, keyID string) (*App, error) {
	return s.editApp(ctx, actor, "app.key.revoke", id, func(tx *audit.Tx, a *App, detail map[string]any) error {
		tx.Stops()
		i := slices.IndexFunc(a.Keys, func(k Key) bool { return k.ID == keyID })
		if i < 0 {
			return fault.New(fault.NotFound, "the app has no such key").Try("see them with: keyvalet app show %s", a.ID)
		}
		a.Keys, detail["keyId"] = slices.Delete(a.Keys, i, i+1), keyID
		return nil
	})
}
