package httpproto

import (
	"slices"
	"strings"
	"sync/atomic"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/inject"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/scrub"
)

// OwnSecret is a gate.Source whose secret is not in the vault. Nothing that is made from such a secret outlives its call.
type OwnSecret interface {
	// Strategy returns the way to send the secret, or nil for the way that the credential's provider has.
	Strategy() inject.Strategy
}

// injector puts a credential's secret into requests. One is made for each secret, and for each of its provider's ways to send it.
type injector struct {
	inject.Strategy
	// needs is the strategy's own, with the provider's reserved names added and all names folded.
	needs  inject.Needs
	latest atomic.Pointer[scrubber]
}

type injectorKey struct {
	revision string
	variant  *catalog.Auth
	repos    string
}

type scrubber struct {
	secrets []string
	matcher *scrub.Matcher
}

// matcherFor returns a matcher for the secrets. It makes a new one only when they have changed, as they do when a token is renewed.
func (i *injector) matcherFor(secrets []string) *scrub.Matcher {
	s := i.latest.Load()
	if s == nil || !slices.Equal(s.secrets, secrets) {
		s = &scrubber{secrets, scrub.Secrets(secrets)}
		i.latest.Store(s)
	}
	return s.matcher
}

func (f *flight) loadInjector() (err error) {
	f.injector, err = f.injectorFor(f.ticket.Capability.Variant())
	return err
}

// injectorFor returns the injector of the ticket's credential, for one of its provider's ways to send the secret.
func (f *flight) injectorFor(variant *catalog.Auth) (*injector, error) {
	env := inject.Env{Credential: f.ticket.Credential, Vault: f.broker.Vault, Egress: f.broker.Egress, Variant: variant}
	if source, ok := f.ticket.Source().(OwnSecret); ok {
		return f.newInjector(source.Strategy(), env)
	}
	env.Repos = inject.ReposForToken(env.Credential.Auth, f.ticket.Principal.Grant.Only["repo"])
	key := injectorKey{env.Credential.Revision(), variant, strings.Join(env.Repos, " ")}
	return f.broker.injectors.Get(key, func() (*injector, error) { return f.newInjector(nil, env) })
}

// newInjector returns an injector with the given strategy or, if that is nil, with the credential's own.
func (f *flight) newInjector(strategy inject.Strategy, env inject.Env) (_ *injector, err error) {
	b, c := f.broker, env.Credential
	if strategy == nil {
		if strategy, err = inject.New(c.Auth, c.Secret(), env); err != nil {
			return nil, fault.New(fault.AuthFailed, "the credential %q does not fit %s: %v", c.ID, f.ticket.Capability.ID, err).
				Try("store it again with: keyvalet credential update %s --secret-stdin", c.ID)
		}
	}
	needs := strategy.Needs()
	if p := catalog.BuiltIn(c.Provider); p != nil {
		needs.Headers = slices.Concat(needs.Headers, p.Credential.ReservedHeaders, []string{p.Credential.Auth.HeaderName})
		needs.Params = slices.Concat(needs.Params, p.Credential.ReservedParams)
	}
	needs.Headers, needs.Params = foldNames(needs.Headers), foldNames(needs.Params)
	if needs.Client == nil {
		needs.Client = b.Egress
	}
	return &injector{Strategy: strategy, needs: needs}, nil
}
