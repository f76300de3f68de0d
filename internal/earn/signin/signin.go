// Package signin lets an app's user sign in with their own AI account. A sign-in is a grant whose credential only
// the user's JWT can open: the key to it is in the JWT and nowhere else.
package signin

import (
	"context"
	"slices"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/rate"
	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/earn/signin/device"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/renew"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto"
)

// Config is what the service is made of.
type Config struct {
	DB     *store.DB
	Keys   *seal.Keys
	Broker *httpproto.Broker
	// ManyApps is set if apps register. Otherwise there is one, and Name is what its users know it as.
	ManyApps bool
	Name     string
	// LinkURL is the broker's address for people.
	LinkURL  string
	Lifetime time.Duration
	// JWTSecret and IdentitySecret are generated if they are nil. With many apps, each app's identity secret is derived from IdentitySecret.
	JWTSecret, IdentitySecret []byte
	// Vendors lists the device flows for which the operator has a client id.
	Vendors map[string]device.Vendor
	// UserRate and AddressRate limit calls a minute, and DailyCap all calls in a day. Zero means no limit.
	// While UserRate is above zero, one user also gets only a share of each limit that users have in common.
	UserRate, AddressRate int
	DailyCap              int64
}

// Service runs the sign-in relay.
type Service struct {
	Config
	log     *audit.Log
	grants  *grant.Service
	hasher  *seal.Hasher
	windows rate.Windows

	apps     *seal.Table[App]
	attempts *seal.Table[attempt]
	records  *seal.Table[record]
	secrets  *seal.Table[[]jwtSecret]
	pause    *seal.Table[State]
	byKey    *store.Shared[string]
	renewer  *renew.Renewer
}

// New returns the service, with its JWT secret in place.
func New(ctx context.Context, config Config) (*Service, error) {
	db, keys := config.DB, config.Keys
	s := &Service{
		Config: config, windows: config.Broker.Rates.Windows("sign-in"), renewer: renew.New(db, keys, config.Broker.Log),
		log: config.Broker.Log, grants: config.Broker.Grants, hasher: keys.Hasher("sign-in"), byKey: store.NewShared[string](db, "app keys", 4096),
		apps:     seal.NewTable(db, keys, "apps", func(a *App) []any { return []any{a.Owner, a.due().UnixMilli()} }, "owner", "due_at"),
		attempts: seal.NewTable(db, keys, "sign_in_attempts", func(a *attempt) []any { return []any{a.Code, a.ExpiresAt.UnixMilli()} }, "code", "ends_at"),
		records:  seal.NewTable(db, keys, "sign_ins", func(r *record) []any { return []any{r.App, r.Account, r.ExpiresAt.UnixMilli()} }, "app_id", "account", "ends_at"),
		secrets:  seal.NewTable[[]jwtSecret](db, keys, "state", nil), pause: seal.NewTable[State](db, keys, "state", nil),
	}
	if s.IdentitySecret == nil {
		s.IdentitySecret = keys.Derive("sign-in identity")
	}
	s.log.OnClockSetBack(s.lapseExpired)
	return s, s.adoptSecret(ctx)
}

// lapseExpired keeps the attempts and sign-ins that had expired from coming back when the clock is set back.
func (s *Service) lapseExpired(tx *audit.Tx, step audit.ClockSetBack) error {
	const notEnded = `WHERE ends_at > $1`
	if err := s.attempts.Rewrite(tx.Tx, func(a *attempt) bool { return step.Lapse(&a.ExpiresAt) }, notEnded, step.To.UnixMilli()); err != nil {
		return err
	}
	return s.records.Rewrite(tx.Tx, func(r *record) bool { return step.Lapse(&r.ExpiresAt) }, notEnded, step.To.UnixMilli())
}

// Sweep deletes what has expired, and checks the origins that are due.
func (s *Service) Sweep(ctx context.Context) error {
	err := s.log.Separately(ctx, func(tx *audit.Tx) error {
		// An attempt stays a little longer, so that a late poll learns that it expired.
		if err := tx.Exec(`DELETE FROM sign_in_attempts WHERE ends_at < $1`, tx.Now.Add(-2*time.Minute).UnixMilli()); err != nil {
			return err
		}
		return tx.Exec(`DELETE FROM sign_ins WHERE ends_at < $1`, tx.Now.UnixMilli())
	})
	if err != nil {
		return err
	}
	return s.recheckOrigins(ctx)
}

// Provider is a kind of account with which a user can sign in.
type Provider struct {
	ID          string `json:"id"`
	DisplayName string `json:"displayName"`
	// Upstream is whose API serves its calls.
	Upstream string `json:"-"`
	// Pasted is set if the user gives an API key, and Subscription if calls have no price, so that a budget counts them.
	Pasted       bool `json:"-"`
	Subscription bool `json:"-"`
	scope        []string
}

var (
	withKey = []Provider{
		{ID: "openai", DisplayName: "OpenAI", scope: []string{"chat", "responses", "models"}},
		{ID: "xai", DisplayName: "Grok", scope: []string{"chat", "models"}},
		{ID: "anthropic", DisplayName: "Anthropic", scope: []string{"messages", "models"}},
		{ID: "gemini", DisplayName: "Gemini", scope: []string{"generate", "chat", "models-read"}},
		{ID: "openrouter", DisplayName: "OpenRouter", scope: []string{"chat", "models"}},
	}
	withDevice = []Provider{
		{ID: "openai", DisplayName: "ChatGPT", Upstream: "chatgpt", Subscription: true, scope: []string{"responses"}},
		{ID: "xai", DisplayName: "Grok", Upstream: "xai", Subscription: true, scope: []string{"chat", "models"}},
		{ID: "github", DisplayName: "GitHub Copilot", Upstream: "copilot", Subscription: true, scope: []string{"chat", "models"}},
	}
	// subscribed lists the capabilities that only a subscription has. They are not in the catalogue, since no stored key could use them.
	subscribed = []*catalog.Capability{
		subscription("chatgpt", "responses", "chatgpt.com", "POST", "/backend-api/codex/responses", "openai-responses"),
		subscription("copilot", "chat", "*.githubcopilot.com", "POST", "/chat/completions", "openai-chat"),
		subscription("copilot", "models", "*.githubcopilot.com", "GET", "/models", catalog.Free),
	}
)

func subscription(provider, name, host, method, path, meter string) *catalog.Capability {
	return &catalog.Capability{
		ID: provider + "/" + name, Provider: provider, Meter: meter,
		Allow: catalog.Allow{Hosts: []string{host}, Methods: []string{method}, PathPrefixes: []string{path}},
	}
}

// providerOf returns the provider for a pasted key or for a device flow, or the zero Provider if there is none.
func providerOf(id string, pasted bool) Provider {
	all := withDevice
	if pasted {
		all = withKey
	}
	i := slices.IndexFunc(all, func(p Provider) bool { return p.ID == id })
	if i < 0 {
		return Provider{}
	}
	p := all[i]
	p.Pasted = pasted
	if pasted {
		p.Upstream = id
	}
	return p
}

// Providers lists the providers with which a user can sign in at this broker.
func (s *Service) Providers() (offered []Provider) {
	for _, id := range []string{"openai", "xai", "github", "anthropic", "gemini", "openrouter"} {
		if p, err := s.offered(id); err == nil {
			offered = append(offered, p)
		}
	}
	return offered
}

func (s *Service) offered(id string) (Provider, error) {
	p := providerOf(id, s.Vendors[id] == nil)
	switch {
	case p.ID == "" && id == "github":
		return p, fault.Invalid("GitHub Copilot needs a client id, and this broker has none").Try("the operator gives one with --signin-client github=ID")
	case p.ID == "":
		return p, fault.Invalid("the provider is not known").Try("GET /auth/providers lists them")
	}
	return p, nil
}
