package cli

import (
	"os"
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/api/operator"
	"github.com/keyvalet/keyvalet/internal/app"
)

func childEnvironment(m operator.Minted, keep []string) (env []string, cleanup func(), err error) {
	among := func(names []string, name string) bool {
		return slices.ContainsFunc(names, func(n string) bool { return strings.EqualFold(n, name) })
	}
	own := app.SecretVariables()
	env = slices.DeleteFunc(os.Environ(), func(pair string) bool {
		name, _, _ := strings.Cut(pair, "=")
		return among(own, name) || among(m.Unset, name) && !among(keep, name)
	})
	for name, value := range m.Env {
		env = append(env, name+"="+value) // exec keeps the last of two
	}
	return env, func() {}, nil
}
