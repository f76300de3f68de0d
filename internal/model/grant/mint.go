package grant

import (
	"cmp"
	"context"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// These limit what can be minted.
const (
	DefaultTTL      = 10 * time.Minute
	MaxTTL          = 366 * 24 * time.Hour
	maxScopes       = 1024
	maxContextBytes = 4 << 10
)

// Request asks for a grant and its token.
type Request struct {
	// Capabilities lists scopes. A scope is a capability, a provider or a credential.
	Capabilities []string          `json:"capabilities"`
	Credential   string            `json:"credential,omitempty"`
	TTLMs        *int64            `json:"ttlMs,omitempty"`
	Context      map[string]string `json:"context,omitempty"`
	Limits       Limits            `json:"limits,omitzero"`
	Narrowing
	// Learn asks for a grant whose record has all that is needed to learn a narrower one.
	Learn bool `json:"learn,omitempty"`
	// Run asks for a grant that lives while a process is attached to it, with one credential chosen for each provider.
	Run bool `json:"run,omitempty"`
	// Ask lists scopes in which every call awaits the owner's approval, whether Capabilities lists them too or not.
	Ask []string `json:"ask,omitempty"`
	// LockNetwork refuses tunnels to hosts that the grant does not cover, except those in AllowHosts.
	LockNetwork bool     `json:"lockNetwork,omitempty"`
	AllowHosts  []string `json:"allowHosts,omitempty"`
	// WorkDir is one more folder that envelope file fields may read.
	WorkDir string `json:"workDir,omitempty"`
}

// Minted is a new grant with its token, which is shown this once.
type Minted struct {
	Grant          *Grant
	Token, TokenID string
}

func (r *Request) check() error {
	size := 0
	for k, v := range r.Context {
		size += len(k) + len(v) + 1
	}
	switch {
	case len(r.Capabilities)+len(r.Ask) == 0 || len(r.Capabilities)+len(r.Ask) > maxScopes:
		return fault.Invalid("capabilities must list 1 to %d scopes", maxScopes).Try("name a capability, a provider or a credential, like -c openai/chat")
	case r.TTLMs != nil && (*r.TTLMs <= 0 || *r.TTLMs > MaxTTL.Milliseconds()):
		return fault.Invalid("ttlMs must be above 0 and at most 366 days").Try("for example --ttl 30m")
	case len(r.AllowHosts) > maxScopes || len(r.AllowHosts) > 0 && !r.LockNetwork:
		return fault.Invalid("allowHosts goes with lockNetwork, and lists at most %d hosts", maxScopes).Try("add --lock-network; without it every public host is allowed")
	case size > maxContextBytes:
		return fault.Invalid("context is larger than %d KiB", maxContextBytes>>10).Try("it goes into every call's record, so keep it to a few ids")
	case r.Context["groupId"] != "" && r.Context["workspaceId"] == "":
		return fault.Invalid("a group belongs to a workspace").Try("give context.workspaceId (--workspace) beside context.groupId (--group)")
	case r.WorkDir != "" && !filepath.IsAbs(r.WorkDir):
		return fault.Invalid("workDir is not an absolute path").Try("give the whole path")
	}
	if err := r.validate(); err != nil {
		return err
	}
	return r.Limits.Validate()
}

// Mint makes a grant on the actor's credentials.
func (s *Service) Mint(ctx context.Context, actor identity.Actor, r Request) (*Minted, error) {
	if err := cmp.Or(actor.RequireOwner(), r.check()); err != nil {
		return nil, err
	}
	now := time.Now().UTC().Truncate(time.Millisecond)
	g := &Grant{ID: uuid.NewString(), Kind: KindToken, Owner: actor.ID, Status: Approved, Limits: r.Limits, Context: map[string]string{}, CreatedAt: now, ExpiresAt: now.Add(DefaultTTL)}
	for k, v := range r.Context {
		g.Context[Redact(k)] = Redact(v)
	}
	if r.TTLMs != nil {
		g.ExpiresAt = now.Add(time.Duration(*r.TTLMs) * time.Millisecond)
	}
	if actor.IsOperator() && actor.Local {
		g.Files = true
		if r.WorkDir != "" {
			// If the broker cannot see the folder, WorkDir stays empty, and no file in it can be read.
			g.WorkDir, _ = filepath.EvalSymlinks(r.WorkDir)
		}
	}
	if r.Run {
		g.Kind = KindRun
		if r.TTLMs != nil {
			g.NotAfter = g.ExpiresAt
		}
		g.extend(now)
	}
	g.LockNetwork, g.Narrowing, g.Learn = r.LockNetwork, r.Narrowing, r.Learn
	for _, host := range r.AllowHosts {
		host, err := catalog.NormalizeHostPattern(host)
		if err != nil {
			return nil, err
		}
		g.AllowHosts = append(g.AllowHosts, host)
	}
	if err := s.expand(ctx, g, r); err != nil {
		return nil, err
	}
	if err := g.checkKinds(); err != nil {
		return nil, err
	}
	if err := s.checkReaders(ctx, g); err != nil {
		return nil, err
	}
	m := &Minted{Grant: g}
	return m, s.log.Change(ctx, actor, "grant.create", func(tx *audit.Tx, e *audit.Entry) (err error) {
		if err := s.MayOwn(tx, actor.ID); err != nil {
			return err
		}
		if m.Token, m.TokenID, err = s.issue(tx, token{grantID: g.ID}); err != nil {
			return err
		}
		e.GrantID, e.Credential, e.Context = g.ID, r.Credential, g.Context
		e.Detail = map[string]any{"kind": g.Kind, "permits": g.Permits, "limits": g.Limits, "expiresAt": g.ExpiresAt}
		if limits := g.Describe(); limits != nil {
			e.Detail["narrowing"] = Redact(strings.Join(limits, " "))
		}
		return s.Save(tx, g)
	})
}

// checkReaders refuses a grant that could only read a database whose credential has no reader.
func (s *Service) checkReaders(ctx context.Context, g *Grant) error {
	for _, p := range g.Permits {
		if !catalog.NeedsReader(p.Capability) || g.Allows(p.Provider+"/write", p.Provider, p.Credential) {
			continue
		}
		// If no credential can be chosen yet, each connection is checked for its own.
		if c, err := s.vault.Choose(ctx, g.Owner, p.Provider, p.Credential, g.Scope()); err == nil {
			if err := c.CheckReader(p.Capability); err != nil {
				return err
			}
		}
	}
	return nil
}

// expand turns scopes into permits, so that a capability which is added later is not granted.
func (s *Service) expand(ctx context.Context, g *Grant, r Request) error {
	now, err := s.epochs.Current(ctx)
	if err != nil {
		return err
	}
	// A run may have scopes of several providers. A credential that it names then pins only the scopes of that
	// credential's provider, and there must be at least one such scope.
	pinned := ""
	if c, err := s.vault.Get(ctx, g.Owner, r.Credential); err == nil && r.Run {
		pinned = c.Provider
	}
	for n, scope := range slices.Concat(r.Capabilities, r.Ask) {
		capabilities, pin, err := s.resolveScope(ctx, g.Owner, scope)
		if err != nil {
			return err
		}
		provider := capabilities[0].Provider
		applies := pinned == "" || pinned == provider
		if applies && pin != "" && r.Credential != "" && pin != r.Credential {
			return fault.Invalid("the scope %q is a credential other than %q", pin, fault.Clip(r.Credential, 64)).Try("leave out --credential")
		}
		if applies && pin == "" {
			pin = r.Credential
		}
		if pin != "" || r.Run {
			c, err := s.vault.Choose(ctx, g.Owner, provider, pin, g.Scope())
			if err != nil {
				return err
			}
			pin = c.ID
		}
		for _, c := range capabilities {
			p := Permit{Capability: c.ID, Provider: provider, Credential: pin, Ask: n >= len(r.Capabilities), Epoch: now}
			for i, other := range g.Permits {
				if p.Ask && other.covers(c.ID, pin) {
					g.Permits[i].Ask = true
				}
			}
			if !slices.Contains(g.Permits, p) {
				g.Permits = append(g.Permits, p)
			}
		}
	}
	if pinned != "" && !slices.ContainsFunc(g.Permits, func(p Permit) bool { return p.Provider == pinned }) {
		return fault.Policy("the credential %q is for %s, which no scope names", r.Credential, pinned).Try("leave out --credential")
	}
	return nil
}

// resolveScope returns a scope's capabilities, at least one, and the credential that it names, if any.
func (s *Service) resolveScope(ctx context.Context, owner, scope string) (_ []*catalog.Capability, pin string, err error) {
	if strings.Contains(scope, "/") || !catalog.ValidName(scope) {
		named, err := s.catalog.For(owner).Named(ctx, scope)
		return named, "", err
	}
	provider := scope
	all, err := s.catalog.For(owner).Of(ctx, provider)
	if err == nil && len(all) == 0 {
		c, getErr := s.vault.Get(ctx, owner, scope)
		if fault.Is(getErr, fault.CredentialNotFound) {
			return nil, "", s.unknownScope(ctx, owner, scope)
		} else if getErr != nil {
			return nil, "", getErr
		}
		pin, provider = c.ID, c.Provider
		all, err = s.catalog.For(owner).Of(ctx, provider)
	}
	all = catalog.WholeProvider(all)
	if err == nil && len(all) == 0 {
		err = fault.New(fault.CapabilityNotFound, "the provider %q has no capabilities yet", provider).
			Try("add one with: keyvalet capability create %s/all --provider %s --methods GET POST --paths /", provider, provider)
	}
	return all, pin, err
}

func (s *Service) unknownScope(ctx context.Context, owner, scope string) error {
	credentials, err := s.vault.List(ctx, identity.Actor{ID: owner})
	if err != nil {
		return err
	}
	known := catalog.ProviderNames()
	for _, c := range credentials {
		known = append(known, c.ID, c.Provider)
	}
	return fault.New(fault.CapabilityNotFound, "%q is not a capability, a provider or a credential", scope).
		Try("%ssee `keyvalet provider list` and `keyvalet credential list`", fault.Suggest(scope, known))
}
