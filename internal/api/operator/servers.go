package operator

import (
	"context"
	"slices"

	"github.com/keyvalet/keyvalet/internal/base/dburl"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

// Server is a database or an SSH host that a grant covers, with what its client may know of it.
type Server struct {
	Credential string `json:"credential"`
	Protocol   string `json:"protocol"`
	Host       string `json:"host"`
	dburl.StandIn
}

// serversOf lists the servers to which a grant is pinned. The command that holds the grant opens a loopback listener for each.
func (a *API) serversOf(ctx context.Context, g *grant.Grant) (servers []Server, _ error) {
	for _, p := range g.Permits {
		if p.Credential == "" || catalog.Server(p.Provider) == nil || slices.ContainsFunc(servers, func(s Server) bool { return s.Credential == p.Credential }) {
			continue
		}
		c, err := a.Vault.Get(ctx, g.Owner, p.Credential)
		if err != nil {
			return nil, err
		}
		if c.Protocol() == "" {
			continue
		}
		server := Server{Credential: c.ID, Protocol: c.Protocol(), Host: c.Hosts[0], StandIn: dburl.StandIn{Scheme: catalog.SSH, User: c.Auth.Username}}
		if c.IsDatabase() {
			u, err := dburl.Parse(c.Secret())
			if err != nil {
				return nil, err
			}
			server.StandIn = u.StandIn()
		}
		servers = append(servers, server)
	}
	return servers, nil
}
