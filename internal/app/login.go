package app

import (
	"net/url"
	"regexp"

	"github.com/keyvalet/keyvalet/internal/api/login"
)

var domainName = regexp.MustCompile(`^[A-Za-z0-9-]+(\.[A-Za-z0-9-]+)+$`)

func (c *config) parseLogin() {
	if c.OIDCIssuer != "" {
		u, err := url.Parse(c.OIDCIssuer)
		c.require(err == nil && (u.Scheme == "https" || u.Scheme == "http") && u.Host != "" && u.User == nil && u.RawQuery == "" && u.Fragment == "",
			"oidc-issuer", "it takes the issuer's URL, like https://accounts.google.com")
	}
	c.require((c.OIDCIssuer == "") == (c.OIDCClientID == ""), "oidc-issuer, oidc-client-id", "give both or neither")
	for _, domain := range c.LoginDomains {
		c.require(domainName.MatchString(domain), "login-domain", "it takes what follows the @, like example.com, and no wildcard")
	}
	c.require(len(c.LoginDomains) == 0 || c.OIDCIssuer != "" || c.GitHubClientID != "", "login-domain",
		"it needs a provider that verifies addresses; add --oidc-issuer or --github-client-id")
}

func (a *app) login() *login.Login {
	l := &login.Login{People: a.people, Vault: a.broker.Vault, Egress: a.broker.Egress, Keys: a.keys, PublicURL: a.linkURL(), Domains: a.LoginDomains, BuilderSignUp: a.SignIn.BuilderSignUp}
	if a.OIDCIssuer != "" {
		l.Providers = append(l.Providers, login.OpenID(a.OIDCIssuer, a.OIDCClientID))
	}
	if a.GitHubClientID != "" {
		l.Providers = append(l.Providers, login.GitHub(a.GitHubClientID))
	}
	return l
}
