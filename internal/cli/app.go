package cli

import (
	"cmp"
	"fmt"
	"net/http"
	"strings"

	"github.com/spf13/cobra"

	"github.com/keyvalet/keyvalet/internal/earn/signin"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

const appsPath = "/api/apps"

func (c *cli) appCommand() *cobra.Command {
	all := command("list", "List your apps", "keyvalet app list", func(cmd *cobra.Command, _ []string) error {
		return show(c, cmd, http.MethodGet, appsPath, nil, func(apps []signin.App) {
			list(apps, "ID NAME TYPE STATE ORIGIN", "No apps yet. Register one with: keyvalet app init", func(a signin.App) []string {
				return []string{a.ID, a.Name, string(a.Type), cmp.Or(when(a.Live(), a.Origins[0].Status()), "revoked"), a.Origins[0].Origin}
			})
		})
	})
	one := command("show ID", "Show an app's origins, keys and limits", "keyvalet app show APP_ID", func(cmd *cobra.Command, args []string) error {
		return show(c, cmd, http.MethodGet, at(appsPath, args[0]), nil, printApp)
	})
	revoke := command("revoke ID", "End an app and all of its sign-ins", "keyvalet app revoke APP_ID", func(cmd *cobra.Command, args []string) error {
		return show(c, cmd, http.MethodDelete, at(appsPath, args[0]), nil, func(a signin.App) { say("Revoked %s.", a.Name) })
	})
	origin := command("origin ID ACTION ORIGIN", "Do to an app's origin one of: "+joined(signin.OriginActions), "keyvalet app origin APP_ID verify https://app.example.com",
		func(cmd *cobra.Command, args []string) error {
			return show(c, cmd, http.MethodPost, at(at(appsPath, args[0])+"/origins", args[1]), map[string]string{"origin": args[2]}, printApp)
		})
	key := command("key ID [TYPE]", "Add a secret or publishable key beside the old ones", "keyvalet app key APP_ID", func(cmd *cobra.Command, args []string) error {
		return show(c, cmd, http.MethodPost, at(appsPath, args[0])+"/keys", map[string]string{"type": strings.Join(args[1:], "")}, func(a signin.NewApp) {
			say("%s", cmp.Or(a.Secret, a.PublishableKey))
			note("Once the app uses it, end the old one with: keyvalet app revoke-key %s KEY_ID", a.ID)
		})
	})
	revokeKey := command("revoke-key ID KEY_ID", "End one of an app's keys", "keyvalet app revoke-key APP_ID KEY_ID", func(cmd *cobra.Command, args []string) error {
		return show(c, cmd, http.MethodDelete, at(at(appsPath, args[0])+"/keys", args[1]), nil, printApp)
	})
	used := command("usage ID", "Show an app's calls in the last 30 days", "keyvalet app usage APP_ID", func(cmd *cobra.Command, args []string) error {
		return show(c, cmd, http.MethodGet, at(appsPath, args[0])+"/usage", nil, func(rows []grant.UsageRow) {
			list(rows, "DAY CALLS COST", "No calls yet.", func(r grant.UsageRow) []string { return []string{r.Day, fmt.Sprint(r.Calls), r.Cost.String()} })
		})
	})
	return group("app", "Register apps whose users sign in with their own AI accounts", c.appInit(), c.appCreate(), c.withJSON(all), c.withJSON(one), c.appUpdate(),
		c.withJSON(origin), c.withJSON(key), c.withJSON(revokeKey), c.withJSON(used), c.withJSON(revoke))
}

func printApp(a signin.App) {
	pairs := []string{"ID", a.ID, "Name", a.Name, "Type", string(a.Type), "Limits", fmt.Sprintf("%d calls a minute, %d a day", a.RateLimit, a.DailyCap), "Revoked", localTime(a.RevokedAt)}
	for _, o := range a.Origins {
		pairs = append(pairs, "Origin", o.Origin+" ("+o.Status()+")", "  TXT record", when(!o.Verified, o.Record))
	}
	for _, k := range a.Keys {
		pairs = append(pairs, "Key", fmt.Sprintf("%s (%s, ends in %s)", k.ID, k.Kind, k.Hint))
	}
	fields(pairs...)
}

func (c *cli) appCreate() *cobra.Command {
	var in signin.AppInput
	cmd := command("create NAME", "Register an app and print its keys", "keyvalet app create 'My app' --origin https://app.example.com", func(cmd *cobra.Command, args []string) error {
		in.Name = args[0]
		return show(c, cmd, http.MethodPost, appsPath, in, func(a signin.NewApp) {
			printApp(*a.App)
			fields("Secret", a.Secret, "Publishable key", a.PublishableKey)
			note("The keys are not shown again.")
		})
	})
	originFlag(cmd, &in)
	cmd.Flags().StringVar((*string)(&in.Type), "type", "secret", "`TYPE` of key that makes calls: secret (from a server) or publishable (from the page)")
	return c.withJSON(cmd)
}

func originFlag(cmd *cobra.Command, in *signin.AppInput) {
	cmd.Flags().StringVar(&in.Origin, "origin", "http://localhost:3000", "`ORIGIN` of the app's pages")
}

func (c *cli) appUpdate() *cobra.Command {
	var name string
	var rate, daily int
	cmd := command("update ID", "Rename an app or, as the operator, set its limits", "keyvalet app update APP_ID --daily-cap 5000", func(cmd *cobra.Command, args []string) error {
		patch := patchFrom(cmd, map[string]patchField{"name": {"name", name}, "rate": {"rateLimit", rate}, "daily-cap": {"dailyCap", daily}})
		return show(c, cmd, http.MethodPatch, at(appsPath, args[0]), patch, printApp)
	})
	cmd.Flags().StringVar(&name, "name", "", "the `NAME` that its users see")
	cmd.Flags().IntVar(&rate, "rate", 0, "the most calls in any one minute")
	cmd.Flags().IntVar(&daily, "daily-cap", 0, "the most calls in a UTC day")
	cmd.MarkFlagsOneRequired("name", "rate", "daily-cap")
	return c.withJSON(cmd)
}

func (c *cli) pauseCommand() *cobra.Command {
	return c.withJSON(command("pause [STATE]", "Show the sign-in relay's kill switch, or set it to healthy, paused-new or read-only",
		"keyvalet pause paused-new   # no new sign-ins\nkeyvalet pause read-only    # and no calls\nkeyvalet pause healthy",
		func(cmd *cobra.Command, args []string) error {
			method, in := http.MethodGet, any(nil)
			if len(args) == 1 {
				method, in = http.MethodPut, map[string]string{"state": args[0]}
			}
			return show(c, cmd, method, "/api/pause", in, func(s signin.Switch) {
				fields("State", string(s.State)+when(s.State != s.Set, ", by today's calls, until midnight UTC"), "Set to", string(s.Set),
					"Calls today", when(s.DailyCap > 0, fmt.Sprintf("%d of %d", s.CallsToday, s.DailyCap)))
			})
		}))
}
