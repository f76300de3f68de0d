package inject

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"time"

	"golang.org/x/oauth2"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/vault"
	"github.com/keyvalet/keyvalet/internal/outside/oauth"
)

// errExpired is what a token endpoint would say if there were a refresh token to show it.
var errExpired = &oauth2.RetrieveError{ErrorCode: "expired_token", Response: &http.Response{StatusCode: http.StatusBadRequest}}

func newOAuth2(s spec) (Strategy, error) {
	client, forPerson := oauth.ParseSecret(string(s.secret)), s.GrantType != oauth.ClientCredentials
	switch {
	case !forPerson && (client.ClientID == "" || client.ClientSecret == ""):
		return nil, shapeError(`{"clientId": "…", "clientSecret": "…"}`)
	case client.ClientID == "":
		return nil, shapeError(`{"clientId": "…", "clientSecret": "…", "refreshToken": "…"}, or get those with: keyvalet credential login`)
	case forPerson && client.RefreshToken == "" && client.AccessToken == "":
		return nil, fault.Invalid("the secret is an OAuth client without a refreshToken").Try("give consent with: keyvalet credential login ID --client-file FILE")
	}
	config, err := oauth.Config(s.OAuth(), client)
	if err != nil {
		return nil, err
	}
	// A provider's scopes are what a log-in asks for. The person may have given fewer, and a refresh must not ask for more.
	if forPerson && s.Credential != nil && !s.Credential.HasOwnAuth() {
		config.Scopes = nil
	}
	initial := vault.Token{Access: client.AccessToken}
	if client.ExpiresAtMs > 0 {
		initial.RenewAt = oauth.RenewAt(time.UnixMilli(client.ExpiresAtMs))
	} else if forPerson && client.RefreshToken == "" { // Some providers' tokens never expire.
		initial.RenewAt = time.Now().AddDate(100, 0, 0)
	}
	return newIssued(s, issuer{
		initial: initial, secrets: []string{client.ClientSecret, client.RefreshToken}, byLogin: forPerson,
		fetch: func(ctx context.Context, through *http.Client, old vault.Token) (oauth.Token, error) {
			var params url.Values
			if refresh := cmp.Or(old.Refresh, client.RefreshToken); forPerson && refresh == "" {
				return oauth.Token{}, errExpired
			} else if forPerson {
				params = url.Values{"grant_type": {oauth.RefreshToken}, "refresh_token": {refresh}}
			}
			return oauth.Fetch(oauth.Through(ctx, through), config, params)
		},
	})
}
