package cli

import (
	"cmp"
	"fmt"
	"net/http"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyvalet/keyvalet/internal/model/vault"
)

const secretsPath = "/aivault/secrets"

func (c *cli) secretCommand() *cobra.Command {
	return group("secret", "Keep values that the broker itself uses, such as an OAuth client",
		c.secretCreate(), c.secretList(), c.secretShow(), c.secretUpdate(), c.secretRotate(), c.deleteCommand("secret", secretsPath, "google-client"))
}

// describeSecret adds the flags for a secret's names and scope, and returns what builds a request from those given.
func describeSecret(cmd *cobra.Command) func() map[string]any {
	flags := cmd.Flags()
	aliases := flags.StringSlice("alias", nil, "other `NAME`s for it")
	workspace, group := flags.String("workspace", "", "its workspace's `ID`"), flags.String("group", "", "its group's `ID` in that workspace")
	return func() map[string]any {
		return patchFrom(cmd, map[string]patchField{"alias": {"aliases", *aliases}, "workspace": {"workspaceId", *workspace}, "group": {"groupId", *group}})
	}
}

func printStored(s vault.OperatorSecret) { say("Stored version %d of %s.", s.ValueVersion, s.Name) }

func (c *cli) secretCreate() *cobra.Command {
	var value secretFlags
	var managed bool
	var described func() map[string]any
	cmd := command("create NAME", "Store a value", "keyvalet secret create google-client --value-stdin < client_secret.json", func(cmd *cobra.Command, args []string) (err error) {
		in := described()
		in["name"], in["systemManaged"] = args[0], managed
		if in["value"], err = value.read(cmd, ""); err != nil {
			return err
		}
		return show(c, cmd, http.MethodPost, secretsPath, in, printStored)
	})
	value.declare(cmd, "value")
	described = describeSecret(cmd)
	cmd.Flags().BoolVar(&managed, "system-managed", false, "a program looks after it: it can be rotated and deleted, but not edited")
	return c.withJSON(cmd)
}

func (c *cli) secretRotate() *cobra.Command {
	var value secretFlags
	cmd := command("rotate NAME", "Replace a value and raise its version", "keyvalet secret rotate google-client --value-stdin < new.json", func(cmd *cobra.Command, args []string) error {
		text, err := value.read(cmd, "")
		if err != nil {
			return err
		}
		return show(c, cmd, http.MethodPost, at(secretsPath, args[0])+"/rotate", vault.SecretInput{Value: text}, printStored)
	})
	value.declare(cmd, "value")
	return c.withJSON(cmd)
}

func (c *cli) secretUpdate() *cobra.Command {
	var name string
	var described func() map[string]any
	cmd := command("update NAME", "Change a secret's names or scope", "keyvalet secret update google-client --alias gmail-client", func(cmd *cobra.Command, args []string) error {
		in := described()
		if name != "" {
			in["name"] = name
		}
		if len(in) == 0 {
			return usage("no flag says what to change")
		}
		return show(c, cmd, http.MethodPatch, at(secretsPath, args[0]), in, printSecret)
	})
	cmd.Flags().StringVar(&name, "name", "", "its new `NAME`")
	described = describeSecret(cmd)
	return c.withJSON(cmd)
}

func secretState(s vault.OperatorSecret) string {
	return cmp.Or(when(s.RevokedAtMs != nil, "revoked"), when(s.SystemManaged, "system-managed"), "active")
}

func printSecret(s vault.OperatorSecret) {
	rows := []string{"ID", s.ID, "Name", s.Name, "Aliases", joined(s.Aliases), "Scope", scopeText(s.Scope), "State", secretState(s)}
	for _, v := range s.Versions {
		rows = append(rows, fmt.Sprint("Version ", v.Version), localTime(time.UnixMilli(v.CreatedAtMs)))
	}
	fields(rows...)
}

func (c *cli) secretShow() *cobra.Command {
	return c.withJSON(command("show NAME", "Show a secret's history, without its value", "keyvalet secret show google-client", func(cmd *cobra.Command, args []string) error {
		return show(c, cmd, http.MethodGet, at(secretsPath, args[0]), nil, printSecret)
	}))
}

func (c *cli) secretList() *cobra.Command {
	return c.withJSON(command("list", "List secrets, without their values", "keyvalet secret list", func(cmd *cobra.Command, _ []string) error {
		return show(c, cmd, http.MethodGet, secretsPath, nil, func(all []vault.OperatorSecret) {
			list(all, "NAME SCOPE VERSION STATE ID", "No operator secrets. An API key belongs in: keyvalet credential create", func(s vault.OperatorSecret) []string {
				return []string{s.Name, scopeText(s.Scope), fmt.Sprint(s.ValueVersion), secretState(s), s.ID}
			})
		})
	}))
}
