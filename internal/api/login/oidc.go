package login

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"

	"github.com/keyvalet/keyvalet/internal/model/people"
	"github.com/keyvalet/keyvalet/internal/outside/jwks"
)

// OpenID returns an OpenID Connect provider. It is not contacted before someone logs in, so its outage cannot stop start-up.
func OpenID(client *http.Client, issuer, clientID string) Provider {
	keys := &jwks.Set{Name: "the OIDC provider", HTTP: client, Issuer: issuer, Discovery: strings.TrimSuffix(issuer, "/") + "/.well-known/openid-configuration"}
	return Provider{
		id: "oidc", name: "single sign-on", clientID: clientID, scopes: []string{oidc.ScopeOpenID, "email", "profile"},
		dialect: &openID{issuer: issuer, clientID: clientID, keys: keys},
	}
}

type openID struct {
	issuer, clientID string
	keys             *jwks.Set
	discovered       atomic.Pointer[oidc.Provider]
}

func (o *openID) discover(ctx context.Context) (*oidc.Provider, error) {
	if p := o.discovered.Load(); p != nil {
		return p, nil
	}
	p, err := oidc.NewProvider(ctx, o.issuer)
	if err != nil {
		return nil, fmt.Errorf("discover oidc-issuer: %w", err)
	}
	o.discovered.Store(p)
	return p, nil
}

func (o *openID) endpoint(ctx context.Context) (oauth2.Endpoint, error) {
	p, err := o.discover(ctx)
	if err != nil {
		return oauth2.Endpoint{}, err
	}
	return p.Endpoint(), nil
}

func (o *openID) identify(ctx context.Context, token *oauth2.Token, nonce string) (who people.External, _ error) {
	p, err := o.discover(ctx)
	if err != nil {
		return who, err
	}
	raw, _ := token.Extra("id_token").(string)
	config := &oidc.Config{ClientID: o.clientID}
	for _, algorithm := range jwks.Algorithms {
		config.SupportedSigningAlgs = append(config.SupportedSigningAlgs, string(algorithm))
	}
	id, err := oidc.NewVerifier(o.issuer, o.keys, config).Verify(ctx, raw)
	if err != nil {
		return who, err
	}
	var claims struct {
		Email string `json:"email"`
		// Some providers send a string.
		Verified any    `json:"email_verified"`
		Name     string `json:"name"`
		Party    string `json:"azp"`
	}
	if err := id.Claims(&claims); err != nil {
		return who, err
	}
	if id.Nonce != nonce || id.Subject == "" || claims.Party != "" && claims.Party != o.clientID {
		return who, errors.New("the ID token was not issued for this log-in")
	}
	who = people.External{Issuer: o.issuer, Subject: id.Subject, Email: claims.Email, Name: claims.Name, EmailVerified: claims.Verified == true || claims.Verified == "true"}
	if claims.Email != "" && claims.Verified != nil || p.UserInfoEndpoint() == "" {
		return who, nil
	}
	// In the code flow a provider may keep the address out of the ID token.
	info, err := p.UserInfo(ctx, oauth2.StaticTokenSource(token))
	if err != nil || info.Subject != id.Subject {
		return who, nil // A person who has logged in before is known by their subject, and needs no address.
	}
	who.Email, who.EmailVerified = info.Email, info.EmailVerified
	return who, nil
}
