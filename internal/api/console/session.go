package console

import (
	"crypto/subtle"
	"net/http"

	"github.com/keyvalet/keyvalet/internal/api/route"
	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/people"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

// maxForm has room for the largest secret, percent-encoded.
const maxForm = 4 * vault.MaxSecretBytes

var sameOrigin http.CrossOriginProtection

func (c *Console) mountSessions(t route.Table) {
	addOpenPage(t, "/login?next&error", "The log-in page", c.loginPage)
	addOpenPage(t, "/invite", "The page of an invitation", func(w http.ResponseWriter, _ *http.Request) {
		render(w, http.StatusOK, "invite", frame{Title: "Set up your passkey"})
	})
	addOpenPage(t, "/login/link", "The page of a log-in link", func(w http.ResponseWriter, _ *http.Request) {
		render(w, http.StatusOK, "link", frame{Title: "Logging in"})
	})
	t.Add(route.Route{Pattern: "POST /login/link", Summary: "Log in by link", In: route.AnyForm, Out: route.OK(route.HTML), Handler: c.redeemLink})
	t.Add(route.Route{Pattern: "POST /console/logout", Who: route.FormSenders, Summary: "Log out", In: route.AnyForm, Handler: c.logOut})
}

func (c *Console) cookie(value string) *http.Cookie { return c.namedCookie("keyvalet_session", value) }

// namedCookie returns a cookie or, for no value, the one that removes it.
func (c *Console) namedCookie(name, value string) *http.Cookie {
	cookie := &http.Cookie{Name: name, Value: value, Path: "/", HttpOnly: true, SameSite: http.SameSiteLaxMode}
	if c.PublicURL.Scheme == "https" {
		cookie.Name, cookie.Secure = "__Host-"+cookie.Name, true
	}
	if value == "" {
		cookie.MaxAge = -1
	}
	return cookie
}

func (c *Console) session(r *http.Request) string {
	if cookie, err := r.Cookie(c.cookie("").Name); err == nil {
		return cookie.Value
	}
	return ""
}

// reader authenticates a request for a page.
func (c *Console) reader(r *http.Request) (identity.Actor, error) {
	if r.Header.Get("Authorization") != "" {
		return c.Bearer(r)
	}
	return c.People.Authenticate(r.Context(), people.Session, c.session(r))
}

// writer authenticates a form. Browsers send the cookie to the host's other ports too, so the form must also carry the pair secret.
func (c *Console) writer(w http.ResponseWriter, r *http.Request) (identity.Actor, error) {
	if err := readForm(w, r); err != nil {
		return identity.Actor{}, err
	}
	session := c.session(r)
	if subtle.ConstantTimeCompare([]byte(r.PostFormValue("pair")), []byte(c.People.Pair(session))) != 1 {
		return identity.Actor{}, fault.Policy("this browser is not fully logged in, so nothing was changed").Try("log in again, with JavaScript and site storage allowed")
	}
	return c.People.Authenticate(r.Context(), people.Session, session)
}

func readForm(w http.ResponseWriter, r *http.Request) error {
	if sameOrigin.Check(r) != nil {
		return fault.Policy("another site sent this form, so nothing was changed").Try("use the console's own pages")
	}
	r.Body = http.MaxBytesReader(w, r.Body, maxForm)
	if r.ParseForm() != nil {
		return fault.Invalid("the form is too large or damaged").Try("go back and send it again")
	}
	return nil
}

// localPath returns next if no browser can read it as another site's address, and otherwise the console's home page.
func localPath(next string) string {
	if !wire.IsLocalPath(next) {
		return "/console"
	}
	return next
}

// StartSession logs in someone who has just proved who they are. Its answer is the only one that contains the pair secret.
func (c *Console) StartSession(w http.ResponseWriter, r *http.Request, userID, next string) {
	session, err := c.People.BeginSession(r.Context(), userID)
	if err != nil {
		fail(w, frame{}, err)
		return
	}
	http.SetCookie(w, c.cookie(session))
	render(w, http.StatusOK, "welcome", frame{Title: "Logging in", Data: map[string]string{"Pair": c.People.Pair(session), "Next": localPath(next)}})
}

func (c *Console) loginPage(w http.ResponseWriter, r *http.Request) {
	_, err := c.reader(r)
	data := map[string]any{"Next": localPath(r.URL.Query().Get("next")), "Methods": c.Methods, "LoggedIn": err == nil}
	render(w, http.StatusOK, "login", frame{Title: "Log in", Data: data})
}

func (c *Console) redeemLink(w http.ResponseWriter, r *http.Request) {
	if err := readForm(w, r); err != nil {
		fail(w, frame{}, err)
		return
	}
	secret := r.PostFormValue("secret")
	actor, err := c.People.Authenticate(r.Context(), people.Link, secret)
	// Any site could send the browser to an attacker's own log-in link, and keys that were then added would be the attacker's.
	// So the person first confirms whose account it is.
	if err == nil && !actor.IsOperator() && r.PostFormValue("as") != actor.Email {
		render(w, http.StatusOK, "confirm", frame{Title: "Log in", Data: map[string]string{"Email": actor.Email, "Secret": secret, "Next": r.PostFormValue("next")}})
		return
	}
	actor, err = c.People.Redeem(r.Context(), people.Link, secret)
	if err != nil {
		fail(w, frame{}, fault.From(err).Try("get a new link with: keyvalet console"))
		return
	}
	c.StartSession(w, r, actor.ID, r.PostFormValue("next"))
}

func (c *Console) logOut(w http.ResponseWriter, r *http.Request) {
	_, err := c.writer(w, r)
	if err == nil {
		err = c.People.EndSession(r.Context(), c.session(r))
	}
	if err != nil && !fault.Is(err, fault.TokenInvalid) {
		fail(w, frame{}, err)
		return
	}
	http.SetCookie(w, c.cookie(""))
	http.Redirect(w, r, "/login", http.StatusSeeOther)
}
