package signin

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"log/slog"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/rate"
	"github.com/keyvalet/keyvalet/internal/earn/signin/device"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// record is one sign-in. It has the same id as its grant.
type record struct {
	ID, App, Origin, Provider string
	Pasted                    bool
	// User is the id that the app sees. Account is the same under every app, and never leaves the broker.
	User, Account string
	// Box contains the secret, encrypted under the key in the user's JWT.
	Box       []byte
	ExpiresAt time.Time
}

// secret is a pasted key, or a vendor's tokens.
type secret struct {
	Key     string          `json:"key,omitempty"`
	Account *device.Account `json:"account,omitempty"`
	// TrustUntil keeps a caller who provokes 401s from causing one refresh after another.
	TrustUntil time.Time `json:"trustUntil,omitzero"`
}

func (v secret) accountID() string {
	if v.Account != nil {
		return v.Account.ID
	}
	sum := sha256.Sum256([]byte(v.Key))
	return "key:" + hex.EncodeToString(sum[:])
}

// ownerOf returns the owner of the grants behind an app's sign-ins. That is the app itself, so no person can use or change them.
func ownerOf(appID string) string { return cmp.Or(appID, "signin") }

// Session is a sign-in that one request has opened.
type Session struct {
	UserID, Provider, Upstream string
	ExpiresAt                  time.Time
	Pass                       grant.Pass

	app     *App
	address string
	record  *record
	key     []byte
	secret  secret
}

// Authenticate opens the sign-in of a request that is not a call, such as whoami. A bad JWT is counted.
// Every refusal is token_invalid, and its message is for the log only.
func (s *Service) Authenticate(ctx context.Context, c Caller) (*Session, error) {
	session, err := s.authenticate(ctx, c, false)
	if fault.Is(err, fault.TokenInvalid) {
		s.Broker.CountBadToken()
	}
	return session, err
}

// AuthenticateCall opens the sign-in of a call. The door passes a refusal to the gate, which records or counts it.
func (s *Service) AuthenticateCall(ctx context.Context, c Caller) (*Session, error) {
	return s.authenticate(ctx, c, true)
}

func (s *Service) authenticate(ctx context.Context, c Caller, forCalls bool) (*Session, error) {
	session, err := s.open(ctx, c, forCalls)
	if err == nil && s.UserRate > 0 {
		// A refused call counts against no other rate but is still recorded, so this limit keeps one user from flooding the log.
		err = s.windows.Take(rate.Limit{Key: "requests by " + session.UserID, Of: "the limit for one user's requests", PerMinute: max(10*s.UserRate, 600)})
	}
	return session, err
}

func (s *Service) open(ctx context.Context, c Caller, forCalls bool) (*Session, error) {
	if c.Secret != "" && c.PublishableKey != "" && s.ManyApps {
		return nil, ErrConflictingKeys
	}
	claimed, err := s.verify(ctx, c.JWT) // The JWT is checked first, because that costs no look-up.
	if err != nil {
		return nil, err
	}
	t, err := s.resolve(ctx, c, forCalls)
	if err != nil {
		return nil, err
	}
	session := &Session{address: c.Address}
	if session.app, err = s.appOf(ctx, t, claimed.App); err != nil {
		return nil, err
	}
	r, err := s.records.Cached(ctx, claimed.Record)
	switch {
	case err != nil:
		return nil, err
	case r == nil:
		return nil, s.refuseGone(ctx, claimed.Record)
	case r.App != claimed.App || r.Provider != claimed.Provider:
		return nil, unauthorized("the JWT's app or provider is not the record's")
	}
	session.record, session.UserID, session.Provider, session.ExpiresAt = r, r.User, r.Provider, r.ExpiresAt
	session.Upstream = providerOf(r.Provider, r.Pasted).Upstream
	session.key, _ = base64.RawURLEncoding.DecodeString(claimed.Key) // A malformed key fails below, like any other wrong key.
	if session.secret, err = r.unlock(session.key); err != nil {
		return nil, err
	}
	session.Pass, err = s.grants.Check(ctx, r.ID)
	return session, err
}

// refuseGone refuses a sign-in whose record is gone. Its grant outlives the record, and the attempt can be recorded under that grant.
func (s *Service) refuseGone(ctx context.Context, id string) error {
	refusal := unauthorized("the sign-in was revoked, or never was")
	_, err := s.grants.Check(ctx, id)
	if ended, ok := errors.AsType[*grant.Ended](err); ok {
		ended.Shown = refusal
		return ended
	}
	return refusal
}

// SignOut ends a sign-in, and tells its vendor.
func (s *Service) SignOut(ctx context.Context, session *Session) error {
	if err := s.end(ctx, session.record); err != nil {
		return err
	}
	if vendor := s.Vendors[session.Provider]; vendor != nil && session.secret.Account != nil {
		if err := vendor.Revoke(context.WithoutCancel(ctx), *session.secret.Account); err != nil {
			slog.Warn("tell a provider of a sign-out", "provider", session.Provider, "cause", err)
		}
	}
	return nil
}

func (s *Service) end(ctx context.Context, r *record) error {
	return s.grants.Edit(ctx, identity.Actor{ID: ownerOf(r.App)}, "signin.revoke", r.ID, func(tx *audit.Tx, _ *audit.Entry, g *grant.Grant) error {
		g.Status, g.RevokedAt = grant.Revoked, tx.Now.Truncate(time.Millisecond)
		return s.records.Delete(tx.Tx, r.ID)
	})
}

// finalRefusal reports whether a vendor has refused for good, as against being out of reach.
func finalRefusal(err error) bool {
	_, final := errors.AsType[device.Refusal](err)
	return final
}
