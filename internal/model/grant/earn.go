package grant

import (
	"context"
	"slices"
	"time"

	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// This file serves the packages that are other ways to earn a grant. Its methods check no permission: those packages do.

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

// Load returns anyone's grant as it is stored, for the caller to change and Save in the same transaction.
func (s *Service) Load(tx *audit.Tx, id string) (*Grant, error) { return s.load(tx.Context(), tx, id) }

// Shared returns anyone's grant from the cache. Other callers get the same value, so it must not be changed.
func (s *Service) Shared(ctx context.Context, id string) (*Grant, error) { return s.cached(ctx, id) }

// StatusAt returns a grant's status at a given time, which is Expired once the grant's time is over.
func (s *Service) StatusAt(g *Grant, now time.Time) string { return s.status(g, now) }

// Unanswered returns the requests that are still stored as pending although their time ran out between from and until.
func (s *Service) Unanswered(ctx context.Context, from, until time.Time) ([]*Grant, error) {
	ended, err := s.query(ctx, s.db, `WHERE ends_at > $1 AND ends_at <= $2 AND NOT EXISTS (SELECT 1 FROM tokens WHERE grant_id = grants.id)`,
		from.UnixMilli(), until.UnixMilli())
	if err != nil {
		return nil, err
	}
	return slices.DeleteFunc(ended, func(g *Grant) bool { return g.Status != Pending }), nil
}

// Edit loads anyone's grant, lets edit change it, and saves it. The status that edit sees is Expired if the grant's time is over.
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

// Peek returns anyone's grant with its usage. It only reads, so it is safe to offer to callers who poll.
func (s *Service) Peek(ctx context.Context, id string) (View, error) {
	g, err := s.load(ctx, s.db, id)
	if err != nil {
		return View{}, err
	}
	if g.Status != Pending {
		_ = s.log.CatchUp() // Finished calls should be counted, but a full disk must not hide the grant.
	}
	return s.view(ctx, g)
}

// AddToken records a token of another form, such as a JWT, under a grant, so that Check accepts the token's id.
func (s *Service) AddToken(tx *audit.Tx, grantID, id string, expiresAt time.Time) error {
	return s.saveToken(tx, id, token{grantID: grantID, ExpiresAt: expiresAt})
}

// RevokeAll ends all of an owner's grants and requests.
func (s *Service) RevokeAll(tx *audit.Tx, owner string) error {
	grants, err := s.query(tx.Context(), tx, `WHERE owner = $1`, owner)
	if err != nil {
		return err
	}
	for _, g := range grants {
		// A run's grant may seem to have lapsed while the run is still attached to it, on this node or on another.
		live := g.Status == Approved && (g.Kind == KindRun || tx.Now.Before(g.ExpiresAt))
		if !live && g.Status != Pending {
			continue
		}
		g.Status, g.RevokedAt = Revoked, tx.Now.Truncate(time.Millisecond)
		if err := s.saveRevoked(tx, g); err != nil {
			return err
		}
	}
	return nil
}

// saveRevoked stores a grant that has just been revoked, and ends whatever depends on it.
func (s *Service) saveRevoked(tx *audit.Tx, g *Grant) error {
	if err := s.Save(tx, g); err != nil {
		return err
	}
	if s.OnRevoke == nil {
		return nil
	}
	return s.OnRevoke(tx, g)
}

// Sweep deletes the requests that ended over a day ago and never led to a token. The audit log keeps their story.
func (s *Service) Sweep(ctx context.Context) error {
	return s.log.Separately(ctx, func(tx *audit.Tx) error {
		return tx.Exec(`DELETE FROM grants WHERE ends_at < $1 AND ends_at > $2 AND NOT EXISTS (SELECT 1 FROM tokens WHERE grant_id = grants.id)`,
			tx.Now.AddDate(0, 0, -1).UnixMilli(), tx.Now.AddDate(0, 0, -8).UnixMilli())
	})
}
