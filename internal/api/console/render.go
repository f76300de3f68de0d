package console

import (
	"bytes"
	"cmp"
	"embed"
	"fmt"
	"html/template"
	"log/slog"
	"net/http"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/earn/consent"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

//go:embed *.html pages static
var files embed.FS

const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; frame-ancestors 'none'; form-action 'self'"

type link struct{ Name, Path string }

var sections = []link{
	{"Overview", "/console"}, {"Credentials", "/console/credentials"}, {"Grants", "/console/grants"}, {"Access", accessPath},
	{"Audit", "/console/audit"}, {"People", "/console/people"},
}

var appsSection, manualSection = link{"Apps", "/apps"}, link{"Manual", "/docs"}

// frame is what the layout needs. A page's own template gets Data.
type frame struct {
	Title, Who string
	Sections   []link
	// Section is the path of the current section. After a form was sent, Address is the address that the browser should show.
	Section, Address string
	// Tabs are the section's own pages, and Tab is the path of the current page.
	Tabs []link
	Tab  string
	// Inbox is set if the reader has an inbox, which a builder has not.
	Inbox  bool
	Unread int
	Notice notice
	Data   any
	// Public is set on a page that needs no log-in.
	Public bool
	// PostsTo is the one address outside the broker to which the page may send a form.
	PostsTo string
}

func (c *Console) publicFrame(title string) frame {
	f := frame{Title: title, Sections: []link{manualSection}, Public: true}
	if c.SignIn != nil {
		f.Sections = []link{{"Enter a code", "/device"}, {"Your sign-ins", "/me"}, manualSection}
	}
	return f
}

func (c *Console) onlyBuilds(actor identity.Actor) bool {
	return c.manyApps() && actor.Role == identity.Builder
}

func (c *Console) frameFor(r *request, title string) frame {
	f := frame{Title: title, Who: cmp.Or(r.actor.Email, r.actor.ID), Sections: sections}
	if c.onlyBuilds(r.actor) {
		f.Sections = []link{appsSection, {"Your tokens", "/console/people"}, manualSection}
	} else if c.manyApps() {
		f.Sections = append(slices.Clip(sections), appsSection)
	}
	for _, s := range f.Sections {
		if strings.HasPrefix(r.URL.Path, s.Path) || r.URL.Path == "/" && f.Section == "" {
			f.Section = s.Path
		}
	}
	f.Inbox = r.actor.RequireOwner() == nil
	if f.Inbox {
		f.Unread, _ = c.Notify.Unread(r.Context(), r.actor.ID) // If the count cannot be read, the page is still useful without it.
	}
	if strings.HasPrefix(r.URL.Path, inboxPath) {
		f.Section = inboxPath
	}
	f.Tabs, f.Tab = accessTabs(r)
	if f.Tabs != nil {
		f.Section = accessPath
	}
	if r.Method == http.MethodPost {
		f.Address = cmp.Or(r.shownAt, path.Dir(r.URL.EscapedPath()))
	}
	return f
}

// templates are parsed on first use, so that parsing them does not slow down the start of every command.
var templates = sync.OnceValue(func() map[string]*template.Template {
	layout := template.Must(template.New("layout.html").Funcs(template.FuncMap{
		"join": func(items []string) string { return strings.Join(items, ", ") }, "number": number, "dollars": dollars, "relative": relative, "sentence": sentence,
		"providerName": providerName, "plain": fault.PrintableLines, "words": inWords, "has": slices.Contains[[]string],
		"choices": func(of string) []string { return choices[of] }, "secondsTo": func(t time.Time) int { return int(time.Until(t).Seconds()) },
	}).ParseFS(files, "*.html"))
	entries, _ := files.ReadDir("pages")
	all := map[string]*template.Template{}
	for _, e := range entries {
		all[strings.TrimSuffix(e.Name(), ".html")] = template.Must(template.Must(layout.Clone()).ParseFS(files, "pages/"+e.Name()))
	}
	return all
})

func render(w http.ResponseWriter, status int, name string, f frame) {
	var body bytes.Buffer
	if err := templates()[name].Execute(&body, f); err != nil {
		slog.Error("draw a console page", "page", name, "error", err)
		http.Error(w, "The page could not be drawn.", http.StatusInternalServerError)
		return
	}
	h := w.Header()
	h.Set("Content-Type", "text/html; charset=utf-8")
	h.Set("Content-Security-Policy", strings.TrimSpace(contentPolicy+" "+f.PostsTo))
	h.Set("X-Frame-Options", "DENY")
	h.Set("Cross-Origin-Opener-Policy", "same-origin")
	h.Set("Referrer-Policy", "same-origin")
	h.Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	_, _ = body.WriteTo(w)
}

func explain(err error) (int, notice) {
	e := fault.From(err)
	if e.Cause != nil {
		slog.Error("serve a console page", "error", e.Cause)
	}
	return wire.Status(e.Code), notice{Text: e.Message, Hint: e.Hint, Failed: true}
}

func fail(w http.ResponseWriter, f frame, err error) {
	status, n := explain(err)
	f.Title, f.Data = "That did not work", n
	render(w, status, "error", f)
}

func serveStatic(w http.ResponseWriter, r *http.Request) {
	http.ServeFileFS(w, r, files, "static/"+path.Base(r.PathValue("file")))
}

// providerName returns how the provider in an app's scope writes its name.
func providerName(scope grant.AppScope) string {
	if p := catalog.BuiltIn(consent.CatalogProvider(scope)); p != nil {
		return p.Name
	}
	return scope.Provider
}

func sentence(text string) string {
	if text == "" || text[0] < 'a' || text[0] > 'z' {
		return text
	}
	return strings.ToUpper(text[:1]) + text[1:]
}

// number groups a count's digits in threes.
func number(n int64) string {
	text := strconv.FormatInt(n, 10)
	for i := len(text) - 3; i > 0; i -= 3 {
		text = text[:i] + "," + text[i:]
	}
	return text
}

// dollars rounds to cents, unless that would hide the amount.
func dollars(a money.Amount) string {
	if a > 0 && a < money.Cent {
		return a.String()
	}
	cents := int64((a + money.Cent/2) / money.Cent)
	return fmt.Sprintf("$%s.%02d", number(cents/100), cents%100)
}

func relative(t time.Time) string {
	d, form := time.Until(t), "in %d %s"
	if d < 0 {
		d, form = -d, "%d %s ago"
	}
	switch {
	case d >= 48*time.Hour:
		return fmt.Sprintf(form, d.Round(24*time.Hour)/(24*time.Hour), "days")
	case d >= 2*time.Hour:
		return fmt.Sprintf(form, d.Round(time.Hour)/time.Hour, "hours")
	case d >= time.Minute:
		return fmt.Sprintf(form, d.Round(time.Minute)/time.Minute, "min")
	}
	return fmt.Sprintf(form, d/time.Second, "s")
}
