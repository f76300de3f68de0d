package cli

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net/http"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyvalet/keyvalet/internal/api/operator"
	"github.com/keyvalet/keyvalet/internal/app"
)

func demoCommand() *cobra.Command {
	cmd := command("demo", "See keyvalet at work, with no key and no network", "keyvalet demo", func(cmd *cobra.Command, _ []string) error {
		if cmd.Flags().Changed("data-dir") || cmd.Flags().Changed("server") {
			return usage("the demo has a broker and a data folder of its own; leave out --data-dir and --server")
		}
		ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
		defer stop()
		signal.Ignore(syscall.SIGPIPE) // The demo's folder must be removed even if its output is piped into `head`.
		err := withDemoBroker(ctx, func(owner *client) error {
			if err := tour(ctx, owner); err != nil {
				return err
			}
			return offerConsole(ctx, owner)
		})
		if err != nil && ctx.Err() == nil {
			return err
		}
		say("The demo's broker and data are gone. With a key of your own:")
		say("  keyvalet credential create openai")
		say("  keyvalet run -c openai/chat -- python app.py")
		return nil
	})
	cmd.Long = cmd.Short + `.

A real broker on a throwaway data folder calls a sample API on this machine. Your own data folder,
settings and keyring are not touched. At a terminal, its console stays open until Enter or Ctrl-C.`
	return cmd
}

// withDemoBroker runs fn as the operator of a throwaway broker, for which every host is the sample API.
func withDemoBroker(ctx context.Context, fn func(owner *client) error) (err error) {
	dir, err := os.MkdirTemp("", "keyvalet-demo")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	if dir, err = filepath.Abs(dir); err != nil {
		return err
	}
	roots := filepath.Join(dir, "sample-ca.pem")
	sample, err := serveSampleAPI(ctx, roots)
	if err != nil {
		return err
	}
	defer sample.Close()
	settings := app.Settings{DataDir: dir}
	err = settings.Flags().Parse([]string{
		"--listen=127.0.0.1:0", "--keyring=false", "--shutdown-timeout=1s", "--connect-to=*:443:" + sample.Addr, "--upstream-ca=" + roots,
	})
	if err := errors.Join(err, forgetEnvironment()); err != nil {
		return err
	}
	app.LogTo(io.Discard)
	serving, stop := context.WithCancel(ctx)
	ended := make(chan error, 1)
	go func() {
		defer stop()
		ended <- app.Serve(serving, &settings)
	}()
	defer func() {
		stop()
		err = errors.Join(err, <-ended)
	}()
	for ; serving.Err() == nil; time.Sleep(pollInterval) {
		if owner, err := connectTo(serving, app.Folder(dir)); err == nil {
			return fn(owner)
		}
	}
	return errors.New("the demo's broker did not start")
}

// forgetEnvironment keeps the user's settings from the demo's broker. It lists the variables that stay, because not all settings begin with KEYVALET_.
func forgetEnvironment() (err error) {
	for _, pair := range os.Environ() {
		name, _, _ := strings.Cut(pair, "=")
		if name != "" && !slices.Contains([]string{"HOME", "USERPROFILE", "SYSTEMROOT", "TMPDIR", "TEMP", "TZ"}, strings.ToUpper(name)) {
			err = errors.Join(err, os.Unsetenv(name))
		}
	}
	return err
}

// offerConsole keeps the broker up for as long as a person wants to look at it.
func offerConsole(ctx context.Context, owner *client) error {
	if !interactive() {
		say("At a terminal, the demo goes on to show these calls in the console.")
		return nil
	}
	var link operator.Link
	if err := owner.call(ctx, http.MethodPost, "/api/console-links", nil, &link); err != nil {
		return err
	}
	step("See it all in the console. This link logs you in once, within two minutes:")
	say("   %s", link.URL)
	step("Press Enter or Ctrl-C to end the demo.")
	ctx, pressed := context.WithCancel(ctx)
	go func() {
		defer pressed()
		bufio.NewScanner(os.Stdin).Scan()
	}()
	<-ctx.Done()
	return nil
}
