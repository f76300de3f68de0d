package console

import (
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/people"
)

type peoplePage struct {
	Me     identity.Actor
	Roles  []identity.Role
	Users  []people.User
	Tokens []people.Key
}

func (c *Console) people(r *request) (_ any, err error) {
	p := peoplePage{Me: r.actor, Roles: identity.Roles}
	if r.actor.IsAdmin() {
		p.Users, err = c.People.List(r.Context(), r.actor)
	}
	if err == nil && !r.actor.IsOperator() {
		p.Tokens, err = c.People.Tokens(r.Context(), r.actor, r.actor.ID)
	}
	return p, err
}

func (r *request) person() people.Input {
	return people.Input{
		Email: r.field("email"), Name: r.field("name"), Role: identity.Role(r.field("role")), Groups: r.list("groups"),
		AllowMultipleLeases: new(r.PostForm.Has("manyLeases")),
	}
}

func (c *Console) addPerson(r *request) (notice, error) {
	u, err := c.People.Create(r.Context(), r.actor, r.person())
	return done("Added %s. Invite them to set up a passkey.", u.Email), err
}

func (c *Console) updatePerson(r *request) (notice, error) {
	u, err := c.People.Update(r.Context(), r.actor, r.field("id"), r.person())
	return done("Saved %s.", u.Email), err
}

func (c *Console) switchPerson(r *request) (notice, error) {
	u, err := c.People.Update(r.Context(), r.actor, r.field("id"), people.Input{Disabled: new(r.field("to") == "disabled")})
	if u.Disabled {
		return done("Disabled %s. Their log-ins, tokens and grants have ended.", u.Email), err
	}
	return done("Enabled %s.", u.Email), err
}

func (c *Console) invite(r *request) (notice, error) {
	k, err := c.People.Invite(r.Context(), r.actor, r.field("id"))
	return notice{
		Text: "This link sets up a passkey", Hint: "It works once and expires " + relative(k.ExpiresAt) + ". Whoever opens it gets the account, so send it privately.",
		Secret: c.PublicURL.String() + "/invite#" + k.Text,
	}, err
}

func (c *Console) newToken(r *request) (notice, error) {
	k, err := c.People.NewToken(r.Context(), r.actor, r.actor.ID)
	return notice{Text: "Your new personal token", Hint: "Copy it now: it is not shown again.", Secret: k.Text}, err
}

func (c *Console) revokeToken(r *request) (notice, error) {
	return done("The token no longer works."), c.People.RevokeToken(r.Context(), r.actor, r.actor.ID, r.field("id"))
}
