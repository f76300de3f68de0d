package cli

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyvalet/keyvalet/internal/api/operator"
	"github.com/keyvalet/keyvalet/internal/earn/lease"
	"github.com/keyvalet/keyvalet/internal/earn/lease/policy"
)

const foldersPath = "/api/folders"

// principal reads TYPE:VALUE, or an email address alone.
func principal(text string) policy.Principal {
	if kind, value, ok := strings.Cut(text, ":"); ok {
		return policy.Principal{Type: kind, Value: value}
	}
	return policy.Principal{Type: "EMAIL", Value: text}
}

func principalText(p policy.Principal) string { return strings.ToLower(p.Type) + ":" + p.Value }

// target returns the method and path that create an item of a collection or, for any other command, that change the named item.
func (c *cli) target(cmd *cobra.Command, collection, name string) (method, path string, _ error) {
	if cmd.Name() == "create" {
		return http.MethodPost, collection, nil
	}
	id, err := c.idOf(cmd, collection, name)
	return http.MethodPatch, at(collection, id), err
}

func (c *cli) deleteNamed(noun, collection, short string) *cobra.Command {
	return c.withJSON(command("delete NAME", short, "keyvalet access "+noun+" delete NAME", func(cmd *cobra.Command, args []string) error {
		_, path, err := c.target(cmd, collection, args[0])
		if err != nil {
			return err
		}
		return show(c, cmd, http.MethodDelete, path, nil, func(operator.Deleted) { say("Deleted %s.", args[0]) })
	}))
}

func (c *cli) folderCommand() *cobra.Command {
	all := command("list", "List folders", "keyvalet access folder list", func(cmd *cobra.Command, _ []string) error {
		return show(c, cmd, http.MethodGet, foldersPath, nil, listFolders)
	})
	return group("folder", "Manage folders, which say who sees a record",
		c.folderSave("create", "Make a folder"), c.folderSave("update", "Replace a folder's permissions"), c.withJSON(all), c.deleteNamed("folder", foldersPath, "Delete an empty folder"))
}

func listFolders(folders []lease.Folder) {
	list(folders, "ID NAME PERMISSIONS", "No folders yet.", func(f lease.Folder) []string {
		var all []string
		for _, p := range append(f.Permissions, f.KeeperPermissions...) {
			all = append(all, principalText(p.Principal)+"="+p.Level)
		}
		return []string{f.ID, f.Name, brief(all)}
	})
}

func (c *cli) folderSave(verb, short string) *cobra.Command {
	var allow []string
	cmd := command(verb+" NAME", short, "keyvalet access folder "+verb+" Platform --allow group:platform name@example.com=MANAGER", func(cmd *cobra.Command, args []string) error {
		in := lease.FolderInput{Name: when(verb == "create", args[0]), Permissions: []policy.Permission{}}
		for _, text := range allow {
			who, level, _ := strings.Cut(text, "=")
			in.Permissions = append(in.Permissions, policy.Permission{Principal: principal(who), Level: cmp.Or(level, "VIEWER")})
		}
		method, path, err := c.target(cmd, foldersPath, args[0])
		if err != nil {
			return err
		}
		return show(c, cmd, method, path, in, func(f lease.Folder) { listFolders([]lease.Folder{f}) })
	})
	cmd.Flags().StringSliceVar(&allow, "allow", nil, "`WHO[=LEVEL]`: an email address, group:NAME, role:ROLE or user:ID; VIEWER by default")
	_ = cmd.MarkFlagRequired("allow") // This cannot fail, since the flag exists.
	return c.withJSON(cmd)
}

func (c *cli) recordCommand() *cobra.Command {
	return group("record", "Manage what can be borrowed", c.recordSave("create", "Add a secret, one of your credentials, or a Keeper record"),
		c.recordSave("update", "Change a record; a new secret clears its flag for rotation"), c.recordList("list", "keyvalet access record list"),
		c.deleteNamed("record", recordsPath, "Delete a record and end its leases"))
}

func (c *cli) recordSave(verb, short string) *cobra.Command {
	var in lease.RecordInput
	var source lease.SourceInput
	var secret secretFlags
	cmd := command(verb+" NAME", short, "keyvalet access record "+verb+" 'Staging database' --folder Platform --secret-stdin", func(cmd *cobra.Command, args []string) (err error) {
		in.Source, in.Name = &source, when(verb == "create", args[0])
		switch {
		case source.Credential != "":
			source.Type = lease.FromCredential
			if source.Capabilities == nil {
				source.Capabilities = []string{source.Credential}
			}
		case source.Capabilities != nil || cmd.Flags().Changed("budget"):
			return usage("--budget and --capability are terms of a lent credential; give them with --credential ID")
		case source.UID != "":
			source.Type = lease.FromKeeper
		case verb == "create" || secret.given(cmd):
			source.Type = lease.FromVault
			source.Secret, err = secret.read(cmd, "")
		default:
			in.Source = nil
		}
		if err == nil {
			in.FolderID, err = c.idOf(cmd, foldersPath, in.FolderID)
		}
		method, path, targetErr := c.target(cmd, recordsPath, args[0])
		if err = cmp.Or(err, targetErr); err != nil {
			return err
		}
		return show(c, cmd, method, path, in, func(r lease.Record) { say("Saved %s as %s.", r.Name, r.ID) })
	})
	flags := cmd.Flags()
	flags.StringVar(&in.FolderID, "folder", "", "its `FOLDER`")
	flags.StringVar(&in.Sensitivity, "sensitivity", "", "`LEVEL`: LOW, MEDIUM (the default) or HIGH")
	secret.declare(cmd, "secret")
	flags.StringVar(&source.Credential, "credential", "", "lend your credential `ID`, whose key nobody sees, on the terms given now and no earlier ones")
	flags.StringSliceVarP(&source.Capabilities, "capability", "c", nil, "`SCOPE`s of that credential (default all)")
	flags.Var(budget{&source.Limits.Budget}, "budget", "the most that each lease of it may spend")
	flags.StringVar(&source.UID, "keeper-uid", "", "`UID` of a Keeper record")
	flags.StringVar(&in.Policies.Visibility, "visibility-policy", "", "`NAME` of a policy in place of the default")
	flags.StringVar(&in.Policies.Access, "access-policy", "", "`NAME` of a policy in place of the default")
	flags.StringVar(&in.Policies.Lease, "lease-policy", "", "`NAME` of a policy in place of the default")
	cmd.MarkFlagsMutuallyExclusive("secret", "secret-stdin", "credential", "keeper-uid")
	if verb == "create" {
		_ = cmd.MarkFlagRequired("folder") // This cannot fail, since the flag exists.
	}
	return c.withJSON(cmd)
}

func (c *cli) authorityCommand() *cobra.Command {
	// on makes the body of a command whose first argument names a record.
	on := func(use, short, example string, run func(cmd *cobra.Command, path string, args []string) error) *cobra.Command {
		return c.withJSON(command(use, short, "keyvalet access authority "+example, func(cmd *cobra.Command, args []string) error {
			id, err := c.idOf(cmd, recordsPath, args[0])
			if err != nil {
				return err
			}
			return run(cmd, at(recordsPath, id)+"/authorities", args[1:])
		}))
	}
	var in lease.AuthorityInput
	add := on("add RECORD KIND WHO", "Make people a record's OWNER, CUSTODIAN or APPROVER", "add 'Staging database' APPROVER group:leads", func(cmd *cobra.Command, path string, args []string) error {
		in.Kind, in.Principal = args[0], principal(args[1])
		return show(c, cmd, http.MethodPost, path, in, func(a lease.Authority) { listAuthorities([]lease.Authority{a}) })
	})
	add.Flags().TimeVar(&in.ValidFrom, "from", time.Time{}, []string{time.DateOnly, time.RFC3339}, "`DATE` from which it counts, in UTC")
	add.Flags().TimeVar(&in.ValidTo, "until", time.Time{}, []string{time.DateOnly, time.RFC3339}, "`DATE` at whose start it ends")
	add.Flags().StringVar(&in.Supersedes, "supersedes", "", "`ID` of the authority that it replaces")
	return group("authority", "Manage who decides on a record", add,
		on("list RECORD", "Show a record's authorities, past ones too", "list 'Staging database'", func(cmd *cobra.Command, path string, _ []string) error {
			return show(c, cmd, http.MethodGet, path, nil, listAuthorities)
		}),
		on("revoke RECORD ID", "End an authority", "revoke 'Staging database' AUTHORITY_ID", func(cmd *cobra.Command, path string, args []string) error {
			return show(c, cmd, http.MethodDelete, at(path, args[0]), nil, func(d operator.Deleted) { say("Revoked %s.", d.ID) })
		}))
}

func listAuthorities(all []lease.Authority) {
	list(all, "ID KIND WHO FROM UNTIL VALID", "No authorities, so its requests go to triage.", func(a lease.Authority) []string {
		until := cmp.Or(localTime(a.RevokedAt), localTime(a.ValidTo), "-")
		return []string{a.ID, a.Kind, principalText(a.Principal), cmp.Or(localTime(a.ValidFrom), localTime(a.CreatedAt)), until, cmp.Or(when(a.Valid(), "yes"), "no")}
	})
}

func (c *cli) policyCommand() *cobra.Command {
	all := command("list", "List every version of every policy", "keyvalet access policy list", func(cmd *cobra.Command, _ []string) error {
		return show(c, cmd, http.MethodGet, "/api/policies", nil, listPolicies)
	})
	set := command("set NAME JSON", "Store a policy's next version; what the JSON leaves out stays",
		`keyvalet access policy set system.access.default '{"access": {"autoApprove": ["LOW"], "approvals": {"HIGH": 2}}}'`, func(cmd *cobra.Command, args []string) error {
			if !json.Valid([]byte(args[1])) {
				return usage("the rules are not valid JSON")
			}
			return show(c, cmd, http.MethodPut, at("/api/policies", args[0]), json.RawMessage(args[1]), func(p lease.Policy) { listPolicies([]lease.Policy{p}) })
		})
	return group("policy", "Manage the policies for visibility, access and leases", c.withJSON(all), c.withJSON(set))
}

func listPolicies(all []lease.Policy) {
	list(all, "NAME VERSION RULES", "", func(p lease.Policy) []string { return []string{p.Name, fmt.Sprint(p.Version), compact(p.Rules)} })
}
