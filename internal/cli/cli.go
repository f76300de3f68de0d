// Package cli is the command line. Every command except serve, restore and doctor is a client of the API.
package cli

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/sandbox"
)

// cli is the state that all commands share.
type cli struct {
	dataDir, server string
	json            bool
	// began is set once a command's own code runs. An error before that is wrong usage.
	began  bool
	client *client
}

// usageError is wrong usage that only a command's own code can see.
type usageError struct{ error }

func usage(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// exitStatus ends the program without a further message.
type exitStatus int

func (s exitStatus) Error() string { return fmt.Sprint("exit status ", int(s)) }

// Main runs the command line and returns the exit status.
func Main(args []string) int {
	c := &cli{}
	root := c.root()
	root.SetArgs(spreadLists(root, args))
	cmd, err := root.ExecuteC()
	if status, ok := errors.AsType[exitStatus](err); ok || err == nil {
		return int(status)
	}
	fmt.Fprintln(os.Stderr, "keyvalet:", fault.PrintableLines(err.Error()))
	if f, ok := errors.AsType[*fault.Error](err); ok && f.Hint != "" {
		fmt.Fprintln(os.Stderr, "hint:", fault.Printable(f.Hint))
	}
	if _, wrong := errors.AsType[usageError](err); wrong || !c.began {
		fmt.Fprintf(os.Stderr, "hint: see `%s --help`\n", cmd.CommandPath())
		return 2
	}
	return 1
}

// Root returns the tree of commands, for programs that describe it.
func Root() *cobra.Command { return (&cli{}).root() }

func (c *cli) root() *cobra.Command {
	root := group("keyvalet", "Keep API keys, and give programs narrow, short-lived grants instead",
		demoCommand(), c.serveCommand(), c.statusCommand(), c.stopCommand(), c.doctorCommand(), versionCommand(),
		c.credentialCommand(), c.capabilityCommand(), c.providerCommand(), c.secretCommand(),
		c.tokenCommand(), c.grantCommand(), c.runCommand(), c.connectCommand(), sshPipeCommand(), c.callCommand(), c.mcpCommand(),
		c.userCommand(), c.accessCommand(), c.appCommand(), c.pauseCommand(), c.consoleCommand(), c.usageCommand(), c.priceCommand(), c.whyCommand(), c.learnCommand(), c.auditCommand(), c.keyCommand(), c.backupCommand(), c.restoreCommand())
	root.Example = `  keyvalet credential create openai               # asks for the key, once
  keyvalet run -c openai/chat -- python app.py    # the program never sees it`
	root.InitDefaultCompletionCmd()
	completion, _, _ := root.Find([]string{"completion"}) // This cannot fail, since the command was just added.
	completion.Args, completion.RunE, completion.Example = cobra.ArbitraryArgs, noSuchCommand, "  source <(keyvalet completion bash)"
	root.SilenceErrors, root.SilenceUsage = true, true
	root.PersistentFlags().StringVar(&c.dataDir, "data-dir", "", "`DIR` that holds all state (default: keyvalet in the user's data folder)")
	root.PersistentFlags().StringVar(&c.server, "server", os.Getenv("KEYVALET_SERVER"), "`URL` of a broker elsewhere; its token goes in KEYVALET_TOKEN")
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		if err := errors.Join(cmd.ValidateRequiredFlags(), cmd.ValidateFlagGroups()); err != nil {
			return err
		}
		c.began = true
		return sandbox.Shield()
	}
	return root
}

// group returns a command that only has subcommands.
func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: name, Short: short, Args: cobra.ArbitraryArgs, RunE: noSuchCommand}
	cmd.AddCommand(commands...)
	for _, sub := range commands {
		first, _, _ := strings.Cut(sub.Example, "\n")
		cmd.Example = strings.TrimPrefix(cmd.Example+"\n"+first, "\n")
	}
	return cmd
}

// noSuchCommand runs when a group is given none of its commands.
func noSuchCommand(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return cmd.Help()
	}
	var known []string
	for _, sub := range cmd.Commands() {
		known = append(known, sub.Name())
	}
	return usage("%s", strings.TrimSpace(fmt.Sprintf("there is no command %q. %s", args[0], fault.Suggest(args[0], known))))
}

// command returns a command that takes as many arguments as its use line names. Its errors never quote an argument, which may be a misplaced key.
func command(use, short, example string, run func(cmd *cobra.Command, args []string) error) *cobra.Command {
	names := strings.Fields(use)[1:]
	return &cobra.Command{
		Use: use, Short: short, Example: "  " + strings.ReplaceAll(example, "\n", "\n  "), RunE: run,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) < len(names)-strings.Count(use, "[") || len(args) > len(names) {
				return fmt.Errorf("got %d arguments, but the form is: %s", len(args), cmd.UseLine())
			}
			return nil
		},
	}
}

// withJSON adds --json.
func (c *cli) withJSON(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().BoolVar(&c.json, "json", false, "print the API's JSON and nothing else")
	return cmd
}

// spreadLists rewrites `--methods GET POST` as `--methods GET --methods POST`, for every flag that takes a list.
func spreadLists(root *cobra.Command, args []string) []string {
	cmd, _, err := root.Find(args)
	if err != nil {
		return args
	}
	spread := []string{}
	list := ""
	for i := 0; i < len(args); i++ {
		arg := args[i]
		switch {
		case arg == "--":
			return append(spread, args[i:]...)
		case len(arg) > 1 && arg[0] == '-':
			name, _, hasValue := strings.Cut(arg, "=")
			flag := cmd.Flags().Lookup(strings.TrimPrefix(name, "--"))
			if len(name) == 2 {
				flag = cmd.Flags().ShorthandLookup(name[1:])
			}
			list = ""
			if flag != nil && (flag.Value.Type() == "stringSlice" || flag.Name == "file-root") {
				list = name
			}
			if flag != nil && flag.NoOptDefVal == "" && !hasValue && i+1 < len(args) {
				spread = append(spread, arg)
				i++
			}
		case list != "":
			spread = append(spread, list)
		}
		spread = append(spread, args[i])
	}
	return spread
}
