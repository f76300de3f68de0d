package console

import (
	"cmp"
	"net/http"
	"time"

	"github.com/keyvalet/keyvalet/internal/api/route"
	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/earn/signin"
)

// devicePage asks for a code, then for an answer, and then says how to go on.
type devicePage struct {
	Code string
	// FormKey goes into the page's forms as a hidden field.
	FormKey    string
	Budget     money.Amount
	DailyCalls int64
	Asked      *signin.Asked
	Ends       time.Time
	Consented  *signin.Consented
	Declined   bool
}

// public serves a page that needs no log-in. Its form is posted to the same address, and load returns the page even if it fails.
func (c *Console) public(t route.Table, name, title string, form route.Fields, load func(*request) (any, notice, error)) {
	serve := func(w http.ResponseWriter, r *http.Request) {
		f, status := c.publicFrame(title), http.StatusOK
		f.Section = "/" + name
		if r.Method == http.MethodPost {
			if err := readForm(w, r); err != nil {
				fail(w, f, err)
				return
			}
			f.Address = f.Section
		}
		var err error
		if f.Data, f.Notice, err = load(&request{Request: r}); err != nil {
			status, f.Notice = explain(err)
		}
		render(w, status, name, f)
	}
	addOpenPage(t, "/"+name, title, serve)
	t.Add(route.Route{Pattern: "POST /" + name, Summary: title + ": its form", In: route.FormOf(form), Out: route.OK(route.HTML), Handler: serve})
}

func (r *request) address() string { return wire.PeerOf(r.Context()).Address }

func (r *request) budget() (b signin.Budget, err error) {
	if b.Amount, err = r.dollars("budgetUsd"); err == nil {
		b.DailyCalls, err = r.whole("dailyCalls", "calls a day")
	}
	return b, err
}

func (c *Console) device(r *request) (any, notice, error) {
	p := &devicePage{Code: fault.Clip(r.field("userCode"), 40), Budget: signin.DefaultBudget, DailyCalls: signin.DefaultDailyCalls}
	p.FormKey = c.SignIn.FormKey(r.address())
	if r.Method != http.MethodPost {
		return p, notice{}, nil
	}
	return p, notice{}, c.answerCode(r, p)
}

func (c *Console) answerCode(r *request, p *devicePage) error {
	asked, err := c.SignIn.Find(r.Context(), p.Code, r.address())
	if err != nil {
		return err
	}
	p.Asked, p.Ends = &asked, time.Now().Add(asked.Lifetime)
	if r.PostForm.Has("decline") {
		err := c.SignIn.Decline(r.Context(), p.Code, r.address())
		p.Declined = err == nil
		return err
	}
	if r.PostForm.Has("apiKey") || r.PostForm.Has("budgetUsd") || r.PostForm.Has("dailyCalls") {
		err = c.consentToSignIn(r, p)
	}
	if p.Asked == nil || p.Consented != nil || asked.Provider.Pasted {
		return err
	}
	// The answer is the page that names the app, so this client may consent next.
	noteErr := c.SignIn.NoteShown(r.Context(), p.Code, r.address())
	return cmp.Or(err, noteErr)
}

func (c *Console) consentToSignIn(r *request, p *devicePage) error {
	budget, err := r.budget()
	p.Budget, p.DailyCalls = *cmp.Or(budget.Amount, &p.Budget), *cmp.Or(budget.DailyCalls, &p.DailyCalls)
	if p.Asked.Elsewhere && r.field("confirm") != p.Code {
		return fault.New(fault.Conflict, "nothing was given yet").Try("read the warning, then answer again")
	}
	if err != nil {
		return err
	}
	answer := signin.Answer{Code: p.Code, Address: r.address(), APIKey: r.field("apiKey"), FormKey: r.field("formKey"), Budget: budget}
	consented, err := c.SignIn.Consent(r.Context(), answer)
	if err == nil {
		p.Consented = &consented
	} else if fault.Is(err, fault.NotFound) {
		p.Asked = nil
	}
	return err
}
