package operator

import (
	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
)

func (a *API) createCapability(r *request, c catalog.Capability) (any, error) {
	return &c, a.Catalog.Create(r.Context(), r.actor, &c)
}

func (a *API) listCapabilities(r *request) (any, error) {
	if provider := r.URL.Query().Get("provider"); provider != "" {
		if err := catalog.CheckName("provider", provider); err != nil {
			return nil, err
		}
		all, err := a.Catalog.For(r.actor.ID).Of(r.Context(), provider)
		return append([]*catalog.Capability{}, all...), err
	}
	return a.Catalog.For(r.actor.ID).List(r.Context())
}

func (a *API) getCapability(r *request) (any, error) {
	return a.Catalog.For(r.actor.ID).Get(r.Context(), r.id())
}

// updateCapability lays the request's fields over the stored ones.
func (a *API) updateCapability(r *request) (any, error) {
	patch, err := r.body()
	if err != nil {
		return nil, err
	}
	return a.Catalog.Update(r.Context(), r.actor, r.id(), func(c *catalog.Capability) error { return wire.Decode(patch, c) })
}

func (a *API) listProviders(*request) (any, error) { return catalog.Providers(), nil }

func (a *API) getProvider(r *request) (any, error) { return catalog.FindProvider(r.id()) }
