package consent

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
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

// meanings gives the catalogue's capabilities for each of a scope's. A provider may have none for one.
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

func permitsOf(scope grant.AppScope, credential string) []grant.Permit {
	provider, permits := CatalogProvider(scope), []grant.Permit{}
	for _, name := range scope.Capabilities {
		if name == "code" {
			name = "chat"
		}
		for _, id := range meanings[provider][name] {
			if p := (grant.Permit{Capability: id, Provider: provider, Credential: credential}); !slices.Contains(permits, p) {
				permits = append(permits, p)
			}
		}
	}
	return permits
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

// Approve grants a request on one of the actor's credentials.
func (s *Service) Approve(ctx context.Context, actor identity.Actor, id string, a Approval) (grant.View, error) {
	seconds := *cmp.Or(a.ExpiresInSeconds, new(int64(DefaultLifetime/time.Second)))
	if seconds <= 0 || seconds > int64(grant.MaxTTL/time.Second) {
		return grant.View{}, fault.Invalid("expiresInSeconds must be above 0 and at most 366 days").Try("for example 3600")
	}
	return s.answer(ctx, actor, "grant.approve", id, func(e *audit.Entry, g *grant.Grant) error {
		if err := a.narrow(&g.App.Scope); err != nil {
			return err
		}
		var scope vault.Scope
		if c, err := s.Vault.Get(ctx, actor.ID, a.Credential); err == nil { // the owner's choice decides the workspace
			scope = c.Scope
			g.Context["workspaceId"], g.Context["groupId"] = scope.WorkspaceID, scope.GroupID
		}
		// With no key stored yet, calls fail until there is one.
		if c, err := s.Vault.Choose(ctx, actor.ID, CatalogProvider(g.App.Scope), a.Credential, scope); err == nil {
			e.Credential = c.ID
		} else if a.Credential != "" || !fault.Is(err, fault.CredentialNotFound) {
			return err
		}
		maps.DeleteFunc(g.Context, func(_, value string) bool { return value == "" })
		now := time.Now().UTC().Truncate(time.Millisecond)
		g.Status, g.App.ApprovedAt, g.ExpiresAt = grant.Approved, now, now.Add(time.Duration(seconds)*time.Second)
		g.Permits, g.Limits = permitsOf(g.App.Scope, e.Credential), limitsOf(g.App.Scope)
		e.Detail = map[string]any{"permits": g.Permits, "limits": g.Limits, "expiresAt": g.ExpiresAt}
		return nil
	})
}
