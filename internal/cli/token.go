package cli

import (
	"net/http"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyvalet/keyvalet/internal/api/operator"
	"github.com/keyvalet/keyvalet/internal/app"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

const mintPath = "/aivault/tokens/proxy"

// mintFlags are shared by `token mint` and `run`.
type mintFlags struct {
	request          grant.Request
	narrowing        narrowingFlags
	ttl              time.Duration
	workspace, group string
}

// declareAccount adds the flags that choose a credential.
func (f *mintFlags) declareAccount(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.request.Credential, "credential", "", "pin the token to the credential `ID`")
	cmd.Flags().StringVar(&f.workspace, "workspace", "", "act in the workspace `ID`")
	cmd.Flags().StringVar(&f.group, "group", "", "act in the group `ID` of that workspace")
}

func (f *mintFlags) declare(cmd *cobra.Command, defaultLifetime string, insteadOfScopes ...string) {
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringSliceVarP(&f.request.Capabilities, "capability", "c", nil, "`SCOPE`s to grant: a capability (openai/chat), a provider (openai) or a credential")
	flags.StringSliceVar(&f.request.Ask, "ask", nil, "`SCOPE`s whose every call waits until you allow it, in the console or with `grant approve`")
	app.DurationVar(flags, &f.ttl, "ttl", 0, "the token's lifetime, like 30m, 8h or 30d (default: "+defaultLifetime+")")
	limitFlags(cmd, &f.request.Limits)
	f.narrowing.declare(cmd)
	f.declareAccount(cmd)
	flags.StringToStringVar(&f.request.Context, "context", nil, "`KEY=VALUE` to put in each call's record")
	cmd.MarkFlagsOneRequired(append([]string{"capability", "ask"}, insteadOfScopes...)...)
	_, _ = cmd.RegisterFlagCompletionFunc("capability", completeScopes), cmd.RegisterFlagCompletionFunc("ask", completeScopes) // This cannot fail, since the flags exist.
}

func (f *mintFlags) build(c *cli, cmd *cobra.Command) (grant.Request, error) {
	r := f.request
	var err error
	if r.Narrowing, err = f.narrowing.build(cmd); err != nil {
		return r, err
	}
	if cmd.Flags().Changed("ttl") {
		if f.ttl < time.Millisecond {
			return r, usage("--ttl must be above zero, like 30m")
		}
		r.TTLMs = new(f.ttl.Milliseconds())
	}
	if r.Context == nil {
		r.Context = map[string]string{}
	}
	for key, value := range map[string]string{"workspaceId": f.workspace, "groupId": f.group} {
		if value != "" {
			r.Context[key] = value
		}
	}
	if c.server == "" {
		r.WorkDir, _ = os.Getwd() // If the working folder is gone, it has no files to offer.
	}
	return r, nil
}

func (c *cli) tokenCommand() *cobra.Command {
	var flags mintFlags
	mint := command("mint", "Make a proxy token and print it",
		"export AIVAULT_TOKEN=$(keyvalet token mint -c openai/chat --ttl 1h --budget 2)\nkeyvalet token mint -c openai-work github/repos-read --json",
		func(cmd *cobra.Command, _ []string) error {
			request, err := flags.build(c, cmd)
			if err != nil {
				return err
			}
			return show(c, cmd, http.MethodPost, mintPath, request, func(m operator.Minted) {
				say("%s", m.Token)
				note("Grant %s works at %s until %s.", m.GrantID, m.BaseURL, localTime(time.UnixMilli(m.ExpiresAtMs)))
			})
		})
	flags.declare(mint, "10m")
	return group("token", "Make proxy tokens", c.withJSON(mint))
}
