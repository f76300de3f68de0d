package people

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"encoding/hex"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// Kind says what a key is for. A key of one kind is never accepted as a key of another.
type Kind string

// The kinds.
const (
	Token      Kind = "token"
	Session    Kind = "session"
	Link       Kind = "link"
	Invitation Kind = "invitation"
)

// KeyPrefix begins every key. Random text and its tag follow.
const KeyPrefix = "avu_"

var lifetimes = map[Kind]time.Duration{Token: 366 * 24 * time.Hour, Session: 12 * time.Hour, Link: 2 * time.Minute, Invitation: 7 * 24 * time.Hour}

// Key describes a key. Only a keyed hash of its text is stored.
type Key struct {
	ID        string    `json:"id"`
	Kind      Kind      `json:"kind"`
	UserID    string    `json:"userId"`
	CreatedAt time.Time `json:"createdAt"`
	ExpiresAt time.Time `json:"expiresAt"`
	// Unclaimed marks an admin's invitation, which works only while nobody else has the account.
	Unclaimed bool `json:"unclaimed,omitempty"`
	// InvitedBy is the admin who made such an invitation.
	InvitedBy string `json:"invitedBy,omitempty"`
	// Recovers marks the operator's invitation, which shuts out whoever had a passkey before.
	Recovers bool `json:"recovers,omitempty"`
}

var keyLayout = seal.Layout[Key]{
	Name: "user_keys", Label: "user key", Bound: []string{"user_id"}, Indexed: []string{"ends_at"},
	Identity: func(k *Key) []string { return []string{k.ID, k.UserID} },
	Index:    func(k *Key) []any { return []any{k.ExpiresAt.UnixMilli()} },
}

// NewKey is a key with its text, which is shown this once.
type NewKey struct {
	Key
	Text string `json:"token"`
}

func (s *Service) keyFrom(kind Kind, random string) (text, id string) {
	tag, id := s.hasher.Tag([]byte(random + string(kind)))
	return KeyPrefix + random + hex.EncodeToString(tag), id
}

func (s *Service) issue(tx *audit.Tx, e *audit.Entry, k Key) (NewKey, error) {
	if err := s.Enabled(tx, k.UserID); fault.Is(err, fault.TokenInvalid) {
		return NewKey{}, fault.Policy("this person is disabled").Try("an admin enables them with: keyvalet user update")
	} else if err != nil {
		return NewKey{}, err
	}
	text, id := s.keyFrom(k.Kind, strings.ToLower(rand.Text()))
	k.ID, k.CreatedAt = id, tx.Now.Truncate(time.Millisecond)
	k.ExpiresAt = k.CreatedAt.Add(lifetimes[k.Kind])
	e.Detail = map[string]any{"userId": k.UserID, "keyId": id}
	return NewKey{k, text}, s.userKeys.Insert(tx.Tx, &k)
}

// liveKeys returns the unexpired keys of one kind whose column has the given value.
func (s *Service) liveKeys(ctx context.Context, q store.Querier, kind Kind, column, value string) ([]Key, error) {
	now := s.log.Now()
	stored, err := s.userKeys.Where(ctx, q, `WHERE `+column+` = $1 ORDER BY ends_at`, value)
	live := []Key{}
	for _, k := range stored {
		if k.Kind == kind && now.Before(k.ExpiresAt) {
			live = append(live, *k)
		}
	}
	return live, err
}

func (s *Service) find(ctx context.Context, q store.Querier, kind Kind, text string) (Key, identity.Actor, error) {
	if rest, ok := strings.CutPrefix(text, KeyPrefix); ok && len(rest) > 2*seal.TagSize {
		if want, id := s.keyFrom(kind, rest[:len(rest)-2*seal.TagSize]); hmac.Equal([]byte(want), []byte(text)) {
			found, err := s.liveKeys(ctx, q, kind, "id", id)
			if err != nil {
				return Key{}, identity.Actor{}, err
			}
			if len(found) == 1 {
				actor, err := s.actor(ctx, q, found[0].UserID)
				actor.Console = kind != Token
				return found[0], actor, err
			}
		}
	}
	return Key{}, identity.Actor{}, fault.New(fault.TokenInvalid, "the %s is wrong, used, expired or revoked", kind).Try("get a new one")
}

// Authenticate returns the person to whom a key belongs. It does not use the key up.
func (s *Service) Authenticate(ctx context.Context, kind Kind, text string) (identity.Actor, error) {
	_, actor, err := s.find(ctx, s.db, kind, text)
	return actor, err
}

// spend uses a key up. If the function then is not nil, it runs in the same transaction.
func (s *Service) spend(ctx context.Context, event string, kind Kind, text string, then func(*audit.Tx, Key) error) (identity.Actor, error) {
	actor, err := s.Authenticate(ctx, kind, text)
	if err != nil {
		return actor, err
	}
	return actor, s.log.Change(ctx, actor, event, func(tx *audit.Tx, _ *audit.Entry) error {
		k, _, err := s.find(tx.Context(), tx, kind, text)
		if err == nil && then != nil {
			err = then(tx, k)
		}
		if err != nil {
			return err
		}
		return s.userKeys.Delete(tx.Tx, k.ID)
	})
}

// Redeem returns the person to whom a key belongs, and uses the key up.
func (s *Service) Redeem(ctx context.Context, kind Kind, text string) (identity.Actor, error) {
	return s.spend(ctx, string(kind)+".redeem", kind, text, nil)
}

func (s *Service) issueOwn(ctx context.Context, actor identity.Actor, event string, kind Kind) (text string, err error) {
	err = s.log.Change(ctx, actor, event, func(tx *audit.Tx, e *audit.Entry) error {
		k, err := s.issue(tx, e, Key{Kind: kind, UserID: actor.ID})
		text = k.Text
		return err
	})
	return text, err
}

// NewLink returns the secret of a link that logs the actor in to the console, once.
func (s *Service) NewLink(ctx context.Context, actor identity.Actor) (string, error) {
	return s.issueOwn(ctx, actor, "link.create", Link)
}

// BeginSession returns the cookie of a console log-in, for someone who has just proved who they are.
func (s *Service) BeginSession(ctx context.Context, userID string) (string, error) {
	return s.issueOwn(ctx, identity.Actor{ID: userID}, "login", Session)
}

// EndSession logs out.
func (s *Service) EndSession(ctx context.Context, cookie string) error {
	_, err := s.spend(ctx, "logout", Session, cookie, func(tx *audit.Tx, _ Key) error {
		tx.Stops()
		return nil
	})
	return err
}

// Pair returns the secret that must come with a session's cookie to change anything. The cookie alone is not enough,
// because browsers send it to the host's other ports too.
func (s *Service) Pair(cookie string) string {
	return hex.EncodeToString(s.hasher.Sum([]byte("pair " + cookie)))
}

// NewToken makes a personal token. Only the operator token makes one for someone else.
func (s *Service) NewToken(ctx context.Context, actor identity.Actor, ref string) (k NewKey, err error) {
	err = s.log.Change(ctx, actor, "user.token", func(tx *audit.Tx, e *audit.Entry) error {
		a, err := s.visible(ctx, tx, actor, ref)
		if err != nil {
			return err
		}
		if a.ID != actor.ID && (!actor.IsOperator() || actor.Console) {
			return fault.Policy("only the operator token makes a personal token for someone else").Try("invite them instead, and they make their own")
		}
		a.Claimed = true
		if k, err = s.issue(tx, e, Key{Kind: Token, UserID: a.ID}); err != nil {
			return err
		}
		return s.save(tx, a)
	})
	return k, err
}

// Invite returns the secret of a link that adds a passkey to an account.
// Once the account is claimed, only its owner or the operator token can make one.
func (s *Service) Invite(ctx context.Context, actor identity.Actor, ref string) (k NewKey, err error) {
	err = s.log.Change(ctx, actor, "user.invite", func(tx *audit.Tx, e *audit.Entry) error {
		a, err := s.visible(ctx, tx, actor, ref)
		if err != nil {
			return err
		}
		outsider := a.ID != actor.ID && (!actor.IsOperator() || actor.Console)
		if outsider && a.Claimed {
			return errClaimed
		}
		invitation := Key{Kind: Invitation, UserID: a.ID, Unclaimed: outsider, Recovers: !outsider && a.ID != actor.ID}
		if outsider {
			invitation.InvitedBy = actor.ID
		}
		k, err = s.issue(tx, e, invitation)
		return err
	})
	return k, err
}

var errClaimed = fault.Policy("the account is in use, so an admin's invitation could take it over").Try("the person invites themselves, or the operator runs: keyvalet user invite")

// Tokens lists a person's live personal tokens.
func (s *Service) Tokens(ctx context.Context, actor identity.Actor, ref string) ([]Key, error) {
	a, err := s.visible(ctx, s.db, actor, ref)
	if err != nil {
		return nil, err
	}
	return s.liveKeys(ctx, s.db, Token, "user_id", a.ID)
}

// RevokeToken ends one personal token.
func (s *Service) RevokeToken(ctx context.Context, actor identity.Actor, ref, tokenID string) error {
	return s.log.Change(ctx, actor, "user.token.revoke", func(tx *audit.Tx, e *audit.Entry) error {
		a, err := s.visible(ctx, tx, actor, ref)
		if err != nil {
			return err
		}
		tx.Stops()
		found := 0
		if _, err = hex.DecodeString(tokenID); err == nil {
			if found, err = s.userKeys.DeleteWhere(tx.Tx, `WHERE id = $1 AND user_id = $2`, tokenID, a.ID); err != nil {
				return err
			}
		}
		e.Detail = map[string]any{"userId": a.ID, "keyId": tokenID}
		if found == 0 {
			return fault.New(fault.NotFound, "there is no such token").Try("see them with: keyvalet user tokens")
		}
		return nil
	})
}

// Sweep deletes the keys that have expired.
func (s *Service) Sweep(ctx context.Context) error {
	return s.log.Separately(ctx, func(tx *audit.Tx) error {
		_, err := s.userKeys.DeleteWhere(tx.Tx, `WHERE ends_at < $1`, tx.Now.UnixMilli())
		return err
	})
}

// lapseExpired keeps the keys that had expired from coming back when the clock is set back.
func (s *Service) lapseExpired(tx *audit.Tx, step audit.ClockSetBack) error {
	return s.userKeys.Rewrite(tx.Tx, func(k *Key) bool { return step.Lapse(&k.ExpiresAt) }, `WHERE ends_at > $1`, step.To.UnixMilli())
}

// AtConsole reports whether anyone is logged in to the console, or about to be.
func (s *Service) AtConsole(ctx context.Context) (bool, error) {
	now := time.Now()
	n, err := store.One[int](ctx, s.db, `SELECT COUNT(*) FROM user_keys WHERE ends_at > $1 AND ends_at <= $2`, now.UnixMilli(), now.Add(lifetimes[Session]).UnixMilli())
	return n > 0, err
}
