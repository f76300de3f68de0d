// Package consent serves the routes with which an app asks for a grant and gets tokens. They keep the error bodies that their clients expect.
package consent

import (
	"encoding/json"
	"errors"
	"net/http"
	"strings"

	"github.com/keyvalet/keyvalet/internal/api/route"
	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/earn/consent"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

const maxBodyBytes = 100 << 10

// API serves the routes.
type API struct {
	Consent *consent.Service
	// Owner authenticates the operator or a person. Without it the owner's routes are not served.
	Owner func(*http.Request) (identity.Actor, error)
	// LinkURL is the base of links for people.
	LinkURL string
}

func serve(status int, handle func(http.ResponseWriter, *http.Request) (any, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if answer, err := handle(w, r); err != nil {
			wire.TextError(w, 0, err)
		} else {
			wire.JSON(w, status, answer)
		}
	}
}

// MountForApps declares the routes for apps, which other sites' pages may call.
func (a *API) MountForApps(t route.Table) {
	t = t.In(route.Consent)
	t.Add(route.Route{
		Pattern: "GET /health", Summary: "Tell an app that this is a broker",
		Out: route.OK(health{}), CrossSite: true, Handler: serve(http.StatusOK, reportHealth),
	})
	t.Add(route.Route{
		Pattern: "GET /.well-known/jwks.json", Summary: "Get the keys that sign apps' tokens",
		Out: route.OK(route.KeySet), CrossSite: true, Handler: serve(http.StatusOK, a.publicKeys),
	})
	t.Add(route.Route{
		Pattern: "POST /grant-requests", Summary: "Ask for a grant; only this answer has its whole id",
		In: requestShape(), Out: route.Created(asked{}), CrossSite: true, Handler: serve(http.StatusCreated, a.ask),
	})
	t.Add(route.Route{
		Pattern: "POST /tokens", Summary: "Get a token for the whole id of an approved grant",
		In: route.Needing(route.Fields{"grantId": "", "*": true}, "grantId"), Out: route.Created(issuedToken{}), CrossSite: true, Handler: serve(http.StatusCreated, a.issue),
	})
	t.Add(route.Route{
		Pattern: "GET /tokens/{token}/inspect", Summary: "Tell whether a token is valid",
		Out: route.OK(inspection{}), CrossSite: true, Handler: serve(http.StatusOK, a.inspect),
	})
}

// Mount declares the route that apps and owners share, and the routes for owners alone.
func (a *API) Mount(t route.Table) {
	t = t.In(route.Consent)
	t.Preflight("/grants/{id}")
	t.Add(route.Route{
		Pattern: "GET /grants/{id}", Who: []route.Caller{route.Anonymous, route.Operator, route.Person}, Summary: "Poll a grant by its whole id, or show it to its owner",
		Out: route.OK(shownGrant{}), Handler: serve(http.StatusOK, a.get),
	})
	forOwners := t.When(a.Owner != nil)
	forOwners.Add(route.Route{
		Pattern: "GET /grants", Who: route.Owners, Summary: "List apps' grants",
		Out: route.OK([]shownGrant{}), Handler: serve(http.StatusOK, a.list),
	})
	forOwners.Add(route.Route{
		Pattern: "POST /grants/{id}/{action}", Who: route.Owners, Summary: "Decide: the action is approve, deny or revoke",
		In: consent.Approval{}, Out: route.OK(shownGrant{}), Handler: serve(http.StatusOK, a.decide),
	})
}

func reportHealth(http.ResponseWriter, *http.Request) (any, error) {
	return health{Status: "ok", Service: "aipassport-broker"}, nil
}

func (a *API) publicKeys(_ http.ResponseWriter, r *http.Request) (any, error) {
	return a.Consent.PublicKeys(r.Context())
}

func (a *API) ask(_ http.ResponseWriter, r *http.Request) (any, error) {
	data, err := readBody(r)
	if err != nil {
		return nil, err
	}
	app, err := parseRequest(data)
	if err != nil {
		return nil, err
	}
	app.Origin, app.Address = fault.Clip(r.Header.Get("Origin"), 300), wire.PeerOf(r.Context()).Address
	v, wholeID, err := a.Consent.Ask(r.Context(), app, wire.ProofOf(r))
	if err != nil {
		return nil, err
	}
	shown := show(v)
	shown.ID = wholeID
	request := shownRequest{ID: v.App.RequestID, CreatedAt: shown.CreatedAt, AppName: app.Name, AppURL: app.URL, Scope: app.Scope, Reason: app.Reason}
	return asked{Request: request, Grant: shown, ApprovalURL: a.LinkURL + "/consent/" + v.ID}, nil
}

func (a *API) get(w http.ResponseWriter, r *http.Request) (any, error) {
	var v grant.View
	var err error
	if id := r.PathValue("id"); strings.Contains(id, ".") || r.Header["Authorization"] == nil || a.Owner == nil {
		wire.AllowOrigins(w)
		v, err = a.Consent.Poll(r.Context(), id, wire.PeerOf(r.Context()).Address)
	} else if actor, denied := a.Owner(r); denied != nil {
		err = denied
	} else {
		v, err = a.Consent.Get(r.Context(), actor, id)
	}
	if err != nil {
		return nil, err
	}
	return show(v), nil
}

func (a *API) list(_ http.ResponseWriter, r *http.Request) (any, error) {
	actor, err := a.Owner(r)
	if err != nil {
		return nil, err
	}
	all, err := a.Consent.List(r.Context(), actor)
	shown := []shownGrant{}
	for _, v := range all {
		shown = append(shown, show(v))
	}
	return shown, err
}

func (a *API) decide(_ http.ResponseWriter, r *http.Request) (any, error) {
	actor, err := a.Owner(r)
	if err != nil {
		return nil, err
	}
	var v grant.View
	ctx, id := r.Context(), r.PathValue("id")
	switch r.PathValue("action") {
	case "approve":
		var approval consent.Approval
		if approval, err = readApproval(r); err == nil {
			v, err = a.Consent.Approve(ctx, actor, id, approval)
		}
	case "deny":
		v, err = a.Consent.Deny(ctx, actor, id)
	case "revoke":
		v, err = a.Consent.Revoke(ctx, actor, id)
	default:
		return nil, fault.New(fault.NotFound, "Route not found").Try("use approve, deny or revoke")
	}
	if fault.Is(err, fault.NotFound) {
		err = fault.New(fault.NotFound, "Grant %s not found", fault.Clip(consent.Public(id), 36)).Try("see yours with: keyvalet grant list")
	}
	if err != nil {
		return nil, err
	}
	return show(v), nil
}

// readApproval is strict, unlike the apps' routes: a mistyped limit would give more than the owner meant to.
func readApproval(r *http.Request) (approval consent.Approval, err error) {
	data, err := readBody(r)
	if err == nil {
		err = wire.Decode(data, &approval)
	}
	return approval, err
}

func (a *API) issue(_ http.ResponseWriter, r *http.Request) (any, error) {
	data, err := readBody(r)
	if err != nil {
		return nil, err
	}
	var in struct {
		GrantID string `json:"grantId"`
	}
	if json.Unmarshal(data, &in) != nil || in.GrantID == "" {
		return nil, wire.FieldErrors{"grantId": {"Required"}}
	}
	t, err := a.Consent.Issue(r.Context(), in.GrantID, wire.ProofOf(r))
	kind := "Bearer"
	if t.Binding.Key != "" {
		kind = "DPoP"
	}
	return issuedToken{Token: t.Token, TokenID: t.TokenID, TokenType: kind, GrantID: t.GrantID, IssuedAt: stamp(t.IssuedAt), ExpiresAt: stamp(t.ExpiresAt)}, err
}

func (a *API) inspect(_ http.ResponseWriter, r *http.Request) (any, error) {
	v, err := a.Consent.Inspect(r.Context(), r.PathValue("token"))
	if f, ok := errors.AsType[*fault.Error](err); ok && f.Code == fault.TokenInvalid {
		return inspection{Reason: f.Message}, nil
	} else if err != nil {
		return nil, err
	}
	return inspection{Valid: true, Grant: new(show(v).briefGrant)}, nil
}
