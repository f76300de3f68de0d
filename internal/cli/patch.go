package cli

import (
	"encoding/json"
	"errors"
	"strings"

	"github.com/spf13/cobra"
)

// patchField is where a flag's value goes in a request: "name", or "outer.name".
type patchField struct {
	path  string
	value any
}

// patchFrom builds a request from the flags that were given.
func patchFrom(cmd *cobra.Command, byFlag map[string]patchField) map[string]any {
	patch := map[string]any{}
	for flag, field := range byFlag {
		if !cmd.Flags().Changed(flag) {
			continue
		}
		outer, name, nested := strings.Cut(field.path, ".")
		if !nested {
			patch[outer] = field.value
			continue
		}
		if patch[outer] == nil {
			patch[outer] = map[string]any{}
		}
		patch[outer].(map[string]any)[name] = field.value
	}
	return patch
}

// limit is a flag that takes a number, or "none" for no limit.
type limit[N any] struct{ target **N }

func optional[N any](target **N) limit[N] { return limit[N]{target} }

func (l limit[N]) Type() string   { return "N" }
func (l limit[N]) String() string { return "" }

func (l limit[N]) Set(text string) error {
	*l.target = nil
	if text != "none" && (strings.HasPrefix(text, "-") || json.Unmarshal([]byte(text), l.target) != nil) {
		return errors.New("it takes a number from 0 up, or none")
	}
	return nil
}
