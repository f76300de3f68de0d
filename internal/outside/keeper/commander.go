package keeper

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/lazy"
)

// grace is how long a cancelled run of Commander may go on before it is killed. Commander's log-in changes with each run, and it needs the time to save it.
const grace = 5 * time.Second

var (
	errNoResult = fault.New(fault.AuthFailed, "Keeper Commander gave no result, as it does when its log-in has ended").Try("log in again with the file of --keeper-config")

	throttleSign = lazy.Regexp(`(?i)throttl`)
	// refusalSign matches a command's own refusal, and the server's refusal for lack of rights.
	refusalSign = lazy.Regexp(`(?im)^one-time-share: |^Communication Error: .*(denied|not.allowed|permission|unauthorized|restricted)`)
)

// output is what a run of Commander printed. It may contain a link or a secret.
type output struct{ stdout, stderr string }

// run runs one command. Commander splits and expands its arguments again, so callers pass only text of a checked form.
// Commander also exits with 0 after many failures, so callers must check what it printed.
func (c *Client) run(ctx context.Context, args ...string) (out output, err error) {
	err = c.config.Exclusive(ctx, "keeper-commander", func() error {
		if err := c.checkFile(); err != nil {
			return err
		}
		dir, err := os.MkdirTemp("", "keyvalet-keeper") // Commander gets an empty folder, because it runs a file that has a command's name as a script.
		if err != nil {
			return err
		}
		defer os.RemoveAll(dir)
		ctx, cancel := context.WithTimeout(ctx, c.config.Timeout)
		defer cancel()
		args = slices.Concat(c.config.Commander[1:], []string{"--config", c.config.File, "--batch-mode", "--fail-on-throttle"}, args)
		cmd := exec.CommandContext(ctx, c.config.Commander[0], args...)
		var stdout, stderr bytes.Buffer
		cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = dir, append(slices.Clone(c.config.Env), "TZ=UTC", "PYTHONUTF8=1"), &stdout, &stderr
		cmd.Cancel, cmd.WaitDelay = func() error { return os.ErrProcessDone }, min(grace, c.config.Timeout)
		err = cmd.Run()
		out = output{strings.TrimSpace(stdout.String()), stderr.String()}
		switch _, exited := errors.AsType[*exec.ExitError](err); {
		case err == nil:
			return nil
		case ctx.Err() != nil:
			return unreachable("Keeper Commander did not finish in time")
		case !exited:
			return unreachable("Keeper Commander could not be run").Try("install it, or name it with --keeper-commander")
		case throttleSign().MatchString(out.stderr):
			return throttled(time.Minute)
		case refusalSign().MatchString(out.stderr):
			return finalError{fault.Policy("Keeper refused: the item is gone, cannot be shared, or is beyond the rights of Commander's account").Try("ask an admin to check it in Keeper")}
		}
		return unreachable("Keeper Commander failed with status %d", cmd.ProcessState.ExitCode())
	})
	return out, err
}

// checkFile refuses a configuration that would prompt for a log-in, or run commands of its own before ours.
func (c *Client) checkFile() error {
	text, err := os.ReadFile(c.config.File)
	if err != nil || !gjson.ValidBytes(text) || len(gjson.GetBytes(text, "commands").Array()) > 0 {
		return fault.New(fault.AuthFailed, "the file of --keeper-config is unreadable, is not JSON, or lists commands").Try(`log in with Commander to make it, and remove its "commands"`)
	}
	return nil
}

// runJSON runs a command that prints one JSON value, and decodes that.
func (c *Client) runJSON(ctx context.Context, into any, args ...string) error {
	out, err := c.run(ctx, args...)
	if err == nil && (out.stdout == "null" || json.Unmarshal([]byte(out.stdout), into) != nil) {
		return errNoResult
	}
	return err
}
