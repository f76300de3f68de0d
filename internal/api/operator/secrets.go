package operator

import (
	"encoding/json"
)

func (a *API) getSecret(r *request) (any, error) {
	described, _, err := a.Vault.Secret(r.Context(), r.actor, r.id())
	return described, err
}

func (a *API) rotateSecret(r *request, in struct {
	Value json.RawMessage `json:"value"`
}) (any, error) {
	return a.Vault.RotateSecret(r.Context(), r.actor, r.id(), in.Value)
}
