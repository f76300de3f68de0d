package cli

import (
	"encoding/json"
	"slices"

	"github.com/spf13/cobra"

	"github.com/keyvalet/keyvalet/internal/app"
)

func (c *cli) doctorCommand() *cobra.Command {
	var settings app.Settings
	cmd := command("doctor", "Check what the broker needs, and say how to mend what fails", "keyvalet doctor\nkeyvalet doctor --json", func(cmd *cobra.Command, _ []string) error {
		if c.server != "" {
			return usage("doctor runs on the broker's own machine; leave out --server")
		}
		folder, err := c.folder()
		if err != nil {
			return err
		}
		settings.DataDir = string(folder)
		findings := app.Diagnose(cmd.Context(), &settings)
		failed := slices.ContainsFunc(findings, func(f app.Finding) bool { return f.Status == app.Failed })
		if err := c.printFindings(findings, !failed); err != nil || !failed {
			return err
		}
		return exitStatus(1)
	})
	cmd.Long = cmd.Short + ".\n\nIt changes nothing, and needs no running broker. Give it the flags and variables that `keyvalet serve` gets."
	cmd.Flags().AddFlagSet(settings.Flags())
	return c.withJSON(cmd)
}

func (c *cli) printFindings(findings []app.Finding, ok bool) error {
	if c.json {
		raw, err := json.Marshal(map[string]any{"ok": ok, "checks": findings})
		if err != nil {
			return err
		}
		return printJSON(raw)
	}
	var rows [][]string
	for _, f := range findings {
		rows = append(rows, []string{string(f.Status), f.Check, f.Detail})
		if f.Mend != "" {
			rows = append(rows, []string{"", "", "mend: " + f.Mend})
		}
	}
	table(rows)
	return nil
}
