package operator

import (
	"net/http"
	"slices"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// lastingKeyRoutes create a way to log in that would outlive the directory's short-lived token, so that token may not use them.
var lastingKeyRoutes = []string{"POST /api/users/{id}/tokens", "POST /api/users/{id}/invitations", "POST /api/console-links"}

// directoryActor returns whom an access token of the directory names.
func (a *API) directoryActor(r *http.Request, token string) (identity.Actor, error) {
	actor, err := a.People.Directory.Authenticate(r.Context(), token)
	if fault.Is(err, fault.TokenInvalid) {
		a.Broker.CountBadToken()
	}
	if err == nil && slices.Contains(lastingKeyRoutes, r.Pattern) {
		return identity.Actor{}, fault.Policy("an Entra ID token cannot make a personal token, an invitation or a log-in link").Try("log in to the console, and do it there")
	}
	return actor, err
}
