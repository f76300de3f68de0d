// Manpages writes a man page for each of keyvalet's commands into a folder.
package main

import (
	"cmp"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/keyvalet/keyvalet/internal/cli"
)

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: manpages DIR")
	}
	os.Clearenv() // a flag's default may come from a variable, and the builder's must not reach a page
	if err := write(os.Args[1], cli.Root()); err != nil {
		log.Fatal(err)
	}
}

// write writes the pages of cmd and of all beneath it.
func write(dir string, cmd *cobra.Command) error {
	for _, sub := range subcommands(cmd) {
		if err := write(dir, sub); err != nil {
			return err
		}
	}
	return os.WriteFile(filepath.Join(dir, pageName(cmd)+".1"), []byte(page(cmd)), 0o644) //nolint:gosec // a manual is for all to read
}

func subcommands(cmd *cobra.Command) (shown []*cobra.Command) {
	for _, sub := range cmd.Commands() {
		if sub.IsAvailableCommand() {
			shown = append(shown, sub)
		}
	}
	return shown
}

func pageName(cmd *cobra.Command) string { return strings.ReplaceAll(cmd.CommandPath(), " ", "-") }

func page(cmd *cobra.Command) string {
	var b strings.Builder
	section := func(title, body string) {
		if body != "" {
			fmt.Fprintf(&b, ".SH %s\n%s", title, body)
		}
	}
	synopsis := cmd.UseLine()
	if cmd.HasAvailableSubCommands() {
		synopsis = cmd.CommandPath() + " COMMAND"
	}
	var commands strings.Builder
	for _, sub := range subcommands(cmd) {
		commands.WriteString(item(pageName(sub)+"(1)", sub.Short))
	}
	fmt.Fprintf(&b, ".TH %s 1 \"\" keyvalet\n.nh\n.ad l\n", strings.ToUpper(pageName(cmd)))
	section("NAME", text(pageName(cmd)+" - "+cmd.Short))
	section("SYNOPSIS", text(synopsis))
	section("DESCRIPTION", text(cmp.Or(cmd.Long, cmd.Short+".")))
	section("COMMANDS", commands.String())
	section("OPTIONS", options(cmd.LocalFlags())+options(cmd.InheritedFlags()))
	if cmd.Example != "" {
		section("EXAMPLES", ".nf\n"+text(cmd.Example)+".fi\n")
	}
	if cmd.HasParent() {
		section("SEE ALSO", text(pageName(cmd.Parent())+"(1)"))
	}
	return b.String()
}

func options(flags *pflag.FlagSet) string {
	var b strings.Builder
	flags.VisitAll(func(f *pflag.Flag) {
		if f.Hidden {
			return
		}
		value, usage := pflag.UnquoteUsage(f)
		name := strings.TrimSpace("--" + f.Name + " " + value)
		if f.Shorthand != "" {
			name = "-" + f.Shorthand + ", " + name
		}
		switch f.DefValue {
		case "", "false", "0", "0s", "[]":
		default:
			usage += " (default: " + f.DefValue + ")"
		}
		b.WriteString(item(name, usage))
	})
	return b.String()
}

func item(name, meaning string) string { return ".TP\n.B\n" + text(name) + text(meaning) }

var escaper = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "`", `\(ga`, "…", "...")

// text returns lines that roff prints as they are, even those that start with a dot.
func text(s string) string {
	var b strings.Builder
	for line := range strings.SplitSeq(escaper.Replace(strings.TrimRight(s, "\n")), "\n") {
		if strings.HasPrefix(line, ".") {
			b.WriteString(`\&`)
		}
		b.WriteString(line + "\n")
	}
	return b.String()
}
