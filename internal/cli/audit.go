package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyvalet/keyvalet/internal/api/operator"
	"github.com/keyvalet/keyvalet/internal/app"
	"github.com/keyvalet/keyvalet/internal/model/audit"
)

func (c *cli) auditCommand() *cobra.Command {
	return group("audit", "Read, check and trim the record of calls and changes", c.auditTail(), c.auditExport(), c.auditVerify(), c.auditPrune())
}

// moment is a flag that takes a time, a UTC date, or an age.
type moment struct{ text string }

func (m *moment) String() string { return m.text }
func (m *moment) Type() string   { return "TIME" }

func (m *moment) Set(text string) error {
	t, err := time.Parse(time.RFC3339, text)
	if err != nil {
		t, err = time.Parse(time.DateOnly, text)
	}
	age, ageErr := app.ParseDuration(text)
	if ageErr == nil && age >= 0 {
		t, err = time.Now().Add(-age), nil
	}
	if err != nil {
		return errors.New("it takes an age (90m, 30d), a date (2026-01-31) or a time (2026-01-31T12:00:00Z)")
	}
	m.text = t.UTC().Format(time.RFC3339Nano)
	return nil
}

type auditFilter struct {
	since, until      moment
	grant, credential string
}

func (f *auditFilter) declare(cmd *cobra.Command) {
	cmd.Flags().Var(&f.since, "since", "from this age (90m, 30d), UTC date or time on")
	cmd.Flags().Var(&f.until, "until", "before this age, date or time")
	cmd.Flags().StringVar(&f.grant, "grant", "", "only the grant `ID`")
	cmd.Flags().StringVar(&f.credential, "credential", "", "only the credential `ID`")
}

func (f *auditFilter) query() url.Values {
	return url.Values{"since": {f.since.text}, "until": {f.until.text}, "grant": {f.grant}, "credential": {f.credential}}
}

// eachLine calls fn for every line of the log that the query selects.
func (c *cli) eachLine(ctx context.Context, query url.Values, fn func(json.RawMessage) error) error {
	client, err := c.connect(ctx, true)
	if err != nil {
		return err
	}
	body, err := client.open(ctx, http.MethodGet, "/api/audit?"+query.Encode(), nil)
	if err != nil {
		return err
	}
	defer body.Close()
	for lines := json.NewDecoder(body); ; {
		var line json.RawMessage
		if err := lines.Decode(&line); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return fmt.Errorf("the log broke off (%w); check it with `keyvalet audit verify`", err)
		}
		if err := fn(line); err != nil {
			return err
		}
	}
}

func printLine(line json.RawMessage) error {
	_, err := fmt.Printf("%s\n", line)
	return err
}

func (c *cli) auditExport() *cobra.Command {
	var filter auditFilter
	cmd := command("export", "Print the log as JSON Lines", "keyvalet audit export --since 7d --credential openai > week.jsonl", func(cmd *cobra.Command, _ []string) error {
		return c.eachLine(cmd.Context(), filter.query(), printLine)
	})
	filter.declare(cmd)
	return c.withJSON(cmd)
}

func summarize(l audit.Line) string {
	parts := []string{l.Time, l.Event, l.Decision}
	switch l.Event {
	case audit.EventCall:
		parts = append(parts, cmp.Or(l.Statement, l.Method), l.Host+l.Path, l.Capability, l.RequestID)
	case audit.EventLookUp:
		parts = append(parts, l.Method, l.Host+l.Path, "for", l.RequestID)
	case audit.EventResult, audit.EventMessageResult:
		parts = append(parts, outcome(l), l.RequestID)
	default:
		parts = append(parts, cmp.Or(l.GrantID, l.Credential, l.Capability, when(l.Detail != nil, compact(l.Detail))), "by", l.Actor)
	}
	return strings.Join(strings.Fields(strings.Join(append(parts, l.Reason), " ")), " ")
}

func outcome(result audit.Line) string {
	text := cmp.Or(when(result.Exit != "", "exit "+result.Exit), when(result.Status != 0, fmt.Sprint(result.Status)), when(result.Event == audit.EventResult && result.Protocol == "", "no answer"), "ended")
	if result.DurationMs != nil {
		text += fmt.Sprintf(" after %.0f ms", *result.DurationMs)
	}
	if c := result.Charge; c != nil && c.Cost > 0 {
		text += ", " + when(c.Estimated, "about ") + c.Cost.String()
	}
	return text
}

func (c *cli) auditTail() *cobra.Command {
	var filter auditFilter
	var last uint
	var follow bool
	cmd := command("tail", "Show the newest entries", "keyvalet audit tail -n 50 -f", func(cmd *cobra.Command, _ []string) error {
		query := filter.query()
		query.Set("last", fmt.Sprint(max(last, 1)))
		for ; ; time.Sleep(500 * time.Millisecond) {
			err := c.eachLine(cmd.Context(), query, func(raw json.RawMessage) error {
				var line audit.Line
				if err := json.Unmarshal(raw, &line); err != nil {
					return err
				}
				query.Del("last")
				query.Set("after", fmt.Sprint(line.Seq))
				if c.json {
					return printLine(raw)
				}
				say("%s", summarize(line))
				return nil
			})
			if err != nil || !follow {
				return err
			}
			query.Del("last")
		}
	})
	filter.declare(cmd)
	cmd.Flags().UintVarP(&last, "lines", "n", 20, "show the last `N` entries")
	cmd.Flags().BoolVarP(&follow, "follow", "f", false, "keep showing new ones")
	return c.withJSON(cmd)
}

func (c *cli) auditVerify() *cobra.Command {
	var head string
	cmd := command("verify", "Check that no entry was altered, removed or moved", "keyvalet audit verify\nkeyvalet audit verify --head SEQ:HASH",
		func(cmd *cobra.Command, _ []string) error {
			report, err := fetch[audit.Report](cmd.Context(), c, http.MethodGet, "/api/audit/verify?head="+url.QueryEscape(head), nil)
			if err == nil && c.json {
				err = printJSON([]byte(compact(report)))
			} else if report.OK {
				say("The log is intact: %s.", count(report.Entries, "entry", "entries"))
				say("Head: %s", report.Head)
				note("Keep the head elsewhere. `keyvalet audit verify --head HEAD` then shows whether the log's end was cut off.")
			}
			if err == nil && !report.OK {
				err = fmt.Errorf("the log is not intact: %s", report.Problem)
			}
			return err
		})
	cmd.Flags().StringVar(&head, "head", "", "a `HEAD` printed earlier, which the log must still hold")
	return c.withJSON(cmd)
}

func (c *cli) auditPrune() *cobra.Command {
	var before moment
	cmd := command("prune", "Delete old entries; the rest still verifies", "keyvalet audit prune --before 90d", func(cmd *cobra.Command, _ []string) error {
		return show(c, cmd, http.MethodPost, "/api/audit/prune", map[string]string{"before": before.text}, func(p operator.Pruned) {
			say("Pruned %s.", count(p.Entries, "entry", "entries"))
		})
	})
	cmd.Flags().Var(&before, "before", "delete what is older than this age (90d), UTC date or time")
	_ = cmd.MarkFlagRequired("before") // This cannot fail, since the flag exists.
	return c.withJSON(cmd)
}

func (c *cli) whyCommand() *cobra.Command {
	return c.withJSON(command("why REQUEST_ID", "Explain what happened to a call, and what would allow it",
		"keyvalet why REQUEST_ID    # from the answer's Keyvalet-Request-Id header", func(cmd *cobra.Command, args []string) error {
			return show(c, cmd, http.MethodGet, at("/api/calls", args[0]), nil, func(lines []audit.Line) {
				call, last := lines[0], lines[len(lines)-1]
				verdict := "Refused (" + string(call.Error) + "). Nothing was sent."
				if call.Decision == audit.Allowed {
					verdict = "Allowed by " + call.Capability + ". " +
						cmp.Or(when(last.Event == audit.EventResult, "Upstream: "+outcome(last)+"."), "It is still under way, or the broker died during it.")
				}
				if call.Decision == audit.Allowed && call.Connection != "" && len(lines) == 1 {
					verdict = "Allowed by " + call.Capability + "." // A statement's result is not recorded.
				}
				say("%s", verdict)
				fields("Why", last.Reason, "Rule", call.Rule, "Next step", last.Hint, "Call", strings.TrimSpace(call.Method+" "+call.Host+call.Path),
					"Statement", call.Statement, "Connection", call.Connection, "Operation", call.Operation, "Reaches", describeReached(call.Reached), "Capability", call.Capability, "Credential", call.Credential, "Grant", call.GrantID, "Time", call.Time)
			})
		}))
}

func describeReached(reached map[string][]string) string {
	var parts []string
	for _, kind := range slices.Sorted(maps.Keys(reached)) {
		parts = append(parts, kind+" "+joined(reached[kind]))
	}
	return strings.Join(parts, "; ")
}
