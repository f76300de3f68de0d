package operator

import (
	"time"
)

func (a *API) revokeUserToken(r *request) (any, error) {
	return Deleted{r.PathValue("token"), true}, a.People.RevokeToken(r.Context(), r.actor, r.id(), r.PathValue("token"))
}

// Link is an address that works once. Its secret is in the fragment, which no server or log sees.
type Link struct {
	URL       string    `json:"url"`
	ExpiresAt time.Time `json:"expiresAt,omitzero"`
}

func (a *API) invite(r *request) (any, error) {
	k, err := a.People.Invite(r.Context(), r.actor, r.id())
	return Link{a.LinkURL + "/invite#" + k.Text, k.ExpiresAt}, err
}

func (a *API) consoleLink(r *request) (any, error) {
	secret, err := a.People.NewLink(r.Context(), r.actor)
	return Link{URL: a.LinkURL + "/login/link#" + secret}, err
}

func (a *API) rotateSigningKey(r *request, in struct {
	Revoke bool `json:"revoke"`
}) (any, error) {
	if err := a.Consent.Rotate(r.Context(), r.actor, in.Revoke); err != nil {
		return nil, err
	}
	return a.Consent.PublicKeys(r.Context())
}
