package operator

import "net/http"

func (a *API) mountPasskeys(mux *http.ServeMux) {
	mux.Handle("GET /api/users/{id}/passkeys", a.serve(http.StatusOK, func(r *request) (any, error) {
		return a.People.ListPasskeys(r.Context(), r.actor, r.id())
	}))
	mux.Handle("DELETE /api/users/{id}/passkeys/{passkey}", a.serve(http.StatusOK, func(r *request) (any, error) {
		id := r.PathValue("passkey")
		return Deleted{id, true}, a.People.RemovePasskey(r.Context(), r.actor, r.id(), id)
	}))
}
