package cli

import (
	"cmp"
	"net/http"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyvalet/keyvalet/internal/app"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/earn/consent"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

// answered is the part of a consent route's answer that the command prints.
type answered struct {
	ID, AppName, Status string
	ExpiresAt           time.Time
}

const asksPath = "/api/access-requests"

// isAccessRequest reports whether an id is of a program's request. It ignores errors, because the request that follows reports them.
func (c *cli) isAccessRequest(cmd *cobra.Command, id string) bool {
	g, _ := fetch[grant.View](cmd.Context(), c, http.MethodGet, at(grantsPath, consent.Public(id)), nil)
	return g.Ask != nil
}

func (c *cli) grantApprove() *cobra.Command {
	var a consent.Approval
	var ttl time.Duration
	var budget *money.Amount
	var once bool
	cmd := command("approve ID", "Approve a request from an app or a program, narrowed if you like", "keyvalet grant approve GRANT_ID --ttl 8h", func(cmd *cobra.Command, args []string) error {
		if cmd.Flags().Changed("ttl") {
			a.ExpiresInSeconds = new(int64(ttl / time.Second))
		}
		if budget != nil {
			a.MaxBudgetCents = new(int64(*budget / money.Cent))
		}
		if c.isAccessRequest(cmd, args[0]) {
			if slices.ContainsFunc([]string{"credential", "budget", "max-requests", "rate", "model"}, cmd.Flags().Changed) {
				return usage("a program's request takes only --ttl or --once; its own grant's limits still hold")
			}
			return show(c, cmd, http.MethodPost, at(asksPath, args[0])+"/approve", grant.Allowance{ExpiresInSeconds: a.ExpiresInSeconds, Once: once}, func(g grant.View) {
				say("Allowed %s %s.", joined(scopes(g)), cmp.Or(when(g.Permits[0].Until.IsZero(), "once"), "until "+localTime(g.ExpiresAt)))
			})
		}
		if once {
			return usage("--once is for a call that --ask holds")
		}
		return show(c, cmd, http.MethodPost, at("/grants", consent.Public(args[0]))+"/approve", a, func(g answered) {
			say("Approved %q until %s.", g.AppName, localTime(g.ExpiresAt))
		})
	})
	flags := cmd.Flags()
	flags.StringVar(&a.Credential, "credential", "", "`ID` of the credential to use, if you have several")
	app.DurationVar(flags, &ttl, "ttl", consent.DefaultLifetime, "the grant's lifetime")
	flags.BoolVar(&once, "once", false, "allow only the call that is held (the default for one)")
	flags.Var(dollars{&budget}, "budget", "the most that it may spend, in whole cents")
	flags.Var(optional(&a.MaxRequests), "max-requests", "the most calls that it may make")
	flags.Var(optional(&a.RateLimit), "rate", "the most calls in any one minute")
	flags.StringSliceVar(&a.Models, "model", nil, "the only `MODEL`s that it may use")
	return c.withJSON(cmd)
}

func (c *cli) grantDeny() *cobra.Command {
	return c.withJSON(command("deny ID", "Refuse a request from an app or a program", "keyvalet grant deny GRANT_ID", func(cmd *cobra.Command, args []string) error {
		if c.isAccessRequest(cmd, args[0]) {
			return show(c, cmd, http.MethodPost, at(asksPath, args[0])+"/deny", nil, func(g grant.View) { say("Denied %s.", joined(scopes(g))) })
		}
		return show(c, cmd, http.MethodPost, at("/grants", consent.Public(args[0]))+"/deny", nil, func(g answered) { say("Denied %q.", g.AppName) })
	}))
}
