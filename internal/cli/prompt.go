package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/keyvalet/keyvalet/internal/base/textfile"
)

// secretFlags take a secret from a flag, from standard input, or from a hidden prompt.
type secretFlags struct {
	name, value string
	stdin       bool
}

func (f *secretFlags) declare(cmd *cobra.Command, name string) {
	f.name = name
	cmd.Flags().StringVar(&f.value, name, "", "the `VALUE` itself, which your shell's history then keeps; left out, it is asked for")
	cmd.Flags().BoolVar(&f.stdin, name+"-stdin", false, "read it from standard input")
	cmd.MarkFlagsMutuallyExclusive(name, name+"-stdin")
}

func (f *secretFlags) given(cmd *cobra.Command) bool { return f.stdin || cmd.Flags().Changed(f.name) }

func interactive() bool { return term.IsTerminal(int(os.Stdin.Fd())) }

// read returns the secret as a JSON string. help tells a person who is asked where to find it.
func (f *secretFlags) read(cmd *cobra.Command, help string) (json.RawMessage, error) {
	text, err := f.value, error(nil)
	switch {
	case cmd.Flags().Changed(f.name):
		text, err = textfile.Decode([]byte(text))
	case interactive():
		if help != "" {
			note("%s", help)
		}
		if text, err = promptHidden("Secret (hidden): "); errors.Is(err, io.EOF) { // Ctrl-C or Ctrl-D
			note("cancelled")
			return nil, exitStatus(130)
		}
	case f.stdin:
		text, err = textfile.ReadAll(os.Stdin)
	default:
		return nil, usage("there is no terminal to ask for the secret; give it with --%s-stdin or --%s", f.name, f.name)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot read the secret: %w", err)
	}
	value := textfile.Value(text)
	if value != strings.TrimSpace(text) { // A password may really begin or end with spaces.
		note("Taken without the quotes around it. To keep them, put quotes of the other kind around those.")
	}
	return json.Marshal(value)
}

// promptHidden reads a line without echo, or as many as a pasted JSON object or private key has.
func promptHidden(prompt string) (string, error) {
	return readHidden(os.Stdin, prompt, func(text string) bool {
		if strings.HasPrefix(text, "-----BEGIN") {
			return strings.Contains(text, "-----END")
		}
		return !strings.HasPrefix(text, "{") || json.Valid([]byte(text))
	})
}

// readHidden reads lines without echo until their text is complete. It leaves the terminal usable after Ctrl-C.
func readHidden(keyboard *os.File, prompt string, complete func(text string) bool) (string, error) {
	fd := int(keyboard.Fd())
	before, err := term.MakeRaw(fd)
	if err != nil {
		return "", err
	}
	defer func() { _ = term.Restore(fd, before) }() // If this fails, nothing else can restore the terminal.
	terminal := term.NewTerminal(struct {
		io.Reader
		io.Writer
	}{keyboard, os.Stderr}, "")
	text, err := terminal.ReadPassword(prompt)
	for err == nil && !complete(text) {
		var more string
		more, err = terminal.ReadPassword("")
		// A line break may not stand inside a JSON string, and a key needs its own.
		text += when(!strings.HasPrefix(text, "{"), "\n") + more
	}
	return text, err
}
