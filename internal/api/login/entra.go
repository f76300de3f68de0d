package login

import (
	"context"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/rate"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/people"
	"github.com/keyvalet/keyvalet/internal/outside/entra"
)

// lookUpsPerPerson keeps someone who has no account here from using up the app's quota at Graph.
const lookUpsPerPerson = 10

// UseEntra makes a tenant of Microsoft Entra ID a way to log in, and the people's directory.
func (l *Login) UseEntra(config entra.Config) {
	p := Provider{id: "entra", name: "Microsoft", clientID: config.ClientID, scopes: []string{oidc.ScopeOpenID, "profile"}}
	config.HTTP = l.Egress.HTTP(true)
	config.Secret = func(ctx context.Context) (string, error) { return l.secret(ctx, p) }
	t := tenant{entra.New(config), l}
	p.dialect = t
	l.Providers, l.People.Directory = append(l.Providers, p), t
}

type tenant struct {
	*entra.Client
	login *Login
}

func (t tenant) endpoint(context.Context) (oauth2.Endpoint, error) { return t.Endpoint(), nil }

func (t tenant) identify(ctx context.Context, token *oauth2.Token, nonce string) (people.External, error) {
	raw, _ := token.Extra("id_token").(string)
	person, err := t.IDToken(ctx, raw, nonce)
	if err != nil {
		return people.External{}, err
	}
	who, err := t.external(ctx, person)
	return who, asDenial(err)
}

// Authenticate returns whom an access token names.
func (t tenant) Authenticate(ctx context.Context, token string) (identity.Actor, error) {
	person, err := t.AccessToken(ctx, token)
	if err != nil {
		return identity.Actor{}, err
	}
	who, err := t.external(ctx, person)
	if err == nil {
		_, err = t.login.People.LogIn(ctx, who, t.login.joinsAs(who))
	}
	if err != nil {
		return identity.Actor{}, err
	}
	return t.login.People.ByDirectoryID(ctx, person.ObjectID)
}

// external describes a person to the people service. Entra ID verifies no address in a token, so a newcomer's address is taken from their principal name in the directory.
func (t tenant) external(ctx context.Context, person entra.Person) (people.External, error) {
	who := people.External{Issuer: t.Issuer(), Subject: person.ObjectID, Groups: person.Groups, GroupsAt: person.GroupsAt}
	if _, err := t.login.People.ByDirectoryID(ctx, person.ObjectID); !fault.Is(err, fault.NotFound) {
		return who, err
	}
	if err := t.login.Windows.Take(rate.Limit{Key: "look-up of " + person.ObjectID, Of: "the limit for someone who has no account", PerMinute: lookUpsPerPerson}); err != nil {
		return who, err
	}
	member, err := t.Member(ctx, person.ObjectID)
	if fault.Is(err, fault.NotFound) {
		return who, nil // Without an address the person matches no account, and is refused.
	}
	who.Email, who.Name, who.EmailVerified = member.PrincipalName, member.Name, err == nil
	return who, err
}
