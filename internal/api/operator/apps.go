package operator

import (
	"net/http"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/earn/signin"
)

func (a *API) mountApps(mux *http.ServeMux) {
	for status, routes := range map[int]map[string]route{
		http.StatusCreated: {
			"POST /api/apps":           creating(a.SignIn.CreateApp),
			"POST /api/apps/{id}/keys": taking(a.createAppKey),
		},
		http.StatusOK: {
			"GET /api/apps":                        listing(a.SignIn.Apps),
			"GET /api/apps/{id}":                   byID(a.SignIn.GetApp),
			"PATCH /api/apps/{id}":                 changing(a.SignIn.UpdateApp),
			"DELETE /api/apps/{id}":                byID(a.SignIn.RevokeApp),
			"DELETE /api/apps/{id}/keys/{key}":     a.revokeAppKey,
			"POST /api/apps/{id}/origins/{action}": taking(a.changeOrigin),
			"GET /api/apps/{id}/usage":             byID(a.SignIn.AppUsage),
			"GET /api/pause":                       listing(a.SignIn.Switch),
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

func (a *API) setPause(r *request, in struct {
	State signin.State `json:"state"`
}) (any, error) {
	return a.SignIn.Pause(r.Context(), r.actor, in.State)
}

func (a *API) rotateSignInSecret(r *request) (any, error) {
	return map[string]bool{"rotated": true}, a.SignIn.Rotate(r.Context(), r.actor)
}
