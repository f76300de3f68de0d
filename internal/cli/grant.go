package cli

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

const grantsPath = "/api/grants"

func (c *cli) grantCommand() *cobra.Command {
	return group("grant", "See, change and end what has been granted", c.grantList(), c.grantShow(), c.grantApprove(), c.grantDeny(), c.grantUpdate(), c.grantRevoke())
}

func scopes(g grant.View) (names []string) {
	if g.App != nil {
		return []string{fmt.Sprintf("%q: %s %s", g.App.Name, g.App.Scope.Provider, joined(g.App.Scope.Capabilities))}
	}
	if g.Ask != nil && g.Ask.Call != nil {
		return []string{when(g.Ask.Call.Socket, "WebSocket ") + g.Ask.Call.Method + " " + g.Ask.Call.Host + fault.Clip(g.Ask.Call.Path, 80)}
	}
	for _, p := range g.Permits {
		if p.Live() || g.Ask != nil {
			names = append(names, p.Capability+when(p.Credential != "" && p.Credential != p.Provider, " ("+p.Credential+")")+when(p.Ask, " (asks)"))
		}
	}
	return names
}

func ends(g grant.View) string {
	if g.Kind == grant.KindRun && g.Status == grant.Approved {
		return cmp.Or(localTime(g.NotAfter), "with its program")
	}
	return cmp.Or(localTime(g.RevokedAt), localTime(g.ExpiresAt))
}

func (c *cli) grantList() *cobra.Command {
	var all bool
	var limit int
	cmd := command("list", "List live grants, newest first", "keyvalet grant list --all", func(cmd *cobra.Command, _ []string) error {
		return show(c, cmd, http.MethodGet, fmt.Sprintf("%s?live=%t&limit=%d", grantsPath, !all, limit), nil, func(grants []grant.View) {
			list(grants, "ID KIND STATUS CALLS SPENT ENDS SCOPE", "No live grants. `keyvalet run` and `keyvalet token mint` make them; --all shows ended ones.", func(g grant.View) []string {
				return []string{g.ID, g.Kind, g.Status, fmt.Sprint(g.UsageCount), spent(g), ends(g), brief(scopes(g))}
			})
			if len(grants) == limit {
				note("There may be more; raise --limit.")
			}
		})
	})
	cmd.Flags().BoolVar(&all, "all", false, "also those that were revoked or have expired")
	cmd.Flags().IntVar(&limit, "limit", 1000, "at most `N` of them")
	return c.withJSON(cmd)
}

func printGrant(g grant.View) {
	if app := g.App; app != nil {
		fields("App (its own claim)", app.Name+", "+app.URL, "Its reason", app.Reason, "Asked from", strings.TrimSpace(app.Origin+" "+app.Address))
	}
	if ask := g.Ask; ask != nil {
		fields("Asked by", ask.GrantID, "Its reason", ask.Reason)
		if call := ask.Call; call != nil {
			fields("Call", call.Method+" "+call.Host+call.Path+when(call.Socket, " (a WebSocket, whose messages you are not asked about)"), "Needs", g.Permits[0].Capability, "Rule", call.Rule, "Headers", strings.Join(call.Headers, "; "),
				"Body", call.Body+when(call.Cut, fmt.Sprintf("… (%d bytes in all)", call.Bytes)))
		}
	}
	pairs := []string{"ID", g.ID, "Kind", g.Kind, "Status", g.Status, "Scope", joined(scopes(g)), "Context", when(len(g.Context) > 0, compact(g.Context)),
		"Created", localTime(g.CreatedAt), "Ends", ends(g), "Calls", fmt.Sprintf("%d made, %d refused", g.UsageCount, g.RefusedCount),
		"Spent", spent(g), "Held", when(g.Held > 0, g.Held.String()+" for calls under way"), "Limits", describeLimits(g.Limits),
		"In all", when(g.Limits.Period != "", fmt.Sprintf("%d calls, %s", g.Lifetime.UsageCount, g.Lifetime.Spent))}
	fields(append(pairs, labelled("Limit", g.Describe())...)...)
}

func (c *cli) grantShow() *cobra.Command {
	return c.withJSON(command("show ID", "Show a grant and what it has used", "keyvalet grant show GRANT_ID", func(cmd *cobra.Command, args []string) error {
		return show(c, cmd, http.MethodGet, at(grantsPath, args[0]), nil, printGrant)
	}))
}

func (c *cli) grantRevoke() *cobra.Command {
	return c.withJSON(command("revoke ID", "End a grant now, with its calls under way", "keyvalet grant revoke GRANT_ID", func(cmd *cobra.Command, args []string) error {
		return show(c, cmd, http.MethodPost, at(grantsPath, args[0])+"/revoke", nil, func(g grant.View) { say("Revoked %s.", g.ID) })
	}))
}

func (c *cli) grantUpdate() *cobra.Command {
	var l grant.Limits
	cmd := command("update ID", "Change a live grant's limits; none removes one", "keyvalet grant update GRANT_ID --budget 10", func(cmd *cobra.Command, args []string) error {
		patch := patchFrom(cmd, map[string]patchField{
			"budget": {"limits.maxBudgetCents", l.MaxBudgetCents}, "max-requests": {"limits.maxRequests", l.MaxRequests}, "rate": {"limits.rateLimit", l.RateLimit},
			"model": {"limits.models", slices.DeleteFunc(l.Models, func(m string) bool { return m == "none" })}, "allow-unbounded": {"limits.allowUnbounded", l.AllowUnbounded},
		})
		if len(patch) == 0 {
			return usage("no flag says what to change")
		}
		if l.Period != "" { // A budget that names no period keeps the grant's period.
			patch["limits"].(map[string]any)["period"] = l.Period
		}
		return show(c, cmd, http.MethodPatch, at(grantsPath, args[0]), patch, printGrant)
	})
	limitFlags(cmd, &l)
	return c.withJSON(cmd)
}
