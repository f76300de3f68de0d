package signin

import (
	"cmp"
	"context"
	"crypto/hmac"
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/textfile"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// maxMine bounds a user's listing.
const maxMine = 100

// Mine is a sign-in as its user sees it.
type Mine struct {
	grant.View
	ManageKey, AppName, Origin string
	Provider                   Provider
}

func (s *Service) manageKey(id string) string { return id + "." + s.digest("manage", id) }

var errNotMine = fault.New(fault.NotFound, "there is no such sign-in").Try("it has been revoked, or has expired")

func (s *Service) managed(ctx context.Context, manageKey string) (*record, error) {
	id, _, _ := strings.Cut(manageKey, ".")
	if !hmac.Equal([]byte(manageKey), []byte(s.manageKey(id))) {
		return nil, errNotMine
	}
	r, err := s.records.Cached(ctx, id)
	if err == nil && r == nil {
		err = errNotMine
	}
	return r, err
}

// Mine lists the live sign-ins that a user's manage keys name, and all that were made with their API key, if they give it.
func (s *Service) Mine(ctx context.Context, manageKeys []string, apiKey, address string) (all []Mine, err error) {
	var records []*record
	if apiKey = textfile.Value(apiKey); apiKey != "" {
		if err := s.guess(ctx, address, func() (_ bool, err error) {
			records, err = s.madeWith(ctx, apiKey)
			return len(records) > 0, err
		}); err != nil {
			return nil, err
		}
	}
	for _, key := range manageKeys[max(len(manageKeys)-maxMine, 0):] {
		if r, err := s.managed(ctx, key); err == nil && !slices.ContainsFunc(records, func(other *record) bool { return other.ID == r.ID }) {
			records = append(records, r)
		} else if err != nil && !fault.Is(err, fault.NotFound) {
			return nil, err
		}
	}
	for _, r := range records {
		v, err := s.grants.Peek(ctx, r.ID)
		app, appErr := s.app(ctx, r.App)
		if err = cmp.Or(err, appErr); err != nil {
			return nil, err
		}
		if v.Status == grant.Approved {
			origin := cmp.Or(r.Origin, app.mainOrigin())
			all = append(all, Mine{v, s.manageKey(r.ID), cmp.Or(app.Name, origin, "An app"), origin, providerOf(r.Provider, r.Pasted)})
		}
	}
	slices.SortFunc(all, func(a, b Mine) int { return b.CreatedAt.Compare(a.CreatedAt) })
	return all, nil
}

func (s *Service) madeWith(ctx context.Context, apiKey string) (all []*record, _ error) {
	for _, p := range withKey {
		account := s.digest("account", p.ID, secret{Key: apiKey}.accountID())
		found, err := s.records.Where(ctx, s.DB, `WHERE account = $1 ORDER BY ends_at DESC LIMIT $2`, account, maxMine)
		if err != nil {
			return nil, err
		}
		all = append(all, slices.DeleteFunc(found, func(r *record) bool { return r.Account != account })...)
	}
	return all, nil
}

// SetBudget changes a sign-in's budget for its user.
func (s *Service) SetBudget(ctx context.Context, manageKey string, b Budget) error {
	r, err := s.managed(ctx, manageKey)
	if err != nil {
		return err
	}
	return s.setBudget(ctx, r, b, true)
}

// LowerBudget changes a sign-in's budget for the app, which has the JWT. It refuses to raise it.
func (s *Service) LowerBudget(ctx context.Context, session *Session, b Budget) error {
	return s.setBudget(ctx, session.record, b, false)
}

func (s *Service) setBudget(ctx context.Context, r *record, b Budget, mayRaise bool) error {
	p := providerOf(r.Provider, r.Pasted)
	if p.Subscription && b.DailyCalls == nil || !p.Subscription && b.Amount == nil {
		return fault.Invalid("the new budget is missing").Try("give dollars for an API key, or calls a day for a subscription")
	}
	return s.grants.Edit(ctx, identity.Actor{ID: ownerOf(r.App)}, "signin.budget", r.ID, func(_ *audit.Tx, e *audit.Entry, g *grant.Grant) error {
		was, capped := g.Limits.Cap()
		raised := capped && *b.Amount > was || g.Limits.MaxRequests != nil && *b.DailyCalls > *g.Limits.MaxRequests
		switch {
		case g.Status != grant.Approved:
			return errNotMine
		case raised && !mayRaise:
			return fault.Policy("an app can lower a budget, and only its user can raise it").Try("send the user to %s/me", s.LinkURL)
		}
		g.Limits = b.limits(p)
		e.Detail = map[string]any{"limits": g.Limits, "byUser": mayRaise}
		return nil
	})
}

// End revokes a sign-in for its user. Without the JWT its tokens cannot be read, so the vendor is not told.
func (s *Service) End(ctx context.Context, manageKey string) error {
	r, err := s.managed(ctx, manageKey)
	if err != nil {
		return err
	}
	return s.end(ctx, r)
}
