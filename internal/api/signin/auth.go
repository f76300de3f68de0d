// Package signin serves the routes with which an app signs its users in and out.
package signin

import (
	"errors"
	"log/slog"
	"net/http"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/api/route"
	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/earn/signin"
	"github.com/keyvalet/keyvalet/internal/gate"
)

const maxBodyBytes = 4 << 10

// API serves the routes.
type API struct{ SignIn *signin.Service }

// Mount declares the routes. Other sites' pages may call all of them.
func (a API) Mount(t route.Table) {
	t = t.In(route.SignIn).When(a.SignIn != nil)
	anApp := []route.Caller{route.Anonymous, route.AppSecret, route.PublishableKey}
	t.Add(route.Route{
		Pattern: "GET /auth/providers", Who: anApp, Summary: "List the providers on offer",
		Out: route.OK(offered{}), CrossSite: true, Handler: serve(a.providers),
	})
	t.Add(route.Route{
		Pattern: "POST /auth/start", Who: anApp, Summary: "Begin a sign-in",
		In: route.Fields{"provider?": "", "*": true}, Out: route.OK(signin.Started{}), CrossSite: true, Handler: serve(a.start),
	})
	t.Add(route.Route{
		Pattern: "GET /auth/poll/{id}", Who: anApp, Summary: "Poll a sign-in",
		Out: route.Answers{http.StatusOK: signin.Polled{}, http.StatusNotFound: route.OneOf{signin.Polled{}, fault.Error{}}}, CrossSite: true, Handler: serve(a.poll),
	})
	t.Add(route.Route{
		Pattern: "GET /auth/whoami", Who: route.SignedInUsers, Summary: "Show who signed in",
		Out: route.OK(signedInUser{}), CrossSite: true, Handler: a.signedIn(whoami),
	})
	t.Add(route.Route{
		Pattern: "GET /auth/usage", Who: route.SignedInUsers, Summary: "Show the sign-in's limits and what is left",
		Out: route.OK(gate.Me{}), CrossSite: true, Handler: a.signedIn(a.usage),
	})
	t.Add(route.Route{
		Pattern: "POST /auth/budget", Who: route.SignedInUsers, Summary: "Lower the budget",
		In: budget{}, Out: route.OK(gate.Me{}), CrossSite: true, Handler: a.signedIn(a.lowerBudget),
	})
	t.Add(route.Route{
		Pattern: "POST /auth/revoke", Who: route.SignedInUsers, Summary: "Sign out",
		Out: route.Answers{http.StatusNoContent: nil}, CrossSite: true, Handler: a.signedIn(a.revoke),
	})
}

// serve writes a handler's error in the form that the relay's clients expect.
func serve(handle func(http.ResponseWriter, *http.Request) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		switch err := handle(w, r); {
		case fault.Is(err, fault.TokenInvalid):
			wire.Unauthorized(w, err)
		case err != nil:
			wire.TextError(w, 0, err)
		}
	}
}

func answer(w http.ResponseWriter, v any, err error) error {
	if err == nil {
		wire.JSON(w, http.StatusOK, v)
	}
	return err
}

type offered struct {
	Providers []signin.Provider `json:"providers"`
}

func (a API) providers(w http.ResponseWriter, r *http.Request) error {
	return answer(w, offered{a.SignIn.Providers()}, a.SignIn.Admit(r.Context(), wire.SignInCaller(r)))
}

func (a API) start(w http.ResponseWriter, r *http.Request) error {
	data, err := wire.ReadBody(r, maxBodyBytes, `send only {"provider": "…"}`)
	if err == nil && len(data) > 0 {
		err = wire.CheckJSON(data)
	}
	if err != nil {
		return err
	}
	provider := "openai" // The default applies only if the request names no provider. A mistyped one is refused.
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
	return answer(w, polled, nil) // Clients give up on any status but 200, so a passing failure is reported as still pending.
}

func (a API) signedIn(handle func(http.ResponseWriter, *http.Request, *signin.Session) error) http.HandlerFunc {
	return serve(func(w http.ResponseWriter, r *http.Request) error {
		session, err := a.SignIn.Authenticate(r.Context(), wire.SignInCaller(r))
		if err != nil {
			return err
		}
		return handle(w, r, session)
	})
}

type signedInUser struct {
	User struct {
		ID       string `json:"id"`
		Provider string `json:"provider"`
	} `json:"user"`
	Session struct {
		Expires int64 `json:"expires"`
	} `json:"session"`
}

func whoami(w http.ResponseWriter, _ *http.Request, s *signin.Session) error {
	var who signedInUser
	who.User.ID, who.User.Provider, who.Session.Expires = s.UserID, s.Provider, s.ExpiresAt.Unix()
	return answer(w, who, nil)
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

type budget struct {
	Amount     *money.Amount `json:"budgetUsd"`
	DailyCalls *int64        `json:"dailyCalls"`
}

func (a API) lowerBudget(w http.ResponseWriter, r *http.Request, s *signin.Session) error {
	var in budget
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
