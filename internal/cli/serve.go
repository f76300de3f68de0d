package cli

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyvalet/keyvalet/internal/api/operator"
	"github.com/keyvalet/keyvalet/internal/app"
)

const (
	onDemandIdle = 2 * time.Minute
	// startTimeout leaves time to unlock a keyring.
	startTimeout = time.Minute
	pollInterval = 5 * time.Millisecond
	maxLogBytes  = 8 << 20
)

func (c *cli) serveCommand() *cobra.Command {
	var settings app.Settings
	cmd := command("serve", "Run the broker in the foreground",
		"keyvalet serve\nkeyvalet serve --listen 0.0.0.0:443 --allow-remote --tls-cert cert.pem --tls-key key.pem --public-url https://keyvalet.example.com",
		func(cmd *cobra.Command, _ []string) error {
			folder, err := c.folder()
			if err != nil {
				return err
			}
			settings.DataDir = string(folder)
			app.LogTo(os.Stderr)
			ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
			defer stop()
			context.AfterFunc(ctx, stop) // A second signal then ends the process at once.
			err = app.Serve(ctx, &settings)
			if errors.Is(err, app.ErrRunning) && settings.OnDemand > 0 {
				note("keyvalet: %v", err)
				return exitStatus(lostRaceStatus)
			}
			if errors.Is(err, app.ErrRunning) && takeOver(ctx, folder) {
				err = app.Serve(ctx, &settings)
			}
			return err
		})
	cmd.Long = cmd.Short + ".\n\nOther commands start a broker when they need one. A flag beats its KEYVALET_* variable, which beats config.toml in the data folder."
	cmd.Flags().AddFlagSet(settings.Flags())
	return cmd
}

// takeOver stops the folder's broker if it was only started on demand.
func takeOver(ctx context.Context, folder app.Folder) bool {
	var status operator.Status
	client, err := connectTo(ctx, folder)
	return err == nil && client.call(ctx, http.MethodGet, "/api/status", nil, &status) == nil && status.OnDemand &&
		client.call(ctx, http.MethodPost, "/api/stop", nil, nil) == nil && awaitRelease(ctx, folder) == nil
}

// lostRaceStatus is the exit status with which a broker that was started on demand tells the command that another broker was first.
const lostRaceStatus = 75

// awaitRelease waits until no broker owns the folder, or a new one does.
func awaitRelease(ctx context.Context, folder app.Folder) error {
	for closed := false; ctx.Err() == nil; time.Sleep(pollInterval) {
		if unlock, err := folder.Lock(); err == nil {
			return unlock()
		} else if !errors.Is(err, app.ErrRunning) {
			return err
		}
		_, err := connectTo(ctx, folder)
		if err == nil && closed {
			return nil
		}
		closed = err != nil
	}
	return ctx.Err()
}

// startBroker starts a broker in the background and waits until it, or one that won the race, answers.
func startBroker(ctx context.Context, folder app.Folder) (*client, error) {
	var exited <-chan error
	for deadline := time.Now().Add(startTimeout); time.Now().Before(deadline); time.Sleep(pollInterval) {
		if client, err := connectTo(ctx, folder); !errors.Is(err, errNotRunning) {
			return client, err
		}
		if exited == nil {
			unlock, err := folder.Lock()
			if errors.Is(err, app.ErrRunning) { // Another broker is starting or stopping.
				continue
			}
			if err != nil {
				return nil, err
			}
			if exited, err = spawn(folder, unlock); err != nil {
				return nil, err
			}
		}
		select {
		case err := <-exited:
			exited = nil
			if !errors.Is(err, app.ErrRunning) {
				return nil, err
			}
		default:
		}
	}
	return nil, fmt.Errorf("the broker did not start within %s; its log is %s", startTimeout, folder.LogPath())
}

// spawn starts the broker's process. If the process exits, the channel gets its error message, or app.ErrRunning if another broker was first.
func spawn(folder app.Folder, unlock func() error) (<-chan error, error) {
	self, err := os.Executable()
	if err := errors.Join(err, unlock()); err != nil {
		return nil, err
	}
	mode, start := os.O_APPEND, int64(0)
	if info, err := os.Stat(folder.LogPath()); err == nil && info.Size() > maxLogBytes {
		mode |= os.O_TRUNC
	} else if err == nil {
		start = info.Size()
	}
	log, err := os.OpenFile(folder.LogPath(), os.O_WRONLY|os.O_CREATE|mode, 0o600)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	process := exec.Command(self, "serve", "--data-dir", string(folder), "--on-demand", onDemandIdle.String()) //nolint:noctx // it outlives this command
	process.Stdout, process.Stderr = log, log
	detach(process)
	if err := process.Start(); err != nil {
		return nil, err
	}
	exited := make(chan error, 1)
	go func() {
		said := fmt.Sprint(process.Wait())
		if process.ProcessState.ExitCode() == lostRaceStatus {
			exited <- app.ErrRunning
			return
		}
		if text, err := os.ReadFile(folder.LogPath()); err == nil && int64(len(text)) > start {
			said = strings.TrimSpace(strings.TrimPrefix(string(text[start:]), "keyvalet: "))
		}
		exited <- fmt.Errorf("the broker could not start: %s", said)
	}()
	return exited, nil
}

func (c *cli) statusCommand() *cobra.Command {
	return c.withJSON(command("status", "Say whether a broker is running, and where", "keyvalet status", func(cmd *cobra.Command, _ []string) error {
		if _, err := c.connect(cmd.Context(), false); errors.Is(err, errNotRunning) {
			if c.json {
				say(`{"running": false}`)
			} else {
				say("The broker is not running. Any command that needs one starts it; so does `keyvalet serve`.")
			}
			return exitStatus(1)
		}
		return show(c, cmd, http.MethodGet, "/api/status", nil, func(s operator.Status) {
			fields("Status", "running"+when(s.OnDemand, ", until it is idle and no grant is live"), "URL", s.URL, "Version", s.Version,
				"Process", fmt.Sprint(s.PID), "Started", localTime(s.StartedAt), "Data folder", s.DataDir, "Database", s.Database,
				"Master key", s.MasterKeyIn, "Live grants", fmt.Sprint(s.LiveGrants))
		})
	}))
}

func (c *cli) stopCommand() *cobra.Command {
	return command("stop", "Stop the broker once the calls under way have finished", "keyvalet stop", func(cmd *cobra.Command, _ []string) error {
		client, err := c.connect(cmd.Context(), false)
		if errors.Is(err, errNotRunning) {
			say("The broker is not running.")
			return nil
		}
		if err == nil {
			err = client.call(cmd.Context(), http.MethodPost, "/api/stop", nil, nil)
		}
		if err == nil && c.server == "" {
			folder, _ := c.folder() // This cannot fail, since connect has found the folder.
			err = awaitRelease(cmd.Context(), folder)
		}
		if err == nil {
			say("Stopped.")
		}
		return err
	})
}

func versionCommand() *cobra.Command {
	return command("version", "Print keyvalet's version", "keyvalet version", func(*cobra.Command, []string) error {
		say("keyvalet %s", app.Version())
		return nil
	})
}
