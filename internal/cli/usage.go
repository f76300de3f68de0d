package cli

import (
	"cmp"
	"encoding/csv"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/keyvalet/keyvalet/internal/model/grant"
)

func (c *cli) usageCommand() *cobra.Command {
	var filter auditFilter
	var by []string
	var asCSV bool
	cmd := command("usage", "Show calls, tokens and cost", "keyvalet usage --by model\nkeyvalet usage --by day credential --since 30d --csv > usage.csv", func(cmd *cobra.Command, _ []string) error {
		if len(by) == 0 || slices.ContainsFunc(by, func(dimension string) bool { return !slices.Contains(grant.Dimensions, dimension) }) {
			return usage("--by takes %s", joined(grant.Dimensions))
		}
		query := filter.query()
		query.Set("by", strings.Join(by, ","))
		path := "/api/usage?" + query.Encode()
		if !asCSV {
			return show(c, cmd, http.MethodGet, path, nil, func(rows []grant.UsageRow) { printUsage(rows, by) })
		}
		rows, err := fetch[[]grant.UsageRow](cmd.Context(), c, http.MethodGet, path, nil)
		if err != nil {
			return err
		}
		return writeUsageCSV(rows, by)
	})
	cmd.Flags().StringSliceVar(&by, "by", []string{"grant"}, "`WHAT` to group by: "+joined(grant.Dimensions))
	filter.declare(cmd)
	cmd.Flags().BoolVar(&asCSV, "csv", false, "print CSV")
	c.withJSON(cmd).MarkFlagsMutuallyExclusive("csv", "json")
	return cmd
}

func cells(row grant.UsageRow, by []string, name func(string) string, numbers ...any) (all []string) {
	for _, dimension := range by {
		all = append(all, name(*row.Part(dimension)))
	}
	for _, n := range numbers {
		all = append(all, fmt.Sprint(n))
	}
	return all
}

func printUsage(rows []grant.UsageRow, by []string) {
	var total grant.UsageRow
	for _, row := range rows {
		total.Add(row.Usage)
	}
	*total.Part(by[0]) = "total"
	if len(rows) > 1 {
		rows = append(rows, total)
	}
	list(rows, strings.ToUpper(strings.Join(by, " "))+" CALLS INPUT CACHED OUTPUT COST", "No calls in that time.", func(row grant.UsageRow) []string {
		return cells(row, by, func(name string) string { return cmp.Or(name, "-") }, row.Calls, row.Input, row.Cached, row.Output, row.Cost)
	})
	if total.Estimated > 0 {
		note("The cost of %s is an estimate, since no usage was reported.", count(total.Estimated, "call", "calls"))
	}
	if total.Unpriced > 0 {
		note("The cost leaves out %s with no known price; see `keyvalet price set --help`.", count(total.Unpriced, "call", "calls"))
	}
}

func writeUsageCSV(rows []grant.UsageRow, by []string) error {
	// A spreadsheet would run a name that begins like a formula, so such a name is escaped.
	inert := func(name string) string { return when(strings.IndexAny(name, "=+-@") == 0, "'") + name }
	records := [][]string{strings.Fields(strings.Join(by, " ") + " calls inputTokens cachedTokens cacheWriteTokens outputTokens reasoningTokens costUsd estimatedCalls unpricedCalls")}
	for _, r := range rows {
		records = append(records, cells(r, by, inert, r.Calls, r.Input, r.Cached, r.CacheWrite, r.Output, r.Reasoning, r.Cost.Number(), r.Estimated, r.Unpriced))
	}
	return csv.NewWriter(os.Stdout).WriteAll(records)
}
