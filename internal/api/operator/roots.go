package operator

import (
	"context"
	"slices"

	"github.com/keyvalet/keyvalet/internal/base/ca"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

const (
	// runRootsLast is how long a run's program can open tunnels, at least. Programs read their roots only once, when they start.
	runRootsLast = 12 * ca.Period
	// maxSpareHosts bounds the size of the roots for an owner who has very many credentials.
	maxSpareHosts = 500
)

// rootsFor returns the roots for a run's program. They are limited to the hosts at which the broker could come to add a key for it.
// That is more than the grant's own hosts, because the owner may approve a request for more while the program runs.
func (a *API) rootsFor(ctx context.Context, g *grant.Grant) (string, error) {
	var hosts []string
	for _, provider := range catalog.Providers() {
		hosts = append(hosts, provider.Credential.Hosts...)
	}
	for _, permit := range g.Permits {
		granted, err := a.Vault.Of(ctx, g.Owner, permit.Provider)
		if err != nil {
			return "", err
		}
		hosts = append(hosts, hostsOf(granted)...)
	}
	// The run does not need the owner's other credentials in order to start, so trouble with those must not stop it.
	others, err := a.Vault.List(ctx, identity.Actor{ID: g.Owner})
	if spare := hostsOf(others); err == nil && len(spare) <= maxSpareHosts {
		hosts = append(hosts, spare...)
	}
	slices.Sort(hosts)
	return a.CA.Roots(ctx, runRootsLast, slices.Compact(hosts))
}

func hostsOf(credentials []*vault.Credential) (hosts []string) {
	for _, c := range credentials {
		hosts = append(hosts, c.Hosts...)
	}
	slices.Sort(hosts)
	return slices.Compact(hosts)
}
