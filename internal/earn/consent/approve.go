package consent

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/gate/approval"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

// Providers and Capabilities list what a scope may name.
var (
	Providers    = []string{"openai", "anthropic", "google"}
	Capabilities = []string{"chat", "embeddings", "images", "audio", "code"}
)

// meanings maps a provider and a capability of a scope to capabilities of the catalogue. Not every provider offers each one.
var meanings = map[string]map[string][]string{
	"openai": {
		"chat": {"openai/chat", "openai/responses"}, "embeddings": {"openai/embeddings"},
		"images": {"openai/images", "openai/image-edits"}, "audio": {"openai/transcription", "openai/translation", "openai/tts"},
	},
	"anthropic": {"chat": {"anthropic/messages"}},
	"gemini":    {"chat": {"gemini/generate", "gemini/chat"}, "embeddings": {"gemini/embeddings"}, "images": {"gemini/media"}},
}

// CatalogProvider returns the catalogue's name for a scope's provider.
func CatalogProvider(scope grant.AppScope) string {
	if scope.Provider == "google" {
		return "gemini"
	}
	return scope.Provider
}

// CredentialFor returns the credential that a caller means by name.
// An app is not told which one the owner picked, so its provider's name stands for that one.
func CredentialFor(g *grant.Grant, name string) string {
	if g.App == nil || len(g.Permits) == 0 || name != g.App.Scope.Provider && name != CatalogProvider(g.App.Scope) {
		return name
	}
	return cmp.Or(g.Permits[0].Credential, CatalogProvider(g.App.Scope))
}

// capabilitiesOf returns the catalogue's capabilities that a scope stands for. There may be none.
func capabilitiesOf(scope grant.AppScope) (ids []string) {
	for _, name := range scope.Capabilities {
		if name == "code" {
			name = "chat"
		}
		ids = append(ids, meanings[CatalogProvider(scope)][name]...)
	}
	return ids
}

func limitsOf(scope grant.AppScope) grant.Limits {
	l := grant.Limits{MaxRequests: scope.MaxRequests, Models: scope.Models}
	if scope.MaxBudgetCents != nil {
		l.MaxBudgetCents = new(money.Cents(money.Cent.Scale(*scope.MaxBudgetCents, 1)))
	}
	if scope.RateLimit != nil {
		l.RateLimit = new(int(min(*scope.RateLimit, 1_000_000)))
	}
	return l
}

// Approval is the owner's answer. What it leaves out stays as the app asked; what it sets can only narrow.
type Approval struct {
	// Credential may be left out if the owner has only one for the provider.
	Credential       string   `json:"credential,omitempty"`
	ExpiresInSeconds *int64   `json:"expiresInSeconds,omitempty"`
	Models           []string `json:"models,omitempty"`
	MaxBudgetCents   *int64   `json:"maxBudgetCents,omitempty"`
	MaxRequests      *int64   `json:"maxRequests,omitempty"`
	RateLimit        *int64   `json:"rateLimit,omitempty"`
}

func (a Approval) narrow(scope *grant.AppScope) error {
	for name, limit := range map[string]struct {
		asked **int64
		given *int64
	}{"maxBudgetCents": {&scope.MaxBudgetCents, a.MaxBudgetCents}, "maxRequests": {&scope.MaxRequests, a.MaxRequests}, "rateLimit": {&scope.RateLimit, a.RateLimit}} {
		if limit.given != nil && (*limit.given < 0 || *limit.asked != nil && *limit.given > **limit.asked) {
			return fault.Invalid("%s must be from 0 to what the app asked for", name).Try("an approval can only narrow a request")
		}
		*limit.asked = cmp.Or(limit.given, *limit.asked)
	}
	asked := grant.Limits{Models: scope.Models}
	if slices.ContainsFunc(a.Models, func(m string) bool { return !slices.Contains(scope.Models, m) && !asked.AllowsModel(m) }) {
		return fault.Invalid("models must be among those that the app asked for").Try("an approval can only narrow a request")
	}
	if len(a.Models) > 0 {
		scope.Models = a.Models
	}
	return nil
}

// Approve grants a request on one of the actor's credentials. The grant is pinned to that credential.
func (s *Service) Approve(ctx context.Context, actor identity.Actor, id string, a Approval) (grant.View, error) {
	seconds := *cmp.Or(a.ExpiresInSeconds, new(int64(DefaultLifetime/time.Second)))
	if seconds <= 0 || seconds > int64(grant.MaxTTL/time.Second) {
		return grant.View{}, fault.Invalid("expiresInSeconds must be above 0 and at most 366 days").Try("for example 3600")
	}
	return s.change(ctx, actor, "grant.approve", id, func(tx *audit.Tx, e *audit.Entry, g *grant.Grant) error {
		if err := approval.Answer(g, approval.Approve, tx.Now); err != nil {
			return err
		}
		if err := a.narrow(&g.App.Scope); err != nil {
			return err
		}
		credential, err := s.chooseCredential(ctx, actor, CatalogProvider(g.App.Scope), a.Credential)
		if err != nil {
			return err
		}
		if capabilities := capabilitiesOf(g.App.Scope); len(capabilities) > 0 {
			permits, workspace, err := s.Grants.Terms(ctx, actor, grant.Request{Capabilities: capabilities, Credential: credential.ID})
			if err != nil {
				return err
			}
			g.Permits = permits
			maps.Copy(g.Context, workspace)
		}
		now := tx.Now.Truncate(time.Millisecond)
		g.App.ApprovedAt, g.ExpiresAt, g.Limits = now, now.Add(time.Duration(seconds)*time.Second), limitsOf(g.App.Scope)
		e.Credential, e.Detail = credential.ID, map[string]any{"permits": g.Permits, "limits": g.Limits, "expiresAt": g.ExpiresAt}
		return nil
	})
}

// chooseCredential returns the actor's credential with the given id or, if id is empty, their only one for the provider.
func (s *Service) chooseCredential(ctx context.Context, actor identity.Actor, provider, id string) (*vault.Credential, error) {
	if id != "" {
		named, err := s.Vault.Get(ctx, actor.ID, id)
		if err != nil {
			return nil, err
		}
		// The grant will act in the workspace and group of the credential that the owner named.
		return s.Vault.Choose(ctx, actor.ID, provider, id, named.Scope)
	}
	only, err := s.Vault.Choose(ctx, actor.ID, provider, "", vault.Scope{})
	if fault.Is(err, fault.CredentialNotFound) {
		return nil, fault.New(fault.CredentialNotFound, "you have no %s credential to approve this request with", provider).
			Try("store one with `keyvalet credential create %s`, or name one that is in a workspace with --credential; then approve again", provider)
	}
	return only, err
}
