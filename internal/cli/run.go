package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyvalet/keyvalet/internal/api/operator"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

func (c *cli) runCommand() *cobra.Command {
	var flags mintFlags
	var confine confinement
	var keep []string
	var quiet bool
	var lease string
	cmd := command("run -c SCOPE… -- COMMAND…", "Run a program with a grant in place of your keys",
		"keyvalet run -c openai/chat -- python app.py\nkeyvalet run -c anthropic github/repos-read --budget 5 -- ./agent",
		func(cmd *cobra.Command, args []string) error {
			request, err := flags.build(c, cmd)
			if err != nil {
				return err
			}
			policy, err := confine.policy(c, &request)
			if err != nil {
				return err
			}
			if confine.show {
				showSandbox(policy)
				return nil
			}
			child := exec.Command(args[0], args[1:]...) //nolint:noctx // signals are passed on, not turned into a kill
			if child.Err != nil {
				return cannotRun(child.Err)
			}
			child.Stdin, child.Stdout, child.Stderr = os.Stdin, os.Stdout, os.Stderr
			start := confine.prepare(child)
			var s *session
			if lease != "" {
				s, err = c.beginLease(cmd.Context(), lease, request)
			} else {
				s, err = c.beginSession(cmd.Context(), request)
			}
			if err != nil {
				return err
			}
			listeners, err := s.listen(cmd.Context(), 0)
			if err != nil {
				s.end(cmd.Context())
				return err
			}
			for _, l := range listeners {
				policy.Local = append(policy.Local, l.address())
			}
			env, cleanup, err := childEnvironment(child, s.Minted, listeners, keep)
			if err != nil {
				s.end(cmd.Context())
				return err
			}
			child.Env = env
			exit, err := supervise(child, func() (*os.Process, error) { return confine.launch(start, policy, s.Minted) })
			cleanup()
			used, known := s.end(cmd.Context())
			if fault.Is(err, fault.InvalidRequest) {
				return err
			} else if err != nil {
				return cannotRun(err)
			}
			if known && !quiet {
				note("keyvalet: %s", summarizeRun(used))
			}
			if request.Learn {
				c.reportLearned(cmd.Context(), s.GrantID)
			}
			return exit()
		})
	cmd.Long = cmd.Short + `.

The program gets AIVAULT_BASE_URL and AIVAULT_TOKEN, and each granted provider's own base-URL and key
variables with the token in the key's place. Inherited provider keys are removed. The token ends with the program.

On Linux the program is confined: it cannot read the vault or well-known secret files, or change shell start-up files.`
	cmd.DisableFlagsInUseLine = true
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if confine.show { // Showing the sandbox needs neither a scope nor a program.
			return cmd.Flags().Set("capability", "")
		}
		if len(args) == 0 || cmd.ArgsLenAtDash() > 0 {
			return errors.New("put the program after --, like: keyvalet run -c openai/chat -- python app.py")
		}
		return nil
	}
	cmd.Flags().StringVar(&lease, "lease", "", "use the credential of your lease `ID`, in place of scopes and limits")
	flags.declare(cmd, "as long as the program runs", "lease")
	cmd.Flags().StringSliceVar(&keep, "keep-env", nil, "`NAME`s of provider key variables to pass on instead of removing")
	cmd.Flags().BoolVarP(&quiet, "quiet", "q", false, "leave out the closing line with calls and spend")
	cmd.Flags().BoolVar(&flags.request.Learn, "learn", false, "when the program ends, print the narrowest grant that admits what it did")
	confine.declare(cmd)
	replacedByLease := strings.Fields("capability ask ttl budget max-requests rate model allow-unbounded credential workspace group context allow-host learn")
	for _, name := range append(replacedByLease, narrowingFlagNames...) {
		cmd.MarkFlagsMutuallyExclusive("lease", name)
	}
	return cmd
}

func summarizeRun(g grant.View) string {
	used := g.Lifetime
	return fmt.Sprintf("%s made, %d refused, %s spent", count(used.UsageCount, "call", "calls"), used.RefusedCount, used.Spent) +
		when(used.Held > 0, ", and up to "+used.Held.String()+" for calls that were cut short") +
		when(used.RefusedCount > 0, " (why: keyvalet audit tail --grant "+g.ID+")")
}

// cannotRun reports a program that could not be started, with the exit status that a shell would give.
func cannotRun(err error) error {
	note("keyvalet: %v", err)
	if errors.Is(err, exec.ErrNotFound) || errors.Is(err, fs.ErrNotExist) {
		return exitStatus(127)
	}
	return exitStatus(126)
}

// session is a grant that lives as long as this process keeps a request open, so it ends even if the process is killed.
type session struct {
	operator.Minted
	client *client
	detach context.CancelFunc
	// issuance is set, in place of detach, for a lease's token. It is the path at which that token is revoked.
	issuance string
}

func (c *cli) beginSession(ctx context.Context, request grant.Request) (*session, error) {
	request.Run = true
	minted, err := fetch[operator.Minted](ctx, c, http.MethodPost, mintPath, request)
	if err != nil {
		return nil, err
	}
	s := &session{Minted: minted, client: c.client}
	ctx, s.detach = context.WithCancel(ctx)
	attached, err := s.attach(ctx)
	if err != nil {
		s.end(ctx)
		return nil, err
	}
	go s.stayAttached(ctx, attached)
	return s, nil
}

func (s *session) attach(ctx context.Context) (io.ReadCloser, error) {
	return s.client.open(ctx, http.MethodPost, at(grantsPath, s.GrantID)+"/attach", nil)
}

// stayAttached carries the grant over a restart of the broker.
func (s *session) stayAttached(ctx context.Context, attached io.ReadCloser) {
	for err := error(nil); ctx.Err() == nil && !fault.Is(err, fault.Conflict); attached, err = s.attach(ctx) {
		if err == nil {
			_, _ = io.Copy(io.Discard, attached) // However the answer ends, the loop attaches again.
			_ = attached.Close()
		}
		time.Sleep(200 * time.Millisecond)
	}
}

// end revokes the grant, so that the token is dead before this process is, and returns what it used.
func (s *session) end(ctx context.Context) (used grant.View, known bool) {
	if s.issuance != "" {
		if err := s.client.call(ctx, http.MethodDelete, s.issuance, nil, nil); err != nil {
			note("keyvalet: the token was not revoked, and ends with its lease: %v", err)
		}
		return used, false
	}
	defer s.detach()
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	path := at(grantsPath, s.GrantID)
	if err := s.client.call(ctx, http.MethodPost, path+"/revoke", nil, &used); err != nil {
		note("keyvalet: the grant was not revoked and will lapse within a minute: %v", err)
		return used, false
	}
	// Calls that the program left behind are settled in a moment.
	for tries := 20; used.Lifetime.Held > 0 && tries > 0 && s.client.call(ctx, http.MethodGet, path, nil, &used) == nil; tries-- {
		time.Sleep(25 * time.Millisecond)
	}
	return used, true
}
