package operator

import (
	"strings"

	"github.com/keyvalet/keyvalet/internal/api/route"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/earn/signin"
)

func (a *API) mountApps(t route.Table) {
	// While sign-in is off these routes still answer, to say how to turn it on.
	add := func(pattern string, who []route.Caller, summary string, e endpoint) {
		if a.SignIn == nil {
			e.handle = signInOff
		}
		a.add(t, pattern, who, summary, e)
	}
	add("POST /api/apps", route.Owners, "Register an app; its key is shown once", creating(a.SignIn.CreateApp).needs("name", "origin").created())
	add("GET /api/apps", route.Owners, "List apps", listing(a.SignIn.Apps))
	add("GET /api/apps/{id}", route.Owners, "Show an app", byID(a.SignIn.GetApp))
	add("PATCH /api/apps/{id}", route.Owners, "Change an app's name or limits", changing(a.SignIn.UpdateApp))
	add("DELETE /api/apps/{id}", route.Owners, "Revoke an app", byID(a.SignIn.RevokeApp))
	add("POST /api/apps/{id}/keys", route.Owners, "Make another key", taking(a.createAppKey).created())
	add("DELETE /api/apps/{id}/keys/{key}", route.Owners, "Revoke a key, by its id", answering(a.revokeAppKey))
	add("POST /api/apps/{id}/origins/{action}", route.Owners, "Act on an origin: "+strings.Join(signin.OriginActions, ", "),
		taking(a.changeOrigin).needs("origin"))
	add("GET /api/apps/{id}/usage", route.Owners, "Sum an app's usage", byID(a.SignIn.AppUsage))
	add("GET /api/pause", route.OperatorOnly, "Show the relay's switch", listing(a.SignIn.Switch))
	add("PUT /api/pause", route.OperatorOnly, "Set the relay's switch", taking(a.setPause).needs("state"))
	add("POST /api/signin-secret/rotate", route.OperatorOnly, "Replace the secret that signs sign-ins", answering(a.rotateSignInSecret))
}

func signInOff(*request) (any, error) {
	return nil, fault.New(fault.NotFound, "sign-in is off on this broker").Try("start it with --signin single or --signin apps")
}

func (a *API) createAppKey(r *request, in struct {
	Type signin.KeyKind `json:"type"`
}) (signin.NewApp, error) {
	return a.SignIn.CreateKey(r.Context(), r.actor, r.id(), in.Type)
}

func (a *API) revokeAppKey(r *request) (*signin.App, error) {
	return a.SignIn.RevokeKey(r.Context(), r.actor, r.id(), r.PathValue("key"))
}

func (a *API) changeOrigin(r *request, in struct {
	Origin string `json:"origin"`
}) (*signin.App, error) {
	return a.SignIn.ChangeOrigin(r.Context(), r.actor, r.id(), r.PathValue("action"), in.Origin)
}

func (a *API) setPause(r *request, in struct {
	State signin.State `json:"state"`
}) (signin.Switch, error) {
	return a.SignIn.Pause(r.Context(), r.actor, in.State)
}

type rotated struct {
	Rotated bool `json:"rotated"`
}

func (a *API) rotateSignInSecret(r *request) (rotated, error) {
	return rotated{true}, a.SignIn.Rotate(r.Context(), r.actor)
}
