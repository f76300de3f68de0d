package httpproto

import (
	"slices"
	"sync/atomic"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/inject"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/scrub"
)

// injector is a credential's strategy, made once for each secret and each of its provider's ways to send it.
type injector struct {
	inject.Strategy
	// needs has its names folded, and the provider's reserved ones added.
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

// matcherFor compiles the secrets again only when they have changed, as a renewed token does.
func (i *injector) matcherFor(secrets []string) *scrub.Matcher {
	s := i.latest.Load()
	if s == nil || !slices.Equal(s.secrets, secrets) {
		s = &scrubber{secrets, scrub.Secrets(secrets)}
		i.latest.Store(s)
	}
	return s.matcher
}

func (f *flight) loadInjector() (err error) {
	if f.call.Lent != nil {
		f.injector, err = f.newInjector(f.call.Lent.Strategy)
		return err
	}
	f.injector, err = f.broker.injectors.Get(injectorKey{f.credential.Revision(), f.capability.Variant()}, func() (*injector, error) { return f.newInjector(nil) })
	return err
}

// newInjector makes the credential's own strategy, unless it is given one.
func (f *flight) newInjector(strategy inject.Strategy) (_ *injector, err error) {
	b, c := f.broker, f.credential
	if strategy == nil {
		if strategy, err = inject.New(c.Auth, c.Secret(), inject.Env{Credential: c, Vault: b.Vault, Egress: b.Egress, Variant: f.capability.Variant()}); err != nil {
			return nil, fault.New(fault.AuthFailed, "the credential %q does not fit %s: %v", c.ID, f.capability.ID, err).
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
