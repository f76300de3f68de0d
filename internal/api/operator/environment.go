package operator

import (
	"github.com/keyvalet/keyvalet/internal/api/proxy"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

// environment points each granted provider's SDK at the broker, with the token in its key's place.
func (a *API) environment(m *grant.Minted) map[string]string {
	env := map[string]string{"AIVAULT_BASE_URL": a.BaseURL, "AIVAULT_TOKEN": m.Token}
	done := map[string]bool{} // If a grant has two credentials of one provider, the variables point at the first.
	for _, permit := range m.Grant.Permits {
		p := catalog.BuiltIn(permit.Provider)
		if p == nil || done[p.Provider] {
			continue
		}
		done[p.Provider] = true
		for name, path := range p.Env.BaseURLs {
			env[name] = a.BaseURL + proxy.PassthroughPrefix + permit.Credential + path
		}
		for _, v := range p.Env.Secrets {
			if !v.Public && !v.Optional {
				env[v.Names[0]] = m.Token
			}
		}
	}
	return env
}
