package operator

import (
	"net/http"

	"github.com/keyvalet/keyvalet/internal/fault"
	"github.com/keyvalet/keyvalet/internal/signin"
)

func (a *API) mountApps(mux *http.ServeMux) {
	for status, routes := range map[int]map[string]route{
		http.StatusCreated: {
			"POST /api/apps":           taking(a.createApp),
			"POST /api/apps/{id}/keys": taking(a.createAppKey),
		},
		http.StatusOK: {
			"GET /api/apps":                        a.listApps,
			"GET /api/apps/{id}":                   a.getApp,
			"PATCH /api/apps/{id}":                 taking(a.updateApp),
			"DELETE /api/apps/{id}":                a.revokeApp,
			"DELETE /api/apps/{id}/keys/{key}":     a.revokeAppKey,
			"POST /api/apps/{id}/origins/{action}": taking(a.changeOrigin),
			"GET /api/apps/{id}/usage":             a.appUsage,
			"GET /api/pause":                       a.getPause,
			"PUT /api/pause":                       taking(a.setPause),
			"POST /api/signin-secret/rotate":       a.rotateSignInSecret,
		},
	} {
		for pattern, r := range routes {
			if a.SignIn == nil {
				r = signInOff
			}
			mux.Handle(pattern, a.serve(status, r))
		}
	}
}

func signInOff(*request) (any, error) {
	return nil, fault.New(fault.NotFound, "sign-in is off on this broker").Try("start it with --signin single or --signin apps")
}

func (a *API) createApp(r *request, in signin.AppInput) (any, error) {
	return a.SignIn.CreateApp(r.Context(), r.actor, in)
}

func (a *API) listApps(r *request) (any, error) { return a.SignIn.Apps(r.Context(), r.actor) }
func (a *API) getApp(r *request) (any, error)   { return a.SignIn.GetApp(r.Context(), r.actor, r.id()) }

func (a *API) updateApp(r *request, in signin.AppChange) (any, error) {
	return a.SignIn.UpdateApp(r.Context(), r.actor, r.id(), in)
}

func (a *API) revokeApp(r *request) (any, error) {
	return a.SignIn.RevokeApp(r.Context(), r.actor, r.id())
}

func (a *API) createAppKey(r *request, in struct {
	Type signin.KeyKind `json:"type"`
}) (any, error) {
	return a.SignIn.CreateKey(r.Context(), r.actor, r.id(), in.Type)
}

func (a *API) revokeAppKey(r *request) (any, error) {
	return a.SignIn.RevokeKey(r.Context(), r.actor, r.id(), r.PathValue("key"))
}

func (a *API) changeOrigin(r *request, in struct {
	Origin string `json:"origin"`
}) (any, error) {
	return a.SignIn.ChangeOrigin(r.Context(), r.actor, r.id(), r.PathValue("action"), in.Origin)
}

func (a *API) appUsage(r *request) (any, error) {
	return a.SignIn.AppUsage(r.Context(), r.actor, r.id())
}

func (a *API) getPause(r *request) (any, error) { return a.SignIn.Switch(r.Context(), r.actor) }

func (a *API) setPause(r *request, in struct {
	State signin.State `json:"state"`
}) (any, error) {
	return a.SignIn.Pause(r.Context(), r.actor, in.State)
}

func (a *API) rotateSignInSecret(r *request) (any, error) {
	return map[string]bool{"rotated": true}, a.SignIn.Rotate(r.Context(), r.actor)
}
