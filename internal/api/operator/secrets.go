package operator

import (
	"encoding/json"

	"github.com/keyvalet/keyvalet/internal/api/route"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

func (a *API) mountSecrets(t route.Table) {
	a.add(t, "POST /aivault/secrets", route.OperatorOnly, "Store an operator secret", creating(a.Vault.CreateSecret).needs("name", "value").created())
	a.add(t, "GET /aivault/secrets", route.OperatorOnly, "List operator secrets", listing(a.Vault.Secrets))
	a.add(t, "GET /aivault/secrets/{id}", route.OperatorOnly, "Describe a secret, by id or name", answering(a.getSecret))
	a.add(t, "PATCH /aivault/secrets/{id}", route.OperatorOnly, "Change a secret's names or scope", changing(a.Vault.UpdateSecret))
	a.add(t, "DELETE /aivault/secrets/{id}", route.OperatorOnly, "Revoke a secret", byID(a.Vault.RevokeSecret))
	a.add(t, "POST /aivault/secrets/{id}/rotate", route.OperatorOnly, "Give a secret a new value", taking(a.rotateSecret).needs("value"))
}

func (a *API) getSecret(r *request) (vault.OperatorSecret, error) {
	described, _, err := a.Vault.Secret(r.Context(), r.actor, r.id())
	return described, err
}

func (a *API) rotateSecret(r *request, in struct {
	Value json.RawMessage `json:"value"`
}) (vault.OperatorSecret, error) {
	return a.Vault.RotateSecret(r.Context(), r.actor, r.id(), in.Value)
}
