// Package entra checks the tokens of one Microsoft Entra ID tenant, and reads its people and groups from Graph.
package entra

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"time"

	"golang.org/x/oauth2"
	"golang.org/x/sync/singleflight"
)

const (
	loginSite      = "https://login.microsoftonline.com"
	graphSite      = "https://graph.microsoft.com"
	maxAnswerBytes = 8 << 20
)

// Config names an app registration.
type Config struct {
	// Tenant and ClientID are GUIDs in lower case. Audience is the App ID URI, which a v1 token may carry in place of ClientID.
	Tenant, ClientID, Audience string
	Secret                     func(context.Context) (string, error)
	// HTTP must follow no redirect.
	HTTP *http.Client
}

// Client speaks to the tenant, but not before it is needed, so an outage cannot stop start-up.
type Client struct {
	Config
	// versions is keyed by a token's ver claim.
	versions map[string]*keySet
	app      appToken
	pause    pause
	reading  singleflight.Group
}

// New returns a client.
func New(config Config) *Client {
	c := &Client{Config: config}
	const discovery = "/.well-known/openid-configuration"
	c.versions = map[string]*keySet{
		"1.0": {http: c.HTTP, issuer: "https://sts.windows.net/" + c.Tenant + "/", discovery: c.authority() + discovery},
		"2.0": {http: c.HTTP, issuer: c.Issuer(), discovery: c.Issuer() + discovery},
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

// onSite reports whether an address that an answer named stays on a site.
func onSite(address, site string) bool {
	u, err := url.Parse(address)
	return err == nil && u.User == nil && u.Scheme+"://"+u.Host == site
}

// refusal is an answer other than 200. Its body is dropped, since it may quote what was sent.
type refusal struct {
	status     int
	retryAfter string
}

func (r refusal) Error() string { return "the answer was " + http.StatusText(r.status) }

func getJSON(ctx context.Context, client *http.Client, address, bearer string, v any) error {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	r, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return err
	}
	if bearer != "" {
		r.Header.Set("Authorization", "Bearer "+bearer)
	}
	resp, err := client.Do(r)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return refusal{resp.StatusCode, resp.Header.Get("Retry-After")}
	}
	return json.NewDecoder(io.LimitReader(resp.Body, maxAnswerBytes)).Decode(v)
}
