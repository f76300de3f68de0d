package operator

import (
	"time"

	"github.com/keyvalet/keyvalet/internal/api/route"
	"github.com/keyvalet/keyvalet/internal/earn/lease"
	"github.com/keyvalet/keyvalet/internal/model/notify"
)

func (a *API) mountPeople(t route.Table) {
	a.add(t, "POST /api/users", route.Owners, "Add a person", creating(a.People.Create).needs("email").created())
	a.add(t, "GET /api/users", route.Owners, "List people", listing(a.People.List))
	a.add(t, "GET /api/users/{id}", route.Owners, "Show a person", byID(a.People.Get))
	a.add(t, "PATCH /api/users/{id}", route.Owners, "Change or disable a person", changing(a.People.Update))
	a.add(t, "POST /api/users/{id}/tokens", route.Owners, "Make a personal token", byID(a.People.NewToken).created())
	a.add(t, "GET /api/users/{id}/tokens", route.Owners, "List personal tokens", byID(a.People.Tokens))
	a.add(t, "DELETE /api/users/{id}/tokens/{token}", route.Owners, "Revoke a personal token, by its id", deletingPart("token", a.People.RevokeToken))
	a.add(t, "POST /api/users/{id}/invitations", route.Owners, "Make a link that sets up a passkey", answering(a.invite).created())
	a.add(t, "GET /api/users/{id}/passkeys", route.Owners, "List passkeys", byID(a.People.ListPasskeys))
	a.add(t, "DELETE /api/users/{id}/passkeys/{passkey}", route.Owners, "Remove a passkey", deletingPart("passkey", a.People.RemovePasskey))
	a.add(t, "GET /api/users/{id}/factors", route.Owners, "Show second factors", byID(a.Access.Factors))
	a.add(t, "POST /api/users/{id}/factors", route.Owners, "Change second factors; your own need a challenge", taking(a.changeFactors).orChallenge())
	a.add(t, "POST /api/console-links", route.Owners, "Make a link that logs you in to the console", answering(a.consoleLink).created())
	a.add(t, "GET /api/notifications", route.Owners, "List your inbox", answering(a.listNotifications))
	a.add(t, "POST /api/notifications/read", route.Owners, "Mark your inbox as read", taking(a.readNotifications))
}

// Link is an address that works once. Its secret is in the fragment, which no server or log sees.
type Link struct {
	URL       string    `json:"url"`
	ExpiresAt time.Time `json:"expiresAt,omitzero"`
}

func (a *API) invite(r *request) (Link, error) {
	k, err := a.People.Invite(r.Context(), r.actor, r.id())
	return Link{a.LinkURL + "/invite#" + k.Text, k.ExpiresAt}, err
}

func (a *API) consoleLink(r *request) (Link, error) {
	secret, err := a.People.NewLink(r.Context(), r.actor)
	return Link{URL: a.LinkURL + "/login/link#" + secret}, err
}

func (a *API) listNotifications(r *request) ([]notify.Notification, error) {
	return a.Notify.Inbox(r.Context(), r.actor.ID)
}

type markedRead struct {
	Read bool `json:"read"`
}

func (a *API) readNotifications(r *request, _ struct{}) (markedRead, error) {
	return markedRead{true}, a.Notify.MarkRead(r.Context(), r.actor.ID)
}

func (a *API) changeFactors(r *request, in lease.FactorChange) (lease.Factors, error) {
	challenge, err := a.Access.ChangeFactors(r.Context(), r.actor, r.id(), in)
	if err != nil {
		return lease.Factors{}, err
	}
	if challenge != nil {
		return lease.Factors{}, r.challenge(challenge)
	}
	return a.Access.Factors(r.Context(), r.actor, r.id())
}
