package cli

import (
	"cmp"
	"net/http"
	"slices"

	"github.com/spf13/cobra"

	"github.com/keyvalet/keyvalet/internal/api/operator"
	"github.com/keyvalet/keyvalet/internal/model/people"
)

const usersPath = "/api/users"

func (c *cli) userCommand() *cobra.Command {
	token := command("token EMAIL", "Make a personal token, which acts as that person", "keyvalet user token name@example.com", func(cmd *cobra.Command, args []string) error {
		return show(c, cmd, http.MethodPost, at(usersPath, args[0])+"/tokens", nil, func(k people.NewKey) {
			say("%s", k.Text)
			note("It goes in KEYVALET_TOKEN, with --server, and works until %s.", localTime(k.ExpiresAt))
		})
	})
	tokens := command("tokens EMAIL", "List a person's tokens", "keyvalet user tokens name@example.com", func(cmd *cobra.Command, args []string) error {
		return show(c, cmd, http.MethodGet, at(usersPath, args[0])+"/tokens", nil, func(all []people.Key) {
			list(all, "ID CREATED ENDS", "No personal tokens.", func(k people.Key) []string { return []string{k.ID, localTime(k.CreatedAt), localTime(k.ExpiresAt)} })
		})
	})
	revoke := command("revoke-token EMAIL ID", "End a personal token", "keyvalet user revoke-token name@example.com TOKEN_ID", func(cmd *cobra.Command, args []string) error {
		return show(c, cmd, http.MethodDelete, at(at(usersPath, args[0])+"/tokens", args[1]), nil, func(d operator.Deleted) { say("Revoked %s.", d.ID) })
	})
	invite := command("invite EMAIL", "Make a link with which a person adds a passkey", "keyvalet user invite name@example.com", func(cmd *cobra.Command, args []string) error {
		return show(c, cmd, http.MethodPost, at(usersPath, args[0])+"/invitations", nil, func(l operator.Link) {
			say("%s", l.URL)
			note("It works once, until %s. Whoever opens it becomes this person.", localTime(l.ExpiresAt))
		})
	})
	passkeys := command("passkeys EMAIL", "List a person's passkeys", "keyvalet user passkeys name@example.com", func(cmd *cobra.Command, args []string) error {
		return show(c, cmd, http.MethodGet, at(usersPath, args[0])+"/passkeys", nil, func(all []people.PasskeyInfo) {
			list(all, "ID ADDED USED SELF-ADDED", "No passkeys.", func(p people.PasskeyInfo) []string {
				return []string{p.ID, cmp.Or(when(p.AddedAt.IsZero(), "-"), localTime(p.AddedAt)), cmp.Or(when(p.UsedAt.IsZero(), "-"), localTime(p.UsedAt)), cmp.Or(when(p.SelfAdded, "yes"), "no")}
			})
		})
	})
	remove := command("remove-passkey EMAIL ID", "Remove one passkey", "keyvalet user remove-passkey name@example.com PASSKEY_ID", func(cmd *cobra.Command, args []string) error {
		return show(c, cmd, http.MethodDelete, at(at(usersPath, args[0])+"/passkeys", args[1]), nil, func(d operator.Deleted) {
			say("Removed %s, and ended the person's log-ins, tokens and grants.", d.ID)
		})
	})
	all := command("list", "List people", "keyvalet user list", func(cmd *cobra.Command, _ []string) error {
		return show(c, cmd, http.MethodGet, usersPath, nil, listUsers)
	})
	return group("user", "Manage the people who may use this broker",
		c.userChange("create EMAIL", "Add a person", http.MethodPost), c.withJSON(all), c.userChange("update EMAIL", "Change or disable a person", http.MethodPatch),
		c.withJSON(invite), c.withJSON(token), c.withJSON(tokens), c.withJSON(revoke), c.withJSON(passkeys), c.withJSON(remove))
}

func listUsers(all []people.User) {
	list(all, "EMAIL ROLE GROUPS STATE ID", "Nobody yet. Add someone with: keyvalet user create EMAIL", func(u people.User) []string {
		return []string{u.Email, string(u.Role), cmp.Or(joined(u.Groups), "-"), cmp.Or(when(u.Disabled, "disabled"), when(u.Claimed, "active"), "new"), u.ID}
	})
}

func (c *cli) userChange(use, short, method string) *cobra.Command {
	var in people.Input
	var disable, enable, multiple bool
	cmd := command(use, short, "keyvalet user "+use[:len(use)-len("EMAIL")]+"name@example.com --role ADMIN --groups platform", func(cmd *cobra.Command, args []string) error {
		path := at(usersPath, args[0])
		if method == http.MethodPost {
			path, in.Email = usersPath, args[0]
		}
		in.Groups = slices.DeleteFunc(in.Groups, func(g string) bool { return g == "" })
		if disable || enable {
			in.Disabled = &disable
		}
		if cmd.Flags().Changed("allow-multiple-leases") {
			in.AllowMultipleLeases = &multiple
		}
		return show(c, cmd, method, path, in, func(u people.User) { listUsers([]people.User{u}) })
	})
	cmd.Flags().StringVar((*string)(&in.Role), "role", "", "`ROLE`: REQUESTER (the default), APPROVER, ADMIN or BUILDER")
	cmd.Flags().StringVar(&in.Name, "name", "", "their `NAME`")
	cmd.Flags().StringSliceVar(&in.Groups, "groups", nil, "their `GROUP`s")
	cmd.Flags().BoolVar(&multiple, "allow-multiple-leases", false, "let them hold several leases on one record; =false takes it back")
	if method == http.MethodPatch {
		cmd.Flags().BoolVar(&disable, "disable", false, "end their log-ins, tokens and grants")
		cmd.Flags().BoolVar(&enable, "enable", false, "let them log in again")
		cmd.MarkFlagsMutuallyExclusive("disable", "enable")
	}
	return c.withJSON(cmd)
}
