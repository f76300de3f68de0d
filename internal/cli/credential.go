package cli

import (
	"cmp"
	"fmt"
	"net/http"
	"reflect"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/keyvalet/keyvalet/internal/api/operator"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/rule"
	"github.com/keyvalet/keyvalet/internal/model/vault"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto"
)

const credentialsPath = "/aivault/credentials"

func (c *cli) credentialCommand() *cobra.Command {
	return group("credential", "Store and manage API keys",
		c.credentialCreate(), c.credentialImport(), c.credentialLogin(), c.credentialTest(),
		c.credentialList(), c.credentialShow(), c.credentialUpdate(), c.deleteCommand("credential", credentialsPath, "openai-work"))
}

// credentialFlags are shared by create and update.
type credentialFlags struct {
	secret           secretFlags
	auth             authFlags
	ssh              sshFlags
	hosts            []string
	workspace, group string
	budget           money.Budget
	rules            rule.Set
}

func (f *credentialFlags) declare(cmd *cobra.Command) {
	f.secret.declare(cmd, "secret")
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringSliceVar(&f.hosts, "hosts", nil, "`HOST`s that the secret may be sent to")
	flags.StringVar(&f.workspace, "workspace", "", "keep it to tokens of the workspace `ID`")
	flags.StringVar(&f.group, "group", "", "keep it to tokens of the group `ID` in that workspace")
	flags.Var(budget{&f.budget}, "budget", "the most that all grants together may spend with it; none removes it")
	flags.StringArrayVar(&f.rules.DenyIf, "deny-if", nil, "refuse any grant's call for which the CEL expression `EXPR` is true; repeatable, and replaces the earlier ones; none removes them")
	flags.StringArrayVar(&f.rules.AskIf, "ask-if", nil, "make any grant's call for which `EXPR` is true wait until you allow it; likewise")
	f.ssh.declare(flags)
	f.auth.declare(flags)
}

// input returns the credential that the flags describe, without its secret.
func (f *credentialFlags) input(c *cli, cmd *cobra.Command, provider *catalog.Provider, current catalog.Auth) (_ vault.Input, err error) {
	in := vault.Input{Hosts: f.hosts}
	if cmd.Flags().Changed("workspace") {
		in.WorkspaceID = &f.workspace
	}
	if cmd.Flags().Changed("group") {
		in.GroupID = &f.group
	}
	if cmd.Flags().Changed("budget") {
		in.Limits = &f.budget
	}
	in.DenyIf = credentialRules(cmd, "deny-if", f.rules.DenyIf)
	in.AskIf = credentialRules(cmd, "ask-if", f.rules.AskIf)
	if in.Auth, err = f.auth.build(provider, current); err != nil {
		return in, err
	}
	err = f.ssh.apply(cmd.Context(), c, &in, current)
	return in, err
}

func (c *cli) credentialCreate() *cobra.Command {
	var flags credentialFlags
	var provider string
	cmd := command("create ID", "Store a key", `keyvalet credential create openai
keyvalet credential create openai-work --provider openai --secret-stdin < key.txt
keyvalet credential create my-api --auth-type header --header-name X-API-Key --hosts api.example.com
keyvalet credential create web --provider ssh --hosts web.example.com --user deploy --secret-stdin < ~/.ssh/id_ed25519`,
		func(cmd *cobra.Command, args []string) error {
			var template catalog.Template
			builtIn := catalog.BuiltIn(cmp.Or(provider, args[0]))
			if builtIn != nil {
				template = builtIn.Credential
			}
			in, err := flags.input(c, cmd, builtIn, template.Auth)
			if err != nil {
				return err
			}
			in.ID, in.Provider = args[0], provider
			// This is checked first, so that nobody is asked for a key in vain. A secret that is given may name its provider, as a database's URL does.
			if _, err := vault.Draft(in); err != nil && !flags.secret.given(cmd) {
				return err
			}
			if in.Secret, err = flags.secret.read(cmd, template.Setup.Description); err != nil {
				return err
			}
			if in.Secret, err = withPassphrase(template.Auth, in.Secret); err != nil {
				return err
			}
			if _, err := vault.Draft(in); err != nil {
				return err
			}
			return show(c, cmd, http.MethodPost, credentialsPath, in, func(stored vault.Credential) {
				say("Stored %s. The secret goes only to %s.", stored.ID, joined(stored.Hosts))
				if catalog.BuiltIn(stored.Provider) != nil {
					say("Use it: keyvalet run -c %s -- COMMAND", scopeOf(stored))
				} else {
					say("Now say what it may do: keyvalet capability create %s/all --provider %s --methods GET POST --paths /", stored.Provider, stored.Provider)
				}
			})
		})
	cmd.Flags().StringVar(&provider, "provider", "", "`NAME` of the provider (default: the id)")
	_ = cmd.RegisterFlagCompletionFunc("provider", completeProviders) // This cannot fail, since the flag exists.
	cmd.ValidArgsFunction = completeProviders
	flags.declare(cmd)
	return c.withJSON(cmd)
}

// scopeOf returns what follows -c to grant a credential. A scope that is a provider's name means that provider, so such an id cannot stand alone.
func scopeOf(c vault.Credential) string {
	if c.ID != c.Provider && catalog.BuiltIn(c.ID) != nil {
		return c.Provider + " --credential " + c.ID
	}
	return c.ID
}

func (c *cli) credentialUpdate() *cobra.Command {
	var flags credentialFlags
	var disable, enable, makeReader, readerStdin bool
	cmd := command("update ID", "Replace a key, or change its hosts, auth, scope, budget, rules or state",
		"keyvalet credential update openai --secret-stdin < new-key.txt\nkeyvalet credential update openai --disable",
		func(cmd *cobra.Command, args []string) error {
			if makeReader {
				return c.makeReader(cmd, args[0])
			}
			path := at(credentialsPath, args[0])
			old, err := fetch[vault.Credential](cmd.Context(), c, http.MethodGet, path, nil)
			if err != nil {
				return err
			}
			in, err := flags.input(c, cmd, catalog.BuiltIn(old.Provider), old.Auth)
			if err != nil {
				return err
			}
			if in.Limits != nil && in.Limits.MaxBudgetCents != nil { // A budget that names no period keeps the credential's period.
				in.Limits.Period = cmp.Or(in.Limits.Period, old.Limits.Period)
			}
			if disable || enable {
				in.Disabled = &disable
			}
			if readerStdin {
				if in.Reader, err = readReader(); err != nil {
					return err
				}
			}
			needsSecret := in.Auth != nil || in.Hosts != nil || reflect.ValueOf(in).IsZero()
			if flags.secret.given(cmd) || needsSecret && (interactive() || reflect.ValueOf(in).IsZero()) {
				if in.Secret, err = flags.secret.read(cmd, ""); err != nil {
					return err
				}
				if in.Secret, err = withPassphrase(old.Auth, in.Secret); err != nil {
					return err
				}
			}
			return show(c, cmd, http.MethodPatch, path, in, func(stored vault.Credential) {
				say("Updated %s, which is %s.%s", stored.ID, state(stored), when(in.Limits != nil, " Its budget is "+cmp.Or(stored.Limits.String(), "removed")+"."))
			})
		})
	flags.declare(cmd)
	cmd.Flags().BoolVar(&disable, "disable", false, "refuse every call with it, and end those under way")
	cmd.Flags().BoolVar(&enable, "enable", false, "allow calls with it again")
	cmd.MarkFlagsMutuallyExclusive("disable", "enable")
	cmd.Flags().BoolVar(&readerStdin, "reader-stdin", false, "read a database's read-only account from standard input, as a URL or USER:PASSWORD")
	cmd.MarkFlagsMutuallyExclusive("reader-stdin", "secret-stdin")
	cmd.Flags().BoolVar(&makeReader, "make-reader", false, "create that account in the database, and show the statements; it goes with no other change")
	cmd.Flags().VisitAll(func(other *pflag.Flag) {
		if other.Name != "make-reader" {
			cmd.MarkFlagsMutuallyExclusive("make-reader", other.Name)
		}
	})
	return c.withJSON(cmd)
}

func (c *cli) credentialTest() *cobra.Command {
	var path string
	cmd := command("test ID", "Make one harmless call, and say whether the key works", "keyvalet credential test openai\nkeyvalet credential test my-api --path /v2/users",
		func(cmd *cobra.Command, args []string) error {
			verdict, err := fetch[httpproto.Verdict](cmd.Context(), c, http.MethodPost, at(credentialsPath, args[0])+"/test", map[string]string{"path": path})
			if err == nil && c.json {
				err = printJSON([]byte(compact(verdict)))
			} else if verdict.OK {
				say("%s: %s", args[0], verdict.Message)
			}
			if err == nil && !verdict.OK {
				err = fault.New(fault.AuthFailed, "%s: %s", args[0], verdict.Message).Try("replace it with: keyvalet credential update %s", args[0])
			}
			return err
		})
	cmd.Flags().StringVar(&path, "path", "", "a `PATH` to GET, in place of the provider's own test")
	return c.withJSON(cmd)
}

func state(c vault.Credential) string { return cmp.Or(when(c.Disabled, "disabled"), "enabled") }

func scopeText(s vault.Scope) string {
	return cmp.Or(strings.TrimSuffix(s.WorkspaceID+"/"+s.GroupID, "/"), "global")
}

func (c *cli) credentialList() *cobra.Command {
	return c.withJSON(command("list", "List credentials, without their secrets", "keyvalet credential list", func(cmd *cobra.Command, _ []string) error {
		return show(c, cmd, http.MethodGet, credentialsPath, nil, func(all []vault.Credential) {
			list(all, "ID PROVIDER AUTH SCOPE STATE HOSTS", "No credentials yet. Store one with: keyvalet credential create openai", func(one vault.Credential) []string {
				return []string{one.ID, one.Provider, one.Auth.Type, scopeText(one.Scope), state(one), brief(one.Hosts)}
			})
		})
	}))
}

// brief names the first few of a list.
func brief(items []string) string {
	if len(items) <= 3 {
		return joined(items)
	}
	return fmt.Sprintf("%s and %d more", joined(items[:2]), len(items)-2)
}

func (c *cli) credentialShow() *cobra.Command {
	return c.withJSON(command("show ID", "Show a credential, without its secret", "keyvalet credential show openai", func(cmd *cobra.Command, args []string) error {
		return show(c, cmd, http.MethodGet, at(credentialsPath, args[0]), nil, func(one vault.Credential) {
			pairs := []string{"ID", one.ID, "Provider", one.Provider, "State", state(one), "Hosts", joined(one.Hosts), "Auth", compact(one.Auth), "Reader", one.Reader,
				"Budget", one.Limits.String(), "Workspace", one.WorkspaceID, "Group", one.GroupID, "Created", localTime(one.CreatedAt), "Updated", localTime(one.UpdatedAt)}
			fields(append(pairs, labelled("Rule", one.Describe())...)...)
		})
	}))
}

func (c *cli) deleteCommand(noun, collection, example string) *cobra.Command {
	return c.withJSON(command("delete ID", "Delete a "+noun, "keyvalet "+noun+" delete "+example, func(cmd *cobra.Command, args []string) error {
		return show(c, cmd, http.MethodDelete, at(collection, args[0]), nil, func(d operator.Deleted) { say("Deleted %s.", d.ID) })
	}))
}
