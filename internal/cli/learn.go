package cli

import (
	"context"
	"fmt"
	"io"
	"maps"
	"net/http"
	"os"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/spf13/cobra"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/earn/learn"
)

func (c *cli) learnCommand() *cobra.Command {
	cmd := command("learn GRANT_ID", "Print the narrowest grant that admits what a grant did",
		"keyvalet learn GRANT_ID\nkeyvalet learn GRANT_ID --json    # as a request to mint it",
		func(cmd *cobra.Command, args []string) error {
			learned, err := c.learnFrom(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			if !c.json {
				return writeProjectFile(os.Stdout, learned)
			}
			for _, sentence := range learned.Notes {
				note("%s", sentence)
			}
			return printJSON([]byte(compact(learned.Request)))
		})
	cmd.Long = cmd.Short + `.

It prints a project file, whose keys are the flags of run, and the same as a command. Read it before you use it: it admits whatever the program did, wanted or not.`
	return c.withJSON(cmd)
}

func (c *cli) learnFrom(ctx context.Context, grantID string) (learn.Learned, error) {
	return fetch[learn.Learned](ctx, c, http.MethodGet, at(grantsPath, grantID)+"/learn", nil)
}

// reportLearned ends `run --learn`. It writes to standard error, because standard output is the program's.
func (c *cli) reportLearned(ctx context.Context, grantID string) {
	learned, err := c.learnFrom(ctx, grantID)
	if err == nil {
		note("keyvalet: this is the narrowest grant for that run; `keyvalet learn %s` prints it again.", grantID)
		err = writeProjectFile(os.Stderr, learned)
	}
	if err != nil {
		note("keyvalet: nothing was learned: %v", err)
	}
}

// setting is one of run's flags with its value, which is a text, a number, true, a list of texts or a table of texts.
type setting struct {
	flag  string
	value any
}

func settingsOf(learned learn.Learned) []setting {
	r := learned.Request
	var settings []setting
	add := func(flag string, value any, given bool) {
		if given {
			settings = append(settings, setting{flag, value})
		}
	}
	var only []string
	for _, kind := range slices.Sorted(maps.Keys(r.Only)) {
		for _, glob := range r.Only[kind] {
			if kind != "repo" {
				only = append(only, kind+"="+glob)
			}
		}
	}
	add("capability", r.Capabilities, len(r.Capabilities) > 0)
	add("ask", r.Ask, len(r.Ask) > 0)
	if len(learned.Credentials) == 1 {
		add("credential", learned.Credentials[0], true)
	}
	add("workspace", r.Context["workspaceId"], r.Context["workspaceId"] != "")
	add("group", r.Context["groupId"], r.Context["groupId"] != "")
	add("repo", r.Only["repo"], r.Only["repo"] != nil)
	add("only", only, only != nil)
	add("push", r.Push, r.Push != nil)
	add("deny-if", r.DenyIf, r.DenyIf != nil)
	add("ask-if", r.AskIf, r.AskIf != nil)
	add("model", r.Limits.Models, len(r.Limits.Models) > 0)
	budget, capped := r.Limits.Cap()
	add("budget", budget.Number()+when(r.Limits.Period != "", "/"+string(r.Limits.Period)), capped)
	if limit := r.Limits.MaxRequests; limit != nil {
		add("max-requests", *limit, true)
	}
	if limit := r.Limits.RateLimit; limit != nil {
		add("rate", *limit, true)
	}
	add("allow-unbounded", true, r.Limits.AllowUnbounded)
	add("lock-network", true, r.LockNetwork)
	add("allow-host", r.AllowHosts, r.AllowHosts != nil)
	return settings
}

func writeProjectFile(w io.Writer, learned learn.Learned) error {
	var file strings.Builder
	comment := func(text string) { fmt.Fprintf(&file, "# %s\n", fault.Printable(text)) }
	comment("Learned from " + count(learned.Calls, "call", "calls") + ".")
	for _, sentence := range learned.Notes {
		comment(sentence)
	}
	var flags []string
	for _, s := range settingsOf(learned) {
		if err := toml.NewEncoder(&file).Encode(map[string]any{s.flag: s.value}); err != nil {
			return err
		}
		flags = append(flags, asFlags(s))
	}
	comment("As a command: keyvalet run" + strings.Join(flags, "") + " -- COMMAND")
	_, err := io.WriteString(w, file.String())
	return err
}

// asFlags spells a setting for a shell, with a space before it.
func asFlags(s setting) string {
	values, isList := s.value.([]string)
	switch {
	case s.value == true:
		return " --" + s.flag
	case !isList:
		values = []string{fmt.Sprint(s.value)}
	case len(values) == 0:
		values = []string{""}
	}
	var flags strings.Builder
	for _, value := range values {
		flags.WriteString(" --" + s.flag + " " + fault.ShellQuote(value))
	}
	return flags.String()
}
