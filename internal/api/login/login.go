// Package login serves the ways in which a person proves who they are.
package login

import (
	"encoding/base64"
	"errors"
	"log/slog"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/keyvalet/keyvalet/internal/api/route"
	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/egress"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/rate"
	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/model/people"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

const (
	// attemptLifetime is how long a person has between beginning a log-in and finishing it.
	attemptLifetime = 10 * time.Minute
	maxNextBytes    = 1024
	// stepsPerAddress is how many steps of logging in one address may take in a minute. A log-in takes two, and a whole office may share an address.
	stepsPerAddress = 240
)

// Method is an identity provider that the log-in page offers.
type Method struct{ Name, Path string }

// Login serves the routes.
type Login struct {
	People    *people.Service
	Vault     *vault.Vault
	Egress    *egress.Client
	Keys      *seal.Keys
	PublicURL *url.URL
	Providers []Provider
	// Domains lists the email domains whose people may join without having been added, if their address is verified.
	Domains []string
	// BuilderSignUp lets anyone else with a GitHub account join as a builder.
	BuilderSignUp bool
	// Start logs in someone who has just proved who they are, and sends them to the local path next.
	Start func(w http.ResponseWriter, r *http.Request, userID, next string)

	Windows rate.Windows
}

// Mount declares the routes.
func (l *Login) Mount(t route.Table) {
	pages, page := t.In(route.Pages), route.OK(route.HTML)
	pages.Add(route.Route{Pattern: "GET /login/{provider}?next", Summary: "Go to an identity provider", Handler: l.withProvider(l.leave)})
	pages.Add(route.Route{Pattern: "GET /login/{provider}/callback?code&state", Summary: "Come back from an identity provider", Out: page, Handler: l.withProvider(l.comeBack)})
	pages.Add(route.Route{Pattern: "GET /login/passkey.js", Summary: "The script for passkeys", Out: route.OK(route.Media{"text/javascript": nil}), Handler: serveScript})
	pages.Add(route.Route{Pattern: "POST /login/passkey", Summary: "Log in by passkey", In: route.AnyForm, Out: page, Handler: l.limited(l.form(l.finishAssertion))})
	pages.Add(route.Route{Pattern: "POST /login/passkey/register", Summary: "Set up a passkey", In: route.AnyForm, Out: page, Handler: l.limited(l.form(l.finishRegistration))})

	scripts, passkeyOptions := t.In(route.People), route.OK(route.Fields{"publicKey": route.AnyObject})
	scripts.Add(route.Route{Pattern: "POST /login/passkey/options", Summary: "Begin a log-in by passkey", Out: passkeyOptions, Handler: l.limited(options(l.beginAssertion))})
	scripts.Add(route.Route{
		Pattern: "POST /login/passkey/register/options", Summary: "Begin to set up a passkey",
		In: route.FormOf(route.Fields{"invitation": ""}), Out: passkeyOptions, Handler: l.limited(options(l.beginRegistration)),
	})
}

// limited counts a step of logging in against the limit of the caller's address.
func (l *Login) limited(handle http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if err := l.Windows.Take(rate.Address("log-in", wire.PeerOf(r.Context()).Address, stepsPerAddress)); err != nil {
			wire.Error(w, err)
			return
		}
		handle(w, r)
	}
}

// withProvider serves a step of logging in with the identity provider that the path names.
func (l *Login) withProvider(step func(http.ResponseWriter, *http.Request, Provider)) http.HandlerFunc {
	return l.limited(func(w http.ResponseWriter, r *http.Request) {
		i := slices.IndexFunc(l.Providers, func(p Provider) bool { return p.id == r.PathValue("provider") })
		if i < 0 {
			wire.Error(w, fault.New(fault.NotFound, "this broker has no such identity provider").Try("choose one at /login"))
			return
		}
		step(w, r, l.Providers[i])
	})
}

// Methods lists the identity providers that are set up.
func (l *Login) Methods() (methods []Method) {
	for _, p := range l.Providers {
		methods = append(methods, Method{p.name, p.path()})
	}
	return methods
}

// localPath returns next if every browser takes it for a path on this site, and otherwise "/".
func localPath(next string) string {
	if !wire.IsLocalPath(next) || len(next) > maxNextBytes {
		return "/"
	}
	return next
}

// end logs the person in, or sends them back to the log-in page. The page gets a fixed code, and the log gets the reason.
func (l *Login) end(w http.ResponseWriter, r *http.Request, userID, next string, err error) {
	w.Header().Set("Cache-Control", "no-store")
	next = localPath(next)
	if err == nil {
		l.Start(w, r, userID, next)
		return
	}
	query := url.Values{"error": {"failed"}}
	if _, denied := errors.AsType[denial](err); denied {
		query.Set("error", "denied")
	}
	if next != "/" {
		query.Set("next", next)
	}
	slog.Warn("a log-in did not succeed", "requestId", wire.RequestID(w), "path", r.URL.Path, "cause", fault.Clip(err.Error(), 300))
	http.Redirect(w, r, "/login?"+query.Encode(), http.StatusSeeOther)
}

// denial is an error that means that the person was refused, and not that something failed.
type denial struct{ error }

// asDenial marks the refusals among the people service's errors.
func asDenial(err error) error {
	if fault.Is(err, fault.PolicyViolation) || fault.Is(err, fault.TokenInvalid) || fault.Is(err, fault.NotFound) {
		return denial{err}
	}
	return err
}

// attempt is a log-in under way. The browser keeps it in a sealed cookie, so one that is never finished costs the broker nothing.
type attempt[T any] struct {
	Began time.Time `json:"began"`
	Data  T         `json:"data"`
}

func (l *Login) cookie(value string, maxAge int) *http.Cookie {
	// SameSite is Lax so that the browser sends the cookie when it returns from an identity provider.
	c := &http.Cookie{Name: "keyvalet_attempt", Value: value, Path: "/login/", MaxAge: maxAge, HttpOnly: true, SameSite: http.SameSiteLaxMode}
	if l.PublicURL.Scheme == "https" {
		c.Name, c.Path, c.Secure = "__Host-"+c.Name, "/", true // The prefix keeps a sibling domain from setting this cookie.
	}
	return c
}

// remember stores an attempt in the browser's cookie, sealed so that it opens only for the same purpose.
func remember[T any](l *Login, w http.ResponseWriter, purpose string, data T) error {
	sealed, err := l.Keys.Seal(attempt[T]{time.Now(), data}, "log-in attempt", purpose)
	if err == nil {
		http.SetCookie(w, l.cookie(base64.RawURLEncoding.EncodeToString(sealed), int(attemptLifetime.Seconds())))
	}
	return err
}

var errNoAttempt = errors.New("this browser began no such log-in, or took too long")

// recall takes the attempt back from the browser.
func recall[T any](l *Login, w http.ResponseWriter, r *http.Request, purpose string) (a attempt[T], _ error) {
	cleared := l.cookie("", -1)
	c, err := r.Cookie(cleared.Name)
	if err != nil {
		return a, errNoAttempt
	}
	http.SetCookie(w, cleared)
	sealed, err := base64.RawURLEncoding.DecodeString(c.Value)
	if err != nil || l.Keys.Open(sealed, &a, "log-in attempt", purpose) != nil || time.Since(a.Began) > attemptLifetime {
		return a, errNoAttempt
	}
	return a, nil
}
