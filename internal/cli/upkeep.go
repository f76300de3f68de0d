package cli

import (
	"cmp"
	"fmt"
	"net/http"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/keyvalet/keyvalet/internal/api/operator"
	"github.com/keyvalet/keyvalet/internal/app"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/base/textfile"
)

const masterKeyVariable = "KEYVALET_MASTER_KEY"

func (c *cli) keyCommand() *cobra.Command {
	var signing, signIn, revoke bool
	rotate := command("rotate", "Replace the master key, or the key that signs apps' tokens", "keyvalet key rotate\nKEYVALET_NEW_MASTER_KEY_FILE=new.key keyvalet key rotate",
		func(cmd *cobra.Command, _ []string) error {
			if signing {
				return show(c, cmd, http.MethodPost, "/api/signing-key/rotate", map[string]bool{"revoke": revoke}, func(any) {
					say("Rotated. Tokens that were signed before %s.", cmp.Or(when(revoke, "no longer work"), "work until they expire"))
				})
			} else if revoke {
				return usage("--revoke goes with --signing")
			}
			if signIn {
				return show(c, cmd, http.MethodPost, "/api/signin-secret/rotate", nil, func(any) { say("Rotated. Nobody was signed out.") })
			}
			next, err := app.Secret("KEYVALET_NEW_MASTER_KEY")
			if err != nil {
				return err
			}
			return show(c, cmd, http.MethodPost, "/api/key/rotate", map[string]string{"newKey": next}, func(s operator.Status) {
				if s.MasterKeyIn == masterKeyVariable {
					say("Rotated. Put the new key in %s before the broker next starts: the old one no longer opens the vault.", masterKeyVariable)
				} else {
					say("Rotated. The new master key is in %s.", s.MasterKeyIn)
				}
				say("Earlier backups still need the old key%s. Take a new one with: keyvalet backup FILE",
					when(s.MasterKeyIn != masterKeyVariable, ", which is kept beside it as master.key.retired-…"))
			})
		})
	rotate.Long = rotate.Short + `.

keyvalet makes the new key and keeps it where the old one was. If the key comes from the environment, give the new
one in KEYVALET_NEW_MASTER_KEY or KEYVALET_NEW_MASTER_KEY_FILE. If this is interrupted, one of the two opens the vault.`
	rotate.Flags().BoolVar(&signing, "signing", false, "replace the key that signs apps' tokens, which also happens every 30 days")
	rotate.Flags().BoolVar(&revoke, "revoke", false, "and refuse the tokens that earlier keys signed")
	rotate.Flags().BoolVar(&signIn, "signin", false, "replace the secret that signs the sign-in relay's JWTs")
	rotate.MarkFlagsMutuallyExclusive("signing", "signin")
	return group("key", "Manage the master key", c.withJSON(rotate))
}

func (c *cli) backupCommand() *cobra.Command {
	return command("backup FILE", "Write a backup while the broker serves", "keyvalet backup keyvalet.bak", func(cmd *cobra.Command, args []string) error {
		status, err := fetch[operator.Status](cmd.Context(), c, http.MethodGet, "/api/status", nil)
		if err != nil {
			return err
		}
		if err := checkBackupPath(args[0], status.DataDir); err != nil {
			return err
		}
		body, err := c.client.open(cmd.Context(), http.MethodGet, "/api/backup", nil)
		if err != nil {
			return err
		}
		defer body.Close()
		if err := textfile.Replace(args[0], body); err != nil {
			return fmt.Errorf("no backup was written: %w", err)
		}
		say("Wrote %s. It does not hold the master key, and cannot be restored without it.", args[0])
		say("The master key is in %s. Keep a copy somewhere safe, apart from the backup.", status.MasterKeyIn)
		return nil
	})
}

// checkBackupPath refuses a path at which a backup would replace something that must stay.
func checkBackupPath(path, dataDir string) error {
	if info, err := os.Lstat(path); err == nil && !info.Mode().IsRegular() {
		return usage("%s is not an ordinary file, and the backup would replace it; name a file", path)
	}
	if old, err := os.Open(path); err == nil {
		defer old.Close()
		if info, err := old.Stat(); err == nil && info.Size() > 0 && !store.IsBackup(old) {
			return usage("%s exists and is not an earlier backup; name another file", path)
		}
	}
	dir, _ := filepath.Split(path) // filepath.Dir would drop a symbolic link that is followed by "..".
	parent, parentErr := os.Stat(dir + ".")
	data, dataErr := os.Stat(dataDir)
	if parentErr == nil && dataErr == nil && os.SameFile(parent, data) {
		return usage("a backup in the data folder is lost with it, and could replace one of its files; write it elsewhere")
	}
	return nil
}

func (c *cli) restoreCommand() *cobra.Command {
	var settings app.Settings
	cmd := command("restore FILE", "Load a backup into a new data folder or an empty database",
		"KEYVALET_MASTER_KEY_FILE=saved.key keyvalet restore keyvalet.bak --data-dir ./restored", func(cmd *cobra.Command, args []string) error {
			if c.server != "" {
				return usage("restore runs on the broker's own machine; leave out --server")
			}
			folder, err := c.folder()
			if err != nil {
				return err
			}
			settings.DataDir = string(folder)
			backup, err := os.Open(args[0])
			if err != nil {
				return err
			}
			defer backup.Close()
			keyIn, err := app.Restore(cmd.Context(), &settings, backup)
			if err != nil {
				return err
			}
			if keyIn == masterKeyVariable {
				keyIn += " or " + masterKeyVariable + "_FILE"
			}
			say("Restored. The master key must stay in %s for the broker to start.", keyIn)
			say("Grants are as they were at the backup, so check for any that you revoked since: keyvalet grant list")
			return nil
		})
	cmd.Flags().AddFlag(settings.Flags().Lookup("database-url"))
	return cmd
}
