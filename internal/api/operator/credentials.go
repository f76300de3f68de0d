package operator

import (
	"github.com/keyvalet/keyvalet/internal/api/wire"
)

func (a *API) getCredential(r *request) (any, error) {
	return a.Vault.Get(r.Context(), r.actor.ID, r.id())
}

func (a *API) testCredential(r *request, in struct {
	Path string `json:"path"`
}) (any, error) {
	return a.Broker.Test(r.Context(), r.actor, wire.RequestID(r.w), r.id(), in.Path)
}
