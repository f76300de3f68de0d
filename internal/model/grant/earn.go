package grant

import (
	"context"
	"time"

	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// This file serves the packages that are other ways to earn a grant. Each checks its own caller's permission.

// App is a third party's request for a grant. All of it but Origin and Address is the app's own claim.
type App struct {
	RequestID string `json:"requestId"`
	Name      string `json:"name"`
	URL       string `json:"url"`
	Reason    string `json:"reason"`
	// Origin is the web page from which a browser asked, and Address where the request came from.
	Origin  string `json:"origin,omitempty"`
	Address string `json:"address,omitempty"`
	// Scope is what was asked for, and after approval what was given.
	Scope      AppScope  `json:"scope"`
	Binding    Binding   `json:"binding,omitzero"`
	ApprovedAt time.Time `json:"approvedAt,omitzero"`
}

// AppScope is a scope in an app's terms.
type AppScope struct {
	Provider       string   `json:"provider"`
	Models         []string `json:"models"`
	Capabilities   []string `json:"capabilities"`
	MaxBudgetCents *int64   `json:"maxBudgetCents,omitempty"`
	MaxRequests    *int64   `json:"maxRequests,omitempty"`
	RateLimit      *int64   `json:"rateLimit,omitempty"`
}

// Binding names the keys that a token's holder must prove to have: for DPoP (RFC 9449), and as a client certificate (RFC 8705).
type Binding struct {
	Key         string `json:"jkt,omitempty"`
	Certificate string `json:"x5t#S256,omitempty"`
}

// Add stores a new grant.
func (s *Service) Add(ctx context.Context, actor identity.Actor, event string, g *Grant) error {
	return s.log.Change(ctx, actor, event, func(tx *audit.Tx, e *audit.Entry) error {
		e.GrantID, e.Detail = g.ID, map[string]any{"kind": g.Kind}
		if e.Context = g.Context; g.App != nil { // anyone can ask, so little of their text goes on record
			e.Detail["origin"], e.Detail["address"] = Redact(g.App.Origin), g.App.Address
		}
		return s.saveNew(tx, g)
	})
}

// Edit changes anyone's grant by edit, which sees its status as of now.
func (s *Service) Edit(ctx context.Context, actor identity.Actor, event, id string, edit func(*audit.Tx, *audit.Entry, *Grant) error) error {
	return s.log.Change(ctx, actor, event, func(tx *audit.Tx, e *audit.Entry) error {
		g, err := s.load(tx.Context(), tx, id)
		if err != nil {
			return err
		}
		e.GrantID, g.Status = g.ID, s.status(g, tx.Now)
		if err := edit(tx, e, g); err != nil {
			return err
		}
		if err := g.Limits.Validate(); err != nil {
			return err
		}
		if g.Status == Approved && g.Kind != KindSignIn {
			if err := s.MayOwn(tx, g.Owner); err != nil {
				return err
			}
		}
		return s.Save(tx, g)
	})
}

// Peek returns anyone's grant.
func (s *Service) Peek(ctx context.Context, id string) (View, error) {
	g, err := s.load(ctx, s.db, id)
	if err != nil {
		return View{}, err
	}
	_ = s.log.Flush() // as in Get
	return s.view(ctx, g)
}

// AddToken hangs a token of another form from a grant. Check then knows its id.
func (s *Service) AddToken(tx *audit.Tx, grantID, id string, expiresAt time.Time) error {
	return s.saveToken(tx, id, token{grantID: grantID, ExpiresAt: expiresAt})
}

// RevokeAll ends all of an owner's grants. A run's may seem to have lapsed and still be attached.
func (s *Service) RevokeAll(tx *audit.Tx, owner string) error {
	grants, err := s.query(tx.Context(), tx, `WHERE owner = $1`, owner)
	for _, g := range grants {
		if live := g.Status == Approved && (g.Kind == KindRun || tx.Now.Before(g.ExpiresAt)); err == nil && (live || g.Status == Pending) {
			g.Status, g.RevokedAt = Revoked, tx.Now.Truncate(time.Millisecond)
			err = s.Save(tx, g)
		}
	}
	return err
}

// Sweep deletes the requests that ended over a day ago and never led to a token. The audit log keeps their story.
func (s *Service) Sweep() {
	s.log.Later(func(tx *audit.Tx) error {
		return tx.Exec(`DELETE FROM grants WHERE ends_at < $1 AND ends_at > $2 AND NOT EXISTS (SELECT 1 FROM tokens WHERE grant_id = grants.id)`,
			tx.Now.AddDate(0, 0, -1).UnixMilli(), tx.Now.AddDate(0, 0, -8).UnixMilli())
	})
}
