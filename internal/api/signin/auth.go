// Package signin holds the routes with which an app signs its users in and out.
package signin

import (
	"errors"
	"log/slog"
	"net/http"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/earn/signin"
)

const maxBodyBytes = 4 << 10

// API serves the routes.
type API struct{ SignIn *signin.Service }

// Mount adds the routes.
func (a API) Mount(mux *http.ServeMux) {
	for pattern, handle := range map[string]func(http.ResponseWriter, *http.Request) error{
		"GET /auth/providers": a.providers,
		"POST /auth/start":    a.start,
		"GET /auth/poll/{id}": a.poll,
		"GET /auth/whoami":    a.signedIn(whoami),
		"POST /auth/revoke":   a.signedIn(a.revoke),
		"GET /auth/usage":     a.signedIn(a.usage),
		"POST /auth/budget":   a.signedIn(a.lowerBudget),
	} {
		wire.HandleForApps(mux, pattern, func(w http.ResponseWriter, r *http.Request) {
			switch err := handle(w, r); {
			case fault.Is(err, fault.TokenInvalid):
				wire.Unauthorized(w, err)
			case err != nil:
				wire.TextError(w, 0, err)
			}
		})
	}
}

func answer(w http.ResponseWriter, v any, err error) error {
	if err == nil {
		wire.JSON(w, http.StatusOK, v)
	}
	return err
}

func (a API) providers(w http.ResponseWriter, r *http.Request) error {
	return answer(w, map[string]any{"providers": a.SignIn.Providers()}, a.SignIn.Admit(r.Context(), wire.SignInCaller(r)))
}

func (a API) start(w http.ResponseWriter, r *http.Request) error {
	data, err := wire.ReadBody(r, maxBodyBytes, `send only {"provider": "…"}`)
	if err == nil && len(data) > 0 {
		err = wire.CheckJSON(data)
	}
	if err != nil {
		return err
	}
	provider := "openai" // only for none at all: a mistyped one is refused
	if named := gjson.GetBytes(data, "provider"); named.Type != gjson.Null {
		provider = named.String()
	}
	started, err := a.SignIn.Start(r.Context(), wire.SignInCaller(r), provider)
	return answer(w, started, err)
}

func (a API) poll(w http.ResponseWriter, r *http.Request) error {
	polled, err := a.SignIn.Poll(r.Context(), wire.SignInCaller(r), r.PathValue("id"))
	switch {
	case fault.Is(err, fault.TokenInvalid) || errors.Is(err, signin.ErrConflictingKeys):
		return err
	case fault.Is(err, fault.NotFound):
		w.Header().Set(wire.ErrorHeader, string(fault.NotFound))
		wire.JSON(w, http.StatusNotFound, signin.Polled{Status: "error", Error: err.Error()})
		return nil
	case err != nil && !fault.Is(err, fault.RateLimited):
		slog.Error("poll a sign-in", "requestId", wire.RequestID(w), "cause", err)
	}
	return answer(w, polled, nil) // clients give up on any other status
}

func (a API) signedIn(handle func(http.ResponseWriter, *http.Request, *signin.Session) error) func(http.ResponseWriter, *http.Request) error {
	return func(w http.ResponseWriter, r *http.Request) error {
		session, err := a.SignIn.Authenticate(r.Context(), wire.SignInCaller(r), false)
		if err != nil {
			return err
		}
		return handle(w, r, session)
	}
}

func whoami(w http.ResponseWriter, _ *http.Request, s *signin.Session) error {
	return answer(w, map[string]any{
		"user": map[string]string{"id": s.UserID, "provider": s.Provider}, "session": map[string]int64{"expires": s.ExpiresAt.Unix()},
	}, nil)
}

func (a API) revoke(w http.ResponseWriter, r *http.Request, s *signin.Session) error {
	err := a.SignIn.SignOut(r.Context(), s)
	if err == nil {
		w.WriteHeader(http.StatusNoContent)
	}
	return err
}

func (a API) usage(w http.ResponseWriter, r *http.Request, s *signin.Session) error {
	me, err := a.SignIn.Broker.Me(r.Context(), s.Pass)
	return answer(w, me, err)
}

func (a API) lowerBudget(w http.ResponseWriter, r *http.Request, s *signin.Session) error {
	var in struct {
		Amount     *money.Amount `json:"budgetUsd"`
		DailyCalls *int64        `json:"dailyCalls"`
	}
	data, err := wire.ReadBody(r, maxBodyBytes, "send only budgetUsd or dailyCalls")
	if err == nil {
		err = wire.Decode(data, &in)
	}
	if err == nil {
		err = a.SignIn.LowerBudget(r.Context(), s, signin.Budget(in))
	}
	if err != nil {
		return err
	}
	return a.usage(w, r, s)
}
