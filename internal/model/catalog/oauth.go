package catalog

import (
	"github.com/keyvalet/keyvalet/internal/outside/oauth"
)

// OAuth returns the part of an auth that describes an OAuth provider.
func (a Auth) OAuth() oauth.Provider {
	return oauth.Provider{
		TokenEndpoint: a.TokenEndpoint, AuthorizationEndpoint: a.AuthorizationEndpoint, DeviceEndpoint: a.DeviceEndpoint,
		GrantType: a.GrantType, ClientAuth: a.ClientAuth, Scopes: a.Scopes,
	}
}
