package app

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/spf13/pflag"
)

// unresolved refuses a value that is still a Key Vault reference. Azure passes the reference on unchanged when it cannot fetch the
// secret, and that text is long enough to be accepted as a token, although anyone could guess it.
func unresolved(source, value string) error {
	if !strings.Contains(strings.ToLower(value), "@microsoft.keyvault(") {
		return nil
	}
	return fmt.Errorf("%s still reads @Microsoft.KeyVault(…): Azure did not resolve the reference, and does so only in an app's settings. "+
		"Check the vault's and the secret's names, and that the app's managed identity has the role Key Vault Secrets User and can reach the vault", source)
}

// findUnresolved looks for such references wherever a setting can be written, even where another source overrides the setting.
func (s *Settings) findUnresolved(config map[string][]string) error {
	var found []error
	s.flags.VisitAll(func(f *pflag.Flag) { found = append(found, unresolved("--"+f.Name, f.Value.String())) })
	for _, pair := range os.Environ() {
		if name, value, _ := strings.Cut(pair, "="); strings.HasPrefix(name, "KEYVALET_") || strings.HasPrefix(name, "AUTH_AI_") || name == "TOKEN_TTL_SECONDS" {
			found = append(found, unresolved(name, value))
		}
	}
	for _, name := range slices.Sorted(maps.Keys(config)) {
		found = append(found, unresolved(name+" in config.toml", strings.Join(config[name], " ")))
	}
	return errors.Join(append(found, unresolved("the data folder's path", s.DataDir))...)
}
