package console

import (
	"cmp"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/earn/signin"
)

// usageDays is how far back an app's usage goes.
const usageDays = 30

var appPage = page{"app", "App", (*Console).app}

func (c *Console) manyApps() bool { return c.SignIn != nil && c.SignIn.ManyApps }

func (c *Console) apps(r *request) (_ any, err error) {
	var p struct {
		Apps   []*signin.App
		Switch *signin.Switch
	}
	p.Apps, err = c.SignIn.Apps(r.Context(), r.actor)
	if err == nil && r.actor.IsOperator() {
		p.Switch = new(signin.Switch)
		*p.Switch, err = c.SignIn.Switch(r.Context(), r.actor)
	}
	slices.SortFunc(p.Apps, func(a, b *signin.App) int { return b.CreatedAt.Compare(a.CreatedAt) })
	return p, err
}

type appForm struct {
	signin.AppInput
	// CLI is set if a `keyvalet app init` command is waiting for the new app's secret.
	CLI *waitingCLI
}

// newApp shows the form for a new app, filled in from the link's query or from a form that was just refused.
func (c *Console) newApp(r *request) (any, error) { return appForm{AppInput: r.appInput()}, nil }

func (r *request) appInput() signin.AppInput {
	return signin.AppInput{Name: r.FormValue("name"), Origin: r.FormValue("origin"), Type: signin.KeyKind(r.FormValue("type"))}
}

func (c *Console) createApp(w http.ResponseWriter, r *request) {
	made, err := c.SignIn.CreateApp(r.Context(), r.actor, r.appInput())
	if err != nil {
		status, n := explain(err)
		c.show(w, r, newAppPage, status, n)
		return
	}
	r.SetPathValue("id", made.ID)
	r.shownAt = "/apps/" + made.ID
	c.show(w, r, appPage, http.StatusOK, newKey(made))
}

var newAppPage = page{"newapp", "Register an app", (*Console).newApp}

func newKey(made signin.NewApp) notice {
	if made.Secret != "" {
		return notice{Text: "The app's new secret", Hint: "Copy it now: it is not shown again. Keep it on your server, as AUTH_AI_SECRET.", Secret: made.Secret}
	}
	return notice{Text: "The app's new publishable key", Hint: "Copy it now: it is not shown again. It goes in your pages, and works from the app's origins only.", Secret: made.PublishableKey}
}

func (c *Console) app(r *request) (any, error) {
	app, err := c.SignIn.GetApp(r.Context(), r.actor, r.PathValue("id"))
	rows, usageErr := c.SignIn.AppUsage(r.Context(), r.actor, r.PathValue("id"))
	return map[string]any{
		"App": app, "Usage": newDaily(rows, time.Now().UTC().AddDate(0, 0, 1-usageDays), usageDays),
		"Operator": r.actor.IsOperator(), "UnprovedCap": signin.UnprovedDailyCap,
	}, cmp.Or(err, usageErr)
}

func (c *Console) createAppKey(r *request) (notice, error) {
	made, err := c.SignIn.CreateKey(r.Context(), r.actor, r.PathValue("id"), signin.KeyKind(r.field("type")))
	return newKey(made), err
}

func (c *Console) revokeAppKey(r *request) (notice, error) {
	_, err := c.SignIn.RevokeKey(r.Context(), r.actor, r.PathValue("id"), r.field("id"))
	return done("The key no longer works."), err
}

func (c *Console) changeOrigin(r *request) (notice, error) {
	app, err := c.SignIn.ChangeOrigin(r.Context(), r.actor, r.PathValue("id"), r.field("do"), r.field("origin"))
	if err != nil || r.field("do") != "verify" {
		return done("The origins are changed."), err
	}
	if slices.ContainsFunc(app.Origins, func(o signin.Origin) bool { return o.Verified && strings.EqualFold(o.Origin, r.field("origin")) }) {
		return done("The record was found."), nil
	}
	return notice{Text: "The record was not found", Hint: "A change to DNS can take some minutes to show.", Failed: true}, nil
}

func (c *Console) updateApp(r *request) (notice, error) {
	rate, rateErr := r.whole("rateLimit", "calls a minute")
	daily, dailyErr := r.whole("dailyCap", "calls a day")
	if err := cmp.Or(rateErr, dailyErr); err != nil {
		return notice{}, err
	}
	change := signin.AppChange{Name: new(r.field("name")), DailyCap: daily}
	if rate != nil {
		change.RateLimit = new(int(*rate))
	}
	_, err := c.SignIn.UpdateApp(r.Context(), r.actor, r.PathValue("id"), change)
	return done("Saved."), err
}

func (c *Console) revokeApp(r *request) (notice, error) {
	_, err := c.SignIn.RevokeApp(r.Context(), r.actor, r.PathValue("id"))
	return done("Revoked. The app's keys and sign-ins have ended."), err
}
