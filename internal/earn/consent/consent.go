// Package consent lets a third-party app ask for a grant, and the owner of a key approve it.
package consent

import (
	"context"
	"crypto/hmac"
	"encoding/hex"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/rate"
	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/gate/approval"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/notify"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

// Limits on asking. The rates are for one minute unless their names say otherwise.
const (
	// RequestLifetime is how long a request waits for an answer.
	RequestLifetime = time.Hour
	// DefaultLifetime is how long an approved grant lasts unless its owner says otherwise.
	DefaultLifetime = time.Hour
	asksPerAddress  = 60
	asksInAll       = 600
	tokensPerGrant  = 120
	pollsPerRequest = 600
	pollsPerAddress = 6000
	noticesPerHour  = 20
)

// Config is what the service is made of.
type Config struct {
	// Rates is nil without Redis.
	Rates *rate.Shared

	DB        *store.DB
	Keys      *seal.Keys
	Log       *audit.Log
	Grants    *grant.Service
	Vault     *vault.Vault
	Approvals *approval.Desk
	// Issuer is the broker's public address.
	Issuer   string
	TokenTTL time.Duration
}

// Service runs the consent flow.
type Service struct {
	Config
	hasher      *seal.Hasher
	signingKeys *seal.Table[signingKey]
	signing     *store.Shared[[]*signingKey]
	verified    *store.Cache[[32]byte, *claims]

	windows rate.Windows
}

// New returns the service.
func New(config Config) *Service {
	return &Service{
		Config: config, windows: config.Rates.Windows("consent"), hasher: config.Keys.Hasher("consent secret"),
		signing: store.NewShared[[]*signingKey](config.DB, signingKeyLayout.DerivedTopic, 1), signingKeys: seal.OpenTable(config.DB, config.Keys, signingKeyLayout),
		verified: store.NewCache[[32]byte, *claims](16384),
	}
}

// allow counts one use of each limit, and words a refusal as apps expect it.
func (s *Service) allow(limits ...rate.Limit) error {
	err := s.windows.Take(limits...)
	if err != nil {
		fault.From(err).Message = "Too many requests"
	}
	return err
}

// secret is the second half of the id that an app gets. It is derived from the first half, so it is stored nowhere.
func (s *Service) secret(id string) string { return hex.EncodeToString(s.hasher.Sum([]byte(id))[:20]) }

// Public returns the part of a grant's id that may be shown.
func Public(id string) string {
	public, _, _ := strings.Cut(id, ".")
	return public
}

var errNoGrant = fault.New(fault.NotFound, "Grant not found").Try("use the whole id from the answer to POST /grant-requests")

// Ask stores a request, and returns it with the id PUBLIC.SECRET that the app needs from then on.
func (s *Service) Ask(ctx context.Context, app grant.App, proof Proof) (_ grant.View, wholeID string, err error) {
	if err := s.allow(rate.Address("ask", app.Address, asksPerAddress), rate.Limit{Key: "all", PerMinute: asksInAll}); err != nil {
		return grant.View{}, "", err
	}
	app.Binding, err = s.prove(proof, "", grant.Binding{})
	if err != nil {
		return grant.View{}, "", err
	}
	now := time.Now().UTC().Truncate(time.Millisecond)
	app.RequestID = uuid.NewString()
	g := &grant.Grant{
		ID: uuid.NewString(), Kind: grant.KindConsent, Owner: identity.OperatorID, App: &app, Limits: limitsOf(app.Scope),
		Permits: []grant.Permit{}, Context: map[string]string{"app": grant.Redact(fault.Clip(app.Name, 100))}, CreatedAt: now, ExpiresAt: now.Add(RequestLifetime),
	}
	if err := g.Limits.Validate(); err != nil {
		return grant.View{}, "", err
	}
	// Anyone can ask, so none of the app's words go into the notice, and few of them into the audit log.
	notice := approval.Notice{PerHour: noticesPerHour, Message: notify.Message{
		Event: "consent.pending", Title: "An app asks for access", Text: "Anyone can ask. Approve it only if you expect it.", Path: "/consent/" + g.ID,
	}}
	err = s.Log.Change(ctx, identity.Actor{ID: "app"}, "grant.request", func(tx *audit.Tx, e *audit.Entry) error {
		e.GrantID, e.Context = g.ID, g.Context
		e.Detail = map[string]any{"kind": g.Kind, "origin": grant.Redact(app.Origin), "address": app.Address}
		return s.Approvals.Submit(tx, g, notice)
	})
	if err != nil {
		return grant.View{}, "", err
	}
	return grant.View{Grant: *g}, g.ID + "." + s.secret(g.ID), nil
}

// Poll returns a grant to the app that has its whole id. It needs no log-in, so it only reads, and at a limited rate.
func (s *Service) Poll(ctx context.Context, wholeID, address string) (grant.View, error) {
	id, err := s.checkID(wholeID)
	if err != nil {
		return grant.View{}, err
	}
	if err := s.allow(rate.Limit{Key: "poll " + id, PerMinute: pollsPerRequest}, rate.Address("poll", address, pollsPerAddress)); err != nil {
		return grant.View{}, err
	}
	return s.peek(ctx, id)
}

// checkID returns the public half of a whole id whose secret half is right. A wrong id costs no look-up.
func (s *Service) checkID(wholeID string) (string, error) {
	id, secret, _ := strings.Cut(wholeID, ".")
	if !hmac.Equal([]byte(secret), []byte(s.secret(id))) {
		return "", errNoGrant
	}
	return id, nil
}

func (s *Service) peek(ctx context.Context, id string) (grant.View, error) {
	v, err := s.Grants.Peek(ctx, id)
	if fault.Is(err, fault.NotFound) || err == nil && v.App == nil {
		return v, errNoGrant
	}
	return v, err
}

// decides reports whether a grant is the actor's, or a request that no person has opened yet.
func decides(actor identity.Actor, g *grant.Grant) bool {
	return g.App != nil && (g.Owner == actor.ID || g.Status == grant.Pending && g.Owner == identity.OperatorID && actor.RequireOwner() == nil)
}

// Get returns one of the actor's consent grants.
func (s *Service) Get(ctx context.Context, actor identity.Actor, id string) (grant.View, error) {
	v, err := s.peek(ctx, Public(id))
	if err == nil && v.Owner != actor.ID {
		return grant.View{}, errNoGrant
	}
	return v, err
}

// List returns the actor's consent grants, newest first.
func (s *Service) List(ctx context.Context, actor identity.Actor) ([]grant.View, error) {
	all, err := s.Grants.List(ctx, actor, true, 10_000)
	return slices.DeleteFunc(all, func(v grant.View) bool { return v.App == nil }), err
}

// Open returns a request to someone who has its approval address, and makes it theirs to answer.
func (s *Service) Open(ctx context.Context, actor identity.Actor, id string) (grant.View, error) {
	v, err := s.peek(ctx, Public(id))
	if err != nil || v.Owner == actor.ID {
		return v, err
	}
	// Only a request that nobody has answered can change hands, and decides lets no other through.
	return s.change(ctx, actor, "grant.open", id, func(*audit.Tx, *audit.Entry, *grant.Grant) error { return nil })
}

// change makes a request the actor's own, and lets edit answer it.
func (s *Service) change(ctx context.Context, actor identity.Actor, event, id string, edit func(*audit.Tx, *audit.Entry, *grant.Grant) error) (grant.View, error) {
	err := s.Grants.Edit(ctx, actor, event, Public(id), func(tx *audit.Tx, e *audit.Entry, g *grant.Grant) error {
		if !decides(actor, g) {
			return errNoGrant
		}
		g.Owner = actor.ID
		return edit(tx, e, g)
	})
	if refused, ok := errors.AsType[*approval.StatusError](err); ok {
		return grant.View{}, fault.Invalid("Grant is '%s', must be 'pending'", refused.Status).Try("the app must ask again")
	}
	if err != nil {
		return grant.View{}, err
	}
	return s.Get(ctx, actor, id)
}

// Deny refuses a request.
func (s *Service) Deny(ctx context.Context, actor identity.Actor, id string) (grant.View, error) {
	return s.change(ctx, actor, "grant.deny", id, func(tx *audit.Tx, _ *audit.Entry, g *grant.Grant) error {
		return approval.Answer(g, approval.Deny, tx.Now)
	})
}

// Revoke ends one of the actor's consent grants.
func (s *Service) Revoke(ctx context.Context, actor identity.Actor, id string) (grant.View, error) {
	if _, err := s.Get(ctx, actor, id); err != nil {
		return grant.View{}, err
	}
	if err := s.Grants.Revoke(ctx, actor, Public(id), ""); err != nil {
		return grant.View{}, err
	}
	return s.Get(ctx, actor, id)
}
