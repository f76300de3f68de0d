package app

import (
	"cmp"
	"net/url"
	"strings"

	"github.com/keyvalet/keyvalet/internal/api/login"
	"github.com/keyvalet/keyvalet/internal/base/lazy"
	"github.com/keyvalet/keyvalet/internal/outside/entra"
)

var domainName = lazy.Regexp(`^[A-Za-z0-9-]+(\.[A-Za-z0-9-]+)+$`)

func (c *config) parseLogin() {
	if c.OIDCIssuer != "" {
		u, err := url.Parse(c.OIDCIssuer)
		c.require(err == nil && (u.Scheme == "https" || u.Scheme == "http") && u.Host != "" && u.User == nil && u.RawQuery == "" && u.Fragment == "",
			"oidc-issuer", "it takes the issuer's URL, like https://accounts.google.com")
	}
	c.require((c.OIDCIssuer == "") == (c.OIDCClientID == ""), "oidc-issuer, oidc-client-id", "give both or neither")
	c.Entra.Tenant, c.Entra.ClientID = strings.ToLower(c.Entra.Tenant), strings.ToLower(c.Entra.ClientID)
	if c.Entra.Tenant+c.Entra.ClientID+c.Entra.Audience != "" {
		c.require(entra.IsID(c.Entra.Tenant), "entra-tenant", "it takes the directory (tenant) ID, a GUID, and no domain name or \"common\"")
		c.require(entra.IsID(c.Entra.ClientID), "entra-client-id", "it takes the application (client) ID, a GUID")
		c.Entra.Audience = cmp.Or(c.Entra.Audience, "api://"+c.Entra.ClientID)
	}
	for _, domain := range c.LoginDomains {
		c.require(domainName().MatchString(domain), "login-domain", "it takes what follows the @, like example.com, and no wildcard")
	}
	c.require(len(c.LoginDomains) == 0 || c.OIDCIssuer != "" || c.GitHubClientID != "" || c.Entra.Tenant != "", "login-domain",
		"it needs a provider that verifies addresses; add --oidc-issuer, --entra-tenant or --github-client-id")
}

func (a *app) login() *login.Login {
	l := &login.Login{People: a.people, Vault: a.broker.Vault, Egress: a.broker.Egress, Keys: a.keys, PublicURL: a.linkURL(), Domains: a.LoginDomains, BuilderSignUp: a.SignIn.BuilderSignUp}
	l.Windows = a.broker.Rates.Windows("log-in")
	if a.OIDCIssuer != "" {
		l.Providers = append(l.Providers, login.OpenID(l.Egress.HTTP(true), a.OIDCIssuer, a.OIDCClientID))
	}
	if a.GitHubClientID != "" {
		l.Providers = append(l.Providers, login.GitHub(l.Egress.HTTP(true), a.GitHubClientID))
	}
	if a.Entra.Tenant != "" {
		l.UseEntra(entra.Config{Tenant: a.Entra.Tenant, ClientID: a.Entra.ClientID, Audience: a.Entra.Audience})
	}
	return l
}
