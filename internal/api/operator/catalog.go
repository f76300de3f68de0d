package operator

import (
	"github.com/keyvalet/keyvalet/internal/api/route"
	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
)

func (a *API) mountCatalog(t route.Table) {
	a.add(t, "POST /aivault/capabilities", route.Owners, "Add a capability", taking(a.createCapability).needs("id", "allow").created())
	a.add(t, "GET /aivault/capabilities?provider", route.Owners, "List capabilities", answering(a.listCapabilities))
	a.add(t, "GET /aivault/capabilities/{id...}", route.Owners, "Show a capability; its id contains a slash", answering(a.getCapability))
	a.add(t, "PATCH /aivault/capabilities/{id...}", route.Owners, "Change a capability; of a built-in one, only its policy",
		answering(a.updateCapability).reads(catalog.Capability{}))
	a.add(t, "DELETE /aivault/capabilities/{id...}", route.Owners, "Delete a capability", deleting(a.Catalog.Delete))
	a.add(t, "GET /aivault/providers", route.Owners, "List the built-in providers", answering(a.listProviders))
	a.add(t, "GET /aivault/providers/{id}", route.Owners, "Show a provider", answering(a.getProvider))
}

func (a *API) createCapability(r *request, c catalog.Capability) (*catalog.Capability, error) {
	return &c, a.Catalog.Create(r.Context(), r.actor, &c)
}

func (a *API) listCapabilities(r *request) ([]*catalog.Capability, error) {
	if provider := r.URL.Query().Get("provider"); provider != "" {
		if err := catalog.CheckName("provider", provider); err != nil {
			return nil, err
		}
		all, err := a.Catalog.For(r.actor.ID).Of(r.Context(), provider)
		return append([]*catalog.Capability{}, all...), err
	}
	return a.Catalog.For(r.actor.ID).List(r.Context())
}

func (a *API) getCapability(r *request) (*catalog.Capability, error) {
	return a.Catalog.For(r.actor.ID).Get(r.Context(), r.id())
}

// updateCapability lays the request's fields over the stored ones.
func (a *API) updateCapability(r *request) (*catalog.Capability, error) {
	patch, err := r.body()
	if err != nil {
		return nil, err
	}
	return a.Catalog.Update(r.Context(), r.actor, r.id(), func(c *catalog.Capability) error { return wire.Decode(patch, c) })
}

func (a *API) listProviders(*request) ([]*catalog.Provider, error) { return catalog.Providers(), nil }

func (a *API) getProvider(r *request) (*catalog.Provider, error) { return catalog.FindProvider(r.id()) }
