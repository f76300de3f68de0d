package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/keyvalet/keyvalet/internal/base/dotenv"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

// importer is one run of credential import.
type importer struct {
	*cli
	env, yes, dryRun, replace, rewrite bool

	file *envFile
	plan *importPlan
}

func (c *cli) credentialImport() *cobra.Command {
	im := &importer{cli: c}
	cmd := command("import [FILE]", "Store the keys that a .env file or the environment holds", `keyvalet credential import .env
keyvalet credential import .env --rewrite    # and take them out of the file
keyvalet credential import --env --dry-run`, im.run)
	flags := cmd.Flags()
	flags.BoolVar(&im.env, "env", false, "read the environment, in place of a file")
	flags.BoolVarP(&im.yes, "yes", "y", false, "do not ask before storing")
	flags.BoolVar(&im.dryRun, "dry-run", false, "show the plan, and change nothing")
	flags.BoolVar(&im.replace, "replace", false, "overwrite the secret of a credential that already exists")
	flags.BoolVar(&im.rewrite, "rewrite", false, "remove the stored keys' lines from the file, leaving no copy")
	cmd.MarkFlagsMutuallyExclusive("env", "rewrite")
	return c.withJSON(cmd)
}

func (im *importer) run(cmd *cobra.Command, args []string) (err error) {
	if im.env == (len(args) == 1) {
		return usage("give either a file or --env")
	}
	if err := im.prepare(cmd.Context(), args); err != nil {
		return err
	}
	storing := !im.dryRun && len(im.plan.credentials) > 0
	asking := storing && !im.yes && interactive()
	if asking && im.json {
		return usage("--json leaves no room to show the plan and ask; add --yes or --dry-run")
	}
	if !im.json {
		im.showPlan()
	}
	if asking && !confirmImport(len(im.plan.credentials)) {
		return errors.New("cancelled; nothing was stored")
	}
	if storing {
		im.store(cmd.Context())
		err = im.tidyFile()
	} else {
		im.tell("Nothing was stored%s.", when(im.dryRun, ": this is a dry run"))
	}
	if im.json {
		err = errors.Join(err, printJSON([]byte(compact(im.plan))))
	}
	var failed []string
	for _, row := range im.plan.keys(importFailed) {
		failed = append(failed, row.Name)
	}
	if failed != nil {
		err = errors.Join(err, fmt.Errorf("could not store %s", brief(failed)))
	}
	return err
}

func (im *importer) prepare(ctx context.Context, args []string) (err error) {
	if im.env {
		im.plan = planImport(environmentEntries(), false)
	} else {
		if im.file, err = readEnvFile(args[0]); err != nil {
			return err
		}
		im.plan = planImport(im.file.Entries, true)
	}
	if len(im.plan.credentials) == 0 { // With nothing to store, no broker is started.
		return nil
	}
	existing, err := fetch[[]vault.Credential](ctx, im.cli, http.MethodGet, credentialsPath, nil)
	im.plan.credentials = slices.DeleteFunc(im.plan.credentials, func(c *importCredential) bool { return !c.place(existing, im.replace) })
	return err
}

func (im *importer) tell(format string, args ...any) {
	if !im.json {
		say(format, args...)
	}
}

func (im *importer) showPlan() {
	list(im.plan.Variables, when(!im.env, "LINE ")+"VARIABLE PLAN", "There is no variable to import.", func(row *importRow) []string {
		text := when(row.Status == importSkipped, "skip: ") + when(row.Status == importFailed, "cannot store: ") + row.Detail
		if row.Status == importPlanned {
			text += when(row.Field != "", " (its "+row.Field+")") + when(im.rewrite, cmp.Or(when(row.public, "; not a secret, so it stays"), "; remove from the file"))
		}
		if im.env {
			return []string{row.Name, text}
		}
		return []string{strconv.Itoa(row.Line), cmp.Or(row.Name, "-"), text}
	})
	if im.plan.Unlisted > 0 {
		say("Skipped %s.", count(im.plan.Unlisted, "variable with an unknown name", "variables with unknown names"))
	}
}

func confirmImport(credentials int) bool {
	return confirm(os.Stdin, "Store "+count(credentials, "credential", "credentials")+"?")
}

// store stores each credential. It goes on after a failure, so that one bad key does not block the others.
func (im *importer) store(ctx context.Context) {
	for _, c := range im.plan.credentials {
		id, method, path := c.provider.Provider, http.MethodPost, credentialsPath
		if c.replaces {
			method, path = http.MethodPatch, at(path, id)
		}
		if _, err := fetch[vault.Credential](ctx, im.cli, method, path, vault.Input{ID: id, Secret: c.secret}); err != nil {
			if f, ok := errors.AsType[*fault.Error](err); ok && f.Hint != "" {
				err = fmt.Errorf("%w; %s", err, f.Hint)
			}
			c.mark(importFailed, "%v", err)
			im.tell("Could not store %s: %v", id, err)
			continue
		}
		c.mark(importStored, "stored as %s", id)
		im.tell("Stored %s. Use it: keyvalet run -c %s -- COMMAND", id, id)
	}
}

func (im *importer) tidyFile() error {
	stored := im.plan.keys(importStored)
	if im.env || len(stored) == 0 {
		return nil
	}
	if !im.rewrite {
		im.tell("The keys are still in %s. Take them out by hand, or import it again with --rewrite and --replace, which overwrites every credential that it names.", im.file.path)
		return nil
	}
	var entries []dotenv.Entry
	for _, row := range stored {
		entries = append(entries, row.entry)
	}
	if err := im.file.remove(entries); err != nil {
		return fmt.Errorf("the keys are stored, but %s could not be rewritten: %w", im.file.path, err)
	}
	for _, row := range stored {
		row.Removed = true
	}
	im.tell("Removed %s from %s.", count(len(stored), "key", "keys"), im.file.path)
	return nil
}
