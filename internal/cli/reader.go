package cli

import (
	"fmt"
	"net/http"
	"os"

	"github.com/spf13/cobra"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/textfile"
	"github.com/keyvalet/keyvalet/internal/proto/connection"
)

// makeReader has the broker create a database's reader, and shows the statements: those that ran, or else those to run by hand.
func (c *cli) makeReader(cmd *cobra.Command, id string) error {
	made, err := fetch[connection.MadeReader](cmd.Context(), c, http.MethodPost, at(credentialsPath, id)+"/reader", nil)
	if err != nil {
		return err
	}
	if c.json {
		err = printJSON([]byte(compact(made)))
	} else {
		for _, statement := range made.Statements {
			say("%s;", statement)
		}
	}
	if !made.Made {
		return fault.New(fault.AuthFailed, "the stored account could not make the reader: %s", made.Message).
			Try("have an administrator run the statements above, with a password of their own in place of the one shown; then give %s:PASSWORD to `keyvalet credential update %s --reader-stdin`", made.Reader, id)
	}
	note("Ran these, and stored the reader %s. Its password was not shown.", made.Reader)
	return err
}

// readReader returns the account on standard input. An empty input is an error, so that a failed pipe does not remove the reader.
func readReader() (*string, error) {
	text, err := textfile.ReadAll(os.Stdin)
	if err != nil {
		return nil, fmt.Errorf("cannot read the reader: %w", err)
	}
	if text = textfile.Value(text); text == "" {
		return nil, usage("standard input is empty; give the reader there, as a URL or USER:PASSWORD")
	}
	return &text, nil
}
