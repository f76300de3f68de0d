package e2e

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
	"github.com/tidwall/gjson"
)

// TestScripts runs testdata/*.txtar. Each script has its own data folder and upstream; its first command starts a broker.
func TestScripts(t *testing.T) {
	t.Parallel()
	for _, file := range must(filepath.Glob("testdata/*.txtar")) {
		t.Run(strings.TrimSuffix(filepath.Base(file), ".txtar"), func(t *testing.T) {
			t.Parallel()
			b := newBroker(t, newUpstream(t))
			b.up.handle(fakeStatusOnRequest)
			testscript.Run(t, testscript.Params{
				Files: []string{file}, Cmds: scriptCommands(b.up), RequireUniqueNames: true,
				Setup: func(env *testscript.Env) error {
					env.Vars = append(env.Vars, b.env...)
					return nil
				},
			})
		})
	}
}

func scriptCommands(up *upstream) map[string]func(*testscript.TestScript, bool, []string) {
	command := func(minArgs int, run func(*testscript.TestScript, []string)) func(*testscript.TestScript, bool, []string) {
		return func(ts *testscript.TestScript, negated bool, args []string) {
			if negated || len(args) < minArgs {
				ts.Fatalf("this command takes no ! and at least %d arguments", minArgs)
			}
			run(ts, args)
		}
	}
	return map[string]func(*testscript.TestScript, bool, []string){
		// keyvalet ARG… must succeed.
		"keyvalet": command(0, func(ts *testscript.TestScript, args []string) { ts.Check(ts.Exec(binary, args...)) }),
		// exits STATUS PROGRAM ARG… must end with that status.
		"exits": command(2, func(ts *testscript.TestScript, args []string) {
			err, status := ts.Exec(args[1], args[2:]...), 0
			if exit, ok := errors.AsType[*exec.ExitError](err); ok {
				status, err = exit.ExitCode(), nil
			}
			ts.Check(err)
			if strconv.Itoa(status) != args[0] {
				ts.Fatalf("exit status %d, want %s", status, args[0])
			}
		}),
		// json PATH VALUE… checks that standard output is one JSON value, with VALUE at each gjson PATH.
		"json": command(2, func(ts *testscript.TestScript, args []string) {
			out := ts.ReadFile("stdout")
			if !gjson.Valid(out) {
				ts.Fatalf("standard output is not JSON alone")
			}
			for i := 0; i < len(args); i += 2 {
				if got := gjson.Get(gjson.Get(out, "@ugly").Raw, args[i]).String(); got != args[i+1] {
					ts.Fatalf("%s is %s, want %s", args[i], got, args[i+1])
				}
			}
		}),
		// capture NAME PATH sets a variable to what is at a gjson PATH of standard output.
		"capture": command(2, func(ts *testscript.TestScript, args []string) {
			value := gjson.Get(ts.ReadFile("stdout"), args[1])
			if !value.Exists() {
				ts.Fatalf("standard output has no %s", args[1])
			}
			ts.Setenv(args[0], value.String())
		}),
		// bytes FILE TEXT writes TEXT, with Go's escapes, to a file.
		"bytes": command(2, func(ts *testscript.TestScript, args []string) {
			text, err := strconv.Unquote(`"` + args[1] + `"`)
			ts.Check(err)
			ts.Check(os.WriteFile(ts.MkAbs(args[0]), []byte(text), 0o600))
		}),
		// upstream prints how many requests the upstream saw, and the last of them.
		"upstream": command(0, func(ts *testscript.TestScript, _ []string) {
			all := up.seen()
			fmt.Fprintf(ts.Stdout(), "requests: %d\n", len(all))
			if len(all) > 0 {
				last := all[len(all)-1]
				fmt.Fprintf(ts.Stdout(), "%s %s%s\n", last.Method, last.Host, last.RequestURI)
				for name, values := range last.Header {
					fmt.Fprintf(ts.Stdout(), "%s: %s\n", name, strings.Join(values, ", "))
				}
				fmt.Fprintf(ts.Stdout(), "\n%s\n", last.body)
			}
		}),
	}
}

func TestEveryCommandsHelpHasAnExample(t *testing.T) {
	t.Parallel()
	b := newBroker(t, newUpstream(t))
	visited := 0
	var visit func(path ...string)
	visit = func(path ...string) {
		visited++
		help := b.cli(append(path, "--help")...)
		_, examples, _ := strings.Cut(help, "Examples:\n")
		examples, _, _ = strings.Cut(examples, "\n\n")
		contains(t, examples, strings.Join(append([]string{"keyvalet"}, path...), " "))
		_, commands, _ := strings.Cut(help, "Available Commands:\n")
		commands, _, _ = strings.Cut(commands, "\n\n")
		for line := range strings.Lines(commands) {
			if name := strings.Fields(line)[0]; name != "help" && name != "completion" {
				visit(append(slices.Clone(path), name)...)
			}
		}
	}
	visit()
	if visited < 30 {
		t.Errorf("the help lists only %d commands", visited)
	}
}
