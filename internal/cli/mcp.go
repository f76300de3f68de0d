package cli

import (
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/keyvalet/keyvalet/internal/api/mcp"
	"github.com/keyvalet/keyvalet/internal/app"
)

func (c *cli) mcpCommand() *cobra.Command {
	var flags mintFlags
	cmd := command("mcp", "Serve a grant's capabilities as MCP tools on standard input and output",
		"keyvalet mcp -c github/repos-read\nkeyvalet mcp    # inside keyvalet run",
		func(cmd *cobra.Command, _ []string) error {
			caller, done, err := c.mcpCaller(cmd, &flags)
			if err != nil {
				return err
			}
			defer done()
			ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
			defer stop()
			return mcp.Bridge{BaseURL: caller.base, Version: app.Version(), Do: caller.do}.Run(ctx)
		})
	cmd.Long = cmd.Short + ".\n\nInside `keyvalet run` it uses that run's token. Elsewhere it needs -c, and holds a grant for as long as it runs."
	flags.declare(cmd, "as long as it runs")
	cmd.Flags().VisitAll(func(f *pflag.Flag) { f.Annotations = nil }) // No scope is required, because the token may be inherited.
	return cmd
}

// mcpCaller returns a client with the inherited token, or else with a new one.
func (c *cli) mcpCaller(cmd *cobra.Command, flags *mintFlags) (_ *client, done func(), err error) {
	if base, token := os.Getenv("AIVAULT_BASE_URL"), os.Getenv("AIVAULT_TOKEN"); base != "" && token != "" {
		cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
			if f.Changed { // A limit cannot apply to an inherited token, and ignoring it would allow more than was meant.
				err = usage("--%s cannot change the token in AIVAULT_TOKEN; give it to the `keyvalet run` that made the token", f.Name)
			}
		})
		if err != nil {
			return nil, nil, err
		}
		inherited, err := connectRemote(base, token)
		return inherited, func() {}, err
	}
	if len(flags.request.Capabilities)+len(flags.request.Ask) == 0 {
		return nil, nil, usage("outside `keyvalet run`, name what to grant, like: keyvalet mcp -c github/repos-read")
	}
	request, err := flags.build(c, cmd)
	if err != nil {
		return nil, nil, err
	}
	s, err := c.beginSession(cmd.Context(), request)
	if err != nil {
		return nil, nil, err
	}
	return &client{s.client.base, s.Token, s.client.transport}, func() { s.end(cmd.Context()) }, nil
}
