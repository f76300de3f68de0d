// Package console serves the pages for people. A page is a template in pages/ and a function that loads its data;
// an action handles a form and is answered with a page.
package console

import (
	"fmt"
	"net/http"
	"net/url"

	"github.com/keyvalet/keyvalet/internal/api/login"
	"github.com/keyvalet/keyvalet/internal/api/route"
	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/earn/consent"
	"github.com/keyvalet/keyvalet/internal/earn/lease"
	"github.com/keyvalet/keyvalet/internal/earn/signin"
	"github.com/keyvalet/keyvalet/internal/gate/approval"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/notify"
	"github.com/keyvalet/keyvalet/internal/model/people"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto"
)

// Console serves the pages.
type Console struct {
	People    *people.Service
	Consent   *consent.Service
	Approvals *approval.Desk
	Access    *lease.Service
	Notify    *notify.Service
	// SignIn is nil if the relay is off.
	SignIn    *signin.Service
	Broker    *httpproto.Broker
	PublicURL *url.URL
	// Bearer authenticates an Authorization header, which opens pages but not forms.
	Bearer  func(*http.Request) (identity.Actor, error)
	Methods []login.Method
}

// request is an HTTP request, with the person who sent it.
type request struct {
	*http.Request
	actor identity.Actor
	id    string
	// shownAt is the address of a form's answer, if that is not the page that had the form.
	shownAt string
}

type page struct {
	template, title string
	load            func(*Console, *request) (any, error)
}

// notice tells the reader the result of a form. Its Secret is shown only this once.
type notice struct {
	Text, Hint, Secret string
	Failed             bool
	Points             []string
	// Opens is set if Secret is a link to follow.
	Opens     bool
	Challenge *challenge
	Decision  *lease.Decision
	// leadsTo is the page to go on to, in place of the form's own.
	leadsTo string
}

func done(format string, args ...any) notice { return notice{Text: fmt.Sprintf(format, args...)} }

type action func(*Console, *request) (notice, error)

var overviewPage = page{"overview", "Overview", (*Console).overview}

// add serves a page. An action is posted to its page's address, followed by its name.
func (c *Console) add(t route.Table, path string, p page, actions map[string]action) {
	t.Add(route.Route{Pattern: "GET " + path, Who: route.PageReaders, Summary: p.title, Out: route.OK(route.HTML), Handler: c.get(p)})
	for name, act := range actions {
		addForm(t, path+"/"+name, p.title+": its "+name+" form", c.post(p, act))
	}
}

// addForm declares a form that only someone who is logged in may send.
func addForm(t route.Table, path, summary string, handler http.HandlerFunc) {
	t.Add(route.Route{Pattern: "POST " + path, Who: route.FormSenders, Summary: summary, In: route.AnyForm, Out: route.OK(route.HTML), Handler: handler})
}

// addOpenPage declares a page that needs no log-in.
func addOpenPage(t route.Table, path, summary string, handler http.HandlerFunc) {
	t.Add(route.Route{Pattern: "GET " + path, Summary: summary, Out: route.OK(route.HTML), Handler: handler})
}

// MountFiles adds what every page may link to.
func (c *Console) MountFiles(t route.Table) {
	t = t.In(route.Pages)
	t.Add(route.Route{Pattern: "GET /console/static/{file}", Summary: "A style sheet, script or picture", Out: route.OK(route.AnyBody), Handler: serveStatic})
	c.mountManual(t)
}

// MountSignIn adds the pages for the users of apps, who do not log in.
func (c *Console) MountSignIn(t route.Table) {
	t = t.In(route.Pages).When(c.SignIn != nil)
	c.public(t, "device", "Sign in", route.Fields{"userCode": "", "apiKey?": "", "budgetUsd?": "", "*": true}, c.device)
	c.public(t, "me", "Your sign-ins", route.AnyObject, c.me)
}

// Mount adds the console's own pages.
func (c *Console) Mount(t route.Table) {
	t = t.In(route.Pages)
	c.add(t, "/console", overviewPage, nil)
	c.add(t, "/console/{$}", overviewPage, nil)
	c.add(t, "/console/credentials", page{"credentials", "Credentials", (*Console).credentials}, map[string]action{
		"test": (*Console).testCredential, "rotate": (*Console).rotateCredential, "switch": (*Console).switchCredential,
	})
	c.add(t, "/console/credentials/new", page{"catalogue", "Add a credential", (*Console).catalogue}, nil)
	c.add(t, "/console/credentials/new/{provider}", page{"provider", "Add a credential", (*Console).provider}, map[string]action{"add": (*Console).addCredential})
	c.add(t, "/console/grants", page{"grants", "Grants", (*Console).grants}, map[string]action{"revoke": (*Console).revokeGrant})
	c.add(t, "/consent/{id}", page{"consent", "An app asks for access", (*Console).consent}, map[string]action{"approve": (*Console).approve, "deny": (*Console).deny})
	c.add(t, "/access-requests/{id}", page{"ask", "A program asks", (*Console).ask}, map[string]action{"approve": (*Console).allow, "deny": (*Console).refuse})
	c.add(t, "/console/audit", page{"audit", "Audit", (*Console).audit}, nil)
	c.add(t, "/console/people", page{"people", "People", (*Console).people}, map[string]action{
		"add": (*Console).addPerson, "update": (*Console).updatePerson, "switch": (*Console).switchPerson, "invite": (*Console).invite,
		"token": (*Console).newToken, "revoke-token": (*Console).revokeToken,
	})
	c.mountSessions(t)
	c.mountAccess(t)
	c.mountApps(t.When(c.manyApps()))
}

func (c *Console) mountApps(t route.Table) {
	c.add(t, "/apps", page{"apps", "Apps", (*Console).apps}, nil)
	c.add(t, "/apps/new", newAppPage, nil)
	addForm(t, "/apps/new/create", "Register an app", c.writing(c.createApp))
	c.add(t, "/apps/{id}", appPage, map[string]action{
		"key": (*Console).createAppKey, "revoke-key": (*Console).revokeAppKey, "origin": (*Console).changeOrigin, "update": (*Console).updateApp, "revoke": (*Console).revokeApp,
	})
	t.Add(route.Route{Pattern: "GET /cli-init?port=N&state", Who: route.PageReaders, Summary: "A new app for a waiting command", Out: route.OK(route.HTML), Handler: c.cliInit})
	addForm(t, "/cli-init/create", "Register an app for a waiting command", c.writing(c.createAppForCLI))
}

// Home answers a browser's GET /.
func (c *Console) Home(w http.ResponseWriter, r *http.Request) {
	if c.SignIn != nil {
		if _, err := c.reader(r); fault.Is(err, fault.TokenInvalid) {
			f := c.publicFrame("Sign in with your own AI account")
			f.Data = map[string]any{"URL": c.PublicURL.String(), "Apps": c.manyApps()}
			render(w, http.StatusOK, "landing", f)
			return
		}
	}
	c.get(overviewPage)(w, r)
}

// reading serves a page that needs a log-in. It redirects a browser without one to the log-in page.
func (c *Console) reading(serve func(http.ResponseWriter, *request)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		actor, err := c.reader(r)
		switch {
		case fault.Is(err, fault.TokenInvalid) && r.Header.Get("Authorization") == "":
			http.Redirect(w, r, c.PublicURL.String()+"/login?next="+url.QueryEscape(r.URL.RequestURI()), http.StatusSeeOther)
		case err != nil:
			fail(w, frame{}, err)
		default:
			serve(w, &request{Request: r, actor: actor, id: wire.RequestID(w)})
		}
	}
}

func (c *Console) writing(serve func(http.ResponseWriter, *request)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		actor, err := c.writer(w, r)
		if err != nil {
			fail(w, frame{}, err)
			return
		}
		serve(w, &request{Request: r, actor: actor, id: wire.RequestID(w)})
	}
}

func (c *Console) get(p page) http.HandlerFunc {
	return c.reading(func(w http.ResponseWriter, r *request) {
		if p.template == overviewPage.template && c.onlyBuilds(r.actor) {
			http.Redirect(w, r.Request, "/apps", http.StatusSeeOther)
			return
		}
		c.show(w, r, p, http.StatusOK, notice{})
	})
}

func (c *Console) post(p page, act action) http.HandlerFunc {
	return c.writing(func(w http.ResponseWriter, r *request) {
		status := http.StatusOK
		n, err := act(c, r)
		if err != nil {
			again := n.Challenge
			status, n = explain(err)
			n.Challenge = again
		} else if n.leadsTo != "" {
			http.Redirect(w, r.Request, n.leadsTo, http.StatusSeeOther)
			return
		}
		c.show(w, r, p, status, n)
	})
}

func (c *Console) show(w http.ResponseWriter, r *request, p page, status int, n notice) {
	f := c.frameFor(r, p.title)
	data, err := p.load(c, r)
	if err != nil {
		fail(w, f, err)
		return
	}
	f.Notice, f.Data = n, data
	render(w, status, p.template, f)
}
