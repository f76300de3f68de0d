package operator

import (
	"github.com/keyvalet/keyvalet/internal/api/route"
	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/model/vault"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto"
	"github.com/keyvalet/keyvalet/internal/proto/sshproto"
)

// HostKeyPath is the route that asks an SSH host for its key.
const HostKeyPath = "/api/ssh/host-key"

func (a *API) mountCredentials(t route.Table) {
	a.add(t, "POST /aivault/credentials", route.Owners, "Store a credential", creating(a.Vault.Create).needs("id", "secret").created())
	a.add(t, "GET /aivault/credentials", route.Owners, "List your credentials", listing(a.Vault.List))
	a.add(t, "GET /aivault/credentials/{id}", route.Owners, "Show a credential", answering(a.getCredential))
	a.add(t, "PATCH /aivault/credentials/{id}", route.Owners, "Change a credential", changing(a.Vault.Update))
	a.add(t, "DELETE /aivault/credentials/{id}", route.Owners, "Delete a credential", deleting(a.Vault.Delete))
	a.add(t, "POST /aivault/credentials/{id}/test", route.Owners, "Try a credential on its upstream", taking(a.testCredential))
	a.add(t, "POST /aivault/credentials/{id}/reader", route.Owners, "Create the account behind a database's read capability", byID(a.Connections.MakeReader))
	a.add(t, "POST "+HostKeyPath, route.Owners, "Ask an SSH host for its public key", taking(a.fetchHostKey).needs("host"))
	a.add(t, "POST /api/logins", route.Owners, "Begin an OAuth log-in for a credential", creating(a.Logins.Begin).needs("id").created())
	a.add(t, "POST /api/logins/{id}/finish", route.Owners, "Finish an OAuth log-in, and store the credential", changing(a.Logins.Finish))
}

func (a *API) getCredential(r *request) (*vault.Credential, error) {
	return a.Vault.Get(r.Context(), r.actor.ID, r.id())
}

func (a *API) testCredential(r *request, in struct {
	Path string `json:"path"`
}) (httpproto.Verdict, error) {
	return a.Broker.Test(r.Context(), r.actor, wire.RequestID(r.w), r.id(), in.Path)
}

func (a *API) fetchHostKey(r *request, in struct {
	Host string `json:"host"`
}) (*sshproto.HostKey, error) {
	return sshproto.FetchHostKey(r.Context(), a.Connections.Egress, r.actor, in.Host)
}
