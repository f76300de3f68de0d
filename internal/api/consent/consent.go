// Package consent holds the routes with which an app asks for a grant and gets tokens. They keep the error bodies that their clients expect.
package consent

import (
	"encoding/json"
	"errors"
	"net/http"
	"strings"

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

type route func(http.ResponseWriter, *http.Request) (any, error)

func serve(status int, handle route) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if answer, err := handle(w, r); err != nil {
			wire.TextError(w, 0, err)
		} else {
			wire.JSON(w, status, answer)
		}
	}
}

// MountForApps adds the routes for apps, which are open to other sites' pages.
func (a *API) MountForApps(mux *http.ServeMux) {
	for pattern, handler := range map[string]http.HandlerFunc{
		"GET /health": serve(http.StatusOK, func(http.ResponseWriter, *http.Request) (any, error) {
			return map[string]string{"status": "ok", "service": "aipassport-broker"}, nil
		}),
		"GET /.well-known/jwks.json":  serve(http.StatusOK, func(_ http.ResponseWriter, r *http.Request) (any, error) { return a.Consent.PublicKeys(r.Context()) }),
		"POST /grant-requests":        serve(http.StatusCreated, a.ask),
		"POST /tokens":                serve(http.StatusCreated, a.issue),
		"GET /tokens/{token}/inspect": serve(http.StatusOK, a.inspect),
	} {
		wire.HandleForApps(mux, pattern, handler)
	}
}

// Mount adds the route that apps and owners share, and the owner's own.
func (a *API) Mount(mux *http.ServeMux) {
	mux.Handle("GET /grants/{id}", serve(http.StatusOK, a.get))
	mux.HandleFunc("OPTIONS /grants/{id}", wire.Preflight)
	if a.Owner != nil {
		mux.Handle("GET /grants", serve(http.StatusOK, a.list))
		mux.Handle("POST /grants/{id}/{action}", serve(http.StatusOK, a.decide))
	}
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
	request := map[string]any{"id": v.App.RequestID, "createdAt": shown.CreatedAt, "appName": app.Name, "appUrl": app.URL, "scope": app.Scope, "reason": app.Reason}
	return map[string]any{"grantRequest": request, "grant": shown, "approvalUrl": a.LinkURL + "/consent/" + v.ID}, nil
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
	return map[string]string{
		"token": t.Token, "tokenId": t.TokenID, "tokenType": kind, "grantId": t.GrantID, "issuedAt": stamp(t.IssuedAt), "expiresAt": stamp(t.ExpiresAt),
	}, err
}

func (a *API) inspect(_ http.ResponseWriter, r *http.Request) (any, error) {
	v, err := a.Consent.Inspect(r.Context(), r.PathValue("token"))
	if f, ok := errors.AsType[*fault.Error](err); ok && f.Code == fault.TokenInvalid {
		return map[string]any{"valid": false, "reason": f.Message}, nil
	} else if err != nil {
		return nil, err
	}
	return map[string]any{"valid": true, "grant": show(v).briefGrant}, nil
}
