package httpproto

import (
	"slices"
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
	if source, ok := f.ticket.Source().(OwnSecret); ok {
		f.injector, err = f.newInjector(source.Strategy())
		return err
	}
	key := injectorKey{f.ticket.Credential.Revision(), f.ticket.Capability.Variant()}
	f.injector, err = f.broker.injectors.Get(key, func() (*injector, error) { return f.newInjector(nil) })
	return err
}

// newInjector returns an injector with the given strategy or, if that is nil, with the credential's own.
func (f *flight) newInjector(strategy inject.Strategy) (_ *injector, err error) {
	b, c, capability := f.broker, f.ticket.Credential, f.ticket.Capability
	if strategy == nil {
		strategy, err = inject.New(c.Auth, c.Secret(), inject.Env{Credential: c, Vault: b.Vault, Egress: b.Egress, Variant: capability.Variant()})
		if err != nil {
			return nil, fault.New(fault.AuthFailed, "the credential %q does not fit %s: %v", c.ID, capability.ID, err).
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
