package cli

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// say prints one line on standard output.
func say(format string, args ...any) { fmt.Println(fault.Printable(fmt.Sprintf(format, args...))) }

// note prints one line on standard error, where it stays out of a pipe.
func note(format string, args ...any) {
	fmt.Fprintln(os.Stderr, fault.Printable(fmt.Sprintf(format, args...)))
}

// table prints rows in columns.
func table(rows [][]string) {
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for i, cell := range row {
			row[i] = fault.Printable(cell)
		}
		fmt.Fprintln(w, strings.Join(row, "\t"))
	}
	_ = w.Flush() // This fails only if standard output is closed.
}

// list prints a table with one row for each item, or what to do if there are none.
func list[T any](items []T, header, empty string, row func(T) []string) {
	if len(items) == 0 {
		note("%s", empty)
		return
	}
	rows := [][]string{strings.Fields(header)}
	for _, item := range items {
		rows = append(rows, row(item))
	}
	table(rows)
}

// fields prints pairs of name and value, leaving out the empty values.
func fields(pairs ...string) {
	var rows [][]string
	for i := 0; i < len(pairs); i += 2 {
		if pairs[i+1] != "" {
			rows = append(rows, []string{pairs[i] + ":", pairs[i+1]})
		}
	}
	table(rows)
}

func printJSON(raw []byte) error {
	var out bytes.Buffer
	if err := json.Indent(&out, bytes.TrimSpace(raw), "", "  "); err != nil {
		return err
	}
	_, err := fmt.Println(out.String())
	return err
}

func compact(v any) string {
	text, _ := json.Marshal(v) // This cannot fail, since the value came from JSON.
	return string(text)
}

func joined(items []string) string { return strings.Join(items, ", ") }

func localTime(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.Local().Format(time.DateTime)
}

func count[N int | int64](n N, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprint(n, " ", many)
}

// when returns text if the condition holds, and otherwise "".
func when(condition bool, text string) string {
	if condition {
		return text
	}
	return ""
}
