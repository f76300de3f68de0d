// Package entra checks the tokens of one Microsoft Entra ID tenant, and reads its people and groups from Graph.
package entra

import (
	"context"
	"net/http"

	"golang.org/x/oauth2"
	"golang.org/x/sync/singleflight"

	"github.com/keyvalet/keyvalet/internal/outside/jwks"
	"github.com/keyvalet/keyvalet/internal/outside/oauth"
)

const (
	loginSite = "https://login.microsoftonline.com"
	graphSite = "https://graph.microsoft.com"
)

// Config names an app registration.
type Config struct {
	// Tenant and ClientID are GUIDs in lower case. Audience is the App ID URI, which a v1 token may carry in place of ClientID.
	Tenant, ClientID, Audience string
	Secret                     func(context.Context) (string, error)
	HTTP                       *http.Client
}

// Client speaks to the tenant, but not before it is needed, so an outage cannot stop start-up.
type Client struct {
	Config
	// versions has the signing keys for each value of a token's ver claim.
	versions map[string]*jwks.Set
	app      oauth.AppToken
	pause    pause
	reading  singleflight.Group
}

// New returns a client.
func New(config Config) *Client {
	c := &Client{Config: config}
	keys := func(issuer, base string) *jwks.Set {
		return &jwks.Set{Name: "Entra ID", HTTP: c.HTTP, Discovery: base + "/.well-known/openid-configuration", Issuer: issuer, Site: loginSite}
	}
	c.versions = map[string]*jwks.Set{
		"1.0": keys("https://sts.windows.net/"+c.Tenant+"/", c.authority()),
		"2.0": keys(c.Issuer(), c.Issuer()),
	}
	return c
}

func (c *Client) authority() string { return loginSite + "/" + c.Tenant }

// Issuer names the tenant, whichever version a token has.
func (c *Client) Issuer() string { return c.authority() + "/v2.0" }

// Endpoint is where the tenant logs people in and issues tokens.
func (c *Client) Endpoint() oauth2.Endpoint {
	return oauth2.Endpoint{AuthURL: c.authority() + "/oauth2/v2.0/authorize", TokenURL: c.authority() + "/oauth2/v2.0/token", AuthStyle: oauth2.AuthStyleInParams}
}
