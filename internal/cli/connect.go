package cli

import (
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
)

func (c *cli) connectCommand() *cobra.Command {
	var flags mintFlags
	var port uint16
	cmd := command("connect", "Serve a database or an SSH host on loopback, for a tool that you start yourself",
		"keyvalet connect -c postgres/read\nkeyvalet connect -c db --port 5433 --ttl 8h",
		func(cmd *cobra.Command, _ []string) error {
			request, err := flags.build(c, cmd)
			if err != nil {
				return err
			}
			stopped, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
			defer stop()
			s, err := c.beginSession(cmd.Context(), request)
			if err != nil {
				return err
			}
			defer s.end(cmd.Context())
			if len(s.Servers) == 0 {
				return usage("no scope is a database or an SSH host; for an HTTP API, use `keyvalet token mint`")
			}
			if len(s.Servers) > 1 && port != 0 {
				return usage("--port is for one database or host, and the scopes name %d", len(s.Servers))
			}
			listeners, err := s.listen(cmd.Context(), int(port))
			if err != nil {
				return err
			}
			for _, l := range listeners {
				say("%s", l.url())
			}
			note("The password in the URL is the token of grant %s. It ends when you stop this command.", s.GrantID)
			<-stopped.Done()
			return nil
		})
	cmd.Flags().Uint16Var(&port, "port", 0, "the loopback port `N` to listen on (default: any free one)")
	flags.declare(cmd, "until it is stopped")
	return cmd
}
