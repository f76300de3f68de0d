package cli

import (
	"cmp"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyvalet/keyvalet/internal/app"
	"github.com/keyvalet/keyvalet/internal/earn/lease"
)

const (
	requestsPath = "/api/requests"
	recordsPath  = "/api/records"
)

func (c *cli) accessCommand() *cobra.Command {
	all := command("list [WHICH]", "List requests: "+joined(lease.Listings), "keyvalet access list waiting", func(cmd *cobra.Command, args []string) error {
		return show(c, cmd, http.MethodGet, requestsPath+"?view="+url.QueryEscape(cmp.Or(strings.Join(args, ""), "open")), nil, func(views []lease.View) {
			list(views, "ID STATUS RECORD REQUESTER LEFT", "No such requests.", func(v lease.View) []string {
				return []string{v.ID, string(v.Status), v.RecordName, v.RequesterEmail, cmp.Or(timeLeft(v), when(v.MayDecide, "waits for you"), "-")}
			})
		})
	})
	one := command("show ID", "Show a request or lease", "keyvalet access show REQUEST_ID", func(cmd *cobra.Command, args []string) error {
		return show(c, cmd, http.MethodGet, at(requestsPath, args[0]), nil, printRequest)
	})
	trace := command("trace ID", "Show how a request was decided", "keyvalet access trace REQUEST_ID", func(cmd *cobra.Command, args []string) error {
		return show(c, cmd, http.MethodGet, at(requestsPath, args[0])+"/trace", nil, func(decisions []lease.Decision) {
			for _, d := range decisions {
				printDecision(d)
			}
		})
	})
	replay := command("replay ID", "Decide on a request again, and show any difference", "keyvalet access replay REQUEST_ID", func(cmd *cobra.Command, args []string) error {
		return show(c, cmd, http.MethodPost, at(requestsPath, args[0])+"/replay", nil, func(r lease.Replay) {
			say("%s replayed, with %s.", count(len(r.Decisions), "decision", "decisions"), count(len(r.Differences), "difference", "differences"))
			for _, difference := range r.Differences {
				say("%s", difference)
			}
		})
	})
	return group("access", "Ask for a colleague's secret, approve, and govern who may",
		c.recordList("records", "keyvalet access records"), c.accessAsk("request RECORD", "Ask for a record, by name or id"), c.withJSON(all), c.withJSON(one),
		c.accessAnswer("approve", "Approve a request or renewal"), c.accessAnswer("deny", "Refuse a request or renewal"),
		c.accessIssue(), c.accessAsk("renew ID", "Ask for more time"), c.accessAnswer("release", "End your request or lease now"),
		c.accessAnswer("revoke", "End someone's lease, as an admin"), c.withJSON(trace), c.withJSON(replay), c.accessProbe(), c.accessFactor(),
		c.folderCommand(), c.recordCommand(), c.authorityCommand(), c.policyCommand())
}

func (c *cli) recordList(use, example string) *cobra.Command {
	return c.withJSON(command(use, "List the records that you may see", example, func(cmd *cobra.Command, _ []string) error {
		return show(c, cmd, http.MethodGet, recordsPath, nil, listRecords)
	}))
}

func listRecords(records []lease.Listed) {
	list(records, "ID NAME FOLDER KIND SENSITIVITY NOTE", "No records that you may see.", func(r lease.Listed) []string {
		return []string{r.ID, r.Name, r.Folder, r.Source.Type, r.Sensitivity, cmp.Or(when(r.RotationDue != "", "rotate it"), strings.ToLower(r.Source.SyncStatus), "-")}
	})
}

// idOf returns the id of an item in a collection, given either its id or a name that no other item has.
func (c *cli) idOf(cmd *cobra.Command, collection, name string) (string, error) {
	if name == "" {
		return "", nil
	}
	all, err := fetch[[]struct{ ID, Name string }](cmd.Context(), c, http.MethodGet, collection, nil)
	id := name
	for _, item := range all {
		if item.Name == name && id != name {
			return "", usage("several have the name %q; give the id", name)
		} else if item.Name == name {
			id = item.ID
		}
	}
	return id, err
}

func timeLeft(v lease.View) string {
	return when(v.Status.Leased(), time.Until(v.LeaseExpiresAt).Round(time.Second).String())
}

func printRequest(v lease.View) {
	fields("ID", v.ID, "Status", string(v.Status), "Why", v.Reason, "Record", v.RecordName, "Requester", v.RequesterEmail, "Justification", v.Justification,
		"Minutes", fmt.Sprint(v.DurationMinutes), "Renewal", when(v.RenewalMinutes > 0, fmt.Sprintf("%d minutes more. %s", v.RenewalMinutes, v.RenewalJustification)),
		"Approvals", when(v.Status.Waiting(), fmt.Sprintf("%d of %d", len(v.Approvers), v.ApprovalsRequired)), "Lease ends", localTime(v.LeaseExpiresAt),
		"Time left", timeLeft(v), "Issued", when(v.Status.Leased(), fmt.Sprintf("%d of %d times", v.IssuanceCount, v.MaxIssuances)))
}

func printDecision(d lease.Decision) {
	say("%s  %s by %s: %s", localTime(d.CreatedAt), d.Stage, cmp.Or(d.Inputs.Actor.Email, d.Inputs.Actor.ID), d.Outcome)
	var rows [][]string
	for _, step := range d.Trace {
		rows = append(rows, []string{"", step.Rule, string(step.Outcome), step.Reason})
	}
	table(rows)
	say("  policies %s; release %s; inputs %s", d.PolicyVersion, d.CodeVersion, d.InputsHash)
}

func (c *cli) accessAsk(use, short string) *cobra.Command {
	var in lease.Ask
	var duration time.Duration
	cmd := command(use, short, "keyvalet access "+use+" --reason 'Incident 4711' --for 2h", func(cmd *cobra.Command, args []string) (err error) {
		if cmd.Flags().Changed("for") {
			in.DurationMinutes = new(int((duration + time.Minute - 1) / time.Minute))
		}
		path := at(requestsPath, args[0]) + "/renew"
		if cmd.Name() == "request" {
			path = requestsPath
			if in.RecordID, err = c.idOf(cmd, recordsPath, args[0]); err != nil {
				return err
			}
		}
		return show(c, cmd, http.MethodPost, path, in, printRequest)
	})
	cmd.Flags().StringVar(&in.Justification, "reason", "", "`TEXT` that says why you need it")
	app.DurationVar(cmd.Flags(), &duration, "for", 0, "for how long (default: 1h, or for a renewal as long as at first)")
	return c.withJSON(cmd)
}

func (c *cli) accessAnswer(action, short string) *cobra.Command {
	var in lease.Answer
	cmd := command(action+" ID", short, "keyvalet access "+action+" REQUEST_ID", func(cmd *cobra.Command, args []string) error {
		return show(c, cmd, http.MethodPost, at(requestsPath, args[0])+"/"+action, in, printRequest)
	})
	cmd.Flags().StringVar(&in.Reason, "reason", "", "`TEXT` for the requester and the record")
	return c.withJSON(cmd)
}

func (c *cli) accessProbe() *cobra.Command {
	var duration time.Duration
	cmd := command("probe EMAIL RECORD", "See what would happen if this person asked", "keyvalet access probe name@example.com 'Staging database'", func(cmd *cobra.Command, args []string) error {
		id, err := c.idOf(cmd, recordsPath, args[1])
		if err != nil {
			return err
		}
		return show(c, cmd, http.MethodPost, "/api/access/probe", lease.ProbeInput{User: args[0], RecordID: id, DurationMinutes: int(duration / time.Minute)}, printDecision)
	})
	app.DurationVar(cmd.Flags(), &duration, "for", 0, "for how long (default: 1h)")
	return c.withJSON(cmd)
}
