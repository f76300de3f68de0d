package cli

import (
	"cmp"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/dotenv"
	"github.com/keyvalet/keyvalet/internal/base/lazy"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

// The outcomes for a variable. A variable that has no key is skipped, and one whose key was not stored has failed.
const (
	importPlanned = "planned"
	importStored  = "stored"
	importSkipped = "skipped"
	importFailed  = "failed"
)

// importRow is one variable. Its value stays in an unexported field, out of the JSON.
type importRow struct {
	Name       string `json:"name"`
	Line       int    `json:"line,omitempty"`
	Credential string `json:"credential,omitempty"`
	Field      string `json:"field,omitempty"`
	Status     string `json:"status"`
	Detail     string `json:"detail"`
	Removed    bool   `json:"removed"`

	entry  dotenv.Entry
	public bool
}

// importCredential is the variables that make up one provider's secret.
type importCredential struct {
	provider *catalog.Provider
	rows     []*importRow
	secret   json.RawMessage
	replaces bool
}

type importPlan struct {
	Variables []*importRow `json:"variables"`
	// Unlisted counts the environment's unknown variables.
	Unlisted int `json:"unlisted"`

	credentials []*importCredential
}

var (
	unexpanded  = lazy.Regexp(`\$\{.*\}|\$\(.*\)|^\$[A-Za-z_]\w*$|^%\w+%$|^\{\{.*\}\}$|^(op://|encrypted:)`)
	placeholder = lazy.Regexp(`(?i)^(<.*>|\[.*\]|todo|tbd|none|null|undefined|dummy|x+)$|\.\.\.|…|\*{3}|x{8}|[-_]x{3,}$|` +
		`(^|[-_ ])(your[-_ ]?(\w+[-_ ])*(api)?(key|token|secret|password|id|sid)|(change|replace)[-_ ]?(me|this)|placeholder)($|[-_ ])|^your[-_ ]|(key|token|secret|goes)[-_ ]here$`)
)

// whyNoKey describes a value that is not a key, and returns "" for one that may be.
func whyNoKey(value string) string {
	switch {
	case value == "":
		return "empty"
	case grant.Redact(value) != value:
		return "a keyvalet token, not a provider's key"
	case strings.HasPrefix(value, "{") && json.Valid([]byte(value)):
		return ""
	case unexpanded().MatchString(value):
		return "refers to a value elsewhere, and nothing is expanded"
	}
	return when(placeholder().MatchString(value), "a placeholder")
}

// knownVariable is what a name means to a provider. Without a Variable, it is a key of a kind that the provider's file does not describe.
type knownVariable struct {
	provider *catalog.Provider
	*catalog.Variable
}

func knownVariables() map[string]knownVariable {
	known := map[string]knownVariable{}
	for _, p := range catalog.Providers() {
		for _, name := range p.Env.Unset {
			known[name] = cmp.Or(known[name], knownVariable{provider: p})
		}
		for _, v := range p.Env.Secrets {
			for _, name := range v.Names {
				known[name] = knownVariable{p, &v}
			}
		}
	}
	return known
}

// planImport decides all that does not depend on what is already stored.
func planImport(entries []dotenv.Entry, listUnknown bool) *importPlan {
	plan := &importPlan{Variables: []*importRow{}}
	known := knownVariables()
	for _, e := range entries {
		v, ok := known[strings.ToUpper(e.Name)]
		if !ok {
			v, ok = known[e.Name]
		}
		if !ok && !listUnknown {
			plan.Unlisted++
			continue
		}
		e.Value = strings.TrimSpace(e.Value)
		row := &importRow{Name: e.Name, Line: e.First, Status: importSkipped, entry: e}
		plan.Variables = append(plan.Variables, row)
		if !ok {
			row.Detail = cmp.Or(when(e.Name == "", "not NAME=value"), "unknown name")
		} else if row.Detail = whyNoKey(e.Value); row.Detail == "" || e.Value == "" && e.Doubt != "" {
			plan.add(row, v)
		}
	}
	plan.credentials = slices.DeleteFunc(plan.credentials, func(c *importCredential) bool { return !c.assemble() })
	return plan
}

func (p *importPlan) add(row *importRow, v knownVariable) {
	if v.Variable == nil {
		row.Status = importFailed
		row.Detail = fmt.Sprintf("another kind of %s key; if it fits: keyvalet credential create ID --provider %s", v.provider.Name, v.provider.Provider)
		return
	}
	row.Credential, row.Field, row.public = v.provider.Provider, v.Field, v.Public
	i := slices.IndexFunc(p.credentials, func(c *importCredential) bool { return c.provider == v.provider })
	if i < 0 {
		i, p.credentials = len(p.credentials), append(p.credentials, &importCredential{provider: v.provider})
	}
	p.credentials[i].rows = append(p.credentials[i].rows, row)
}

// mark gives all the credential's variables one outcome, and reports whether it is still to be stored.
func (c *importCredential) mark(status, format string, args ...any) bool {
	detail := fmt.Sprintf(format, args...)
	for _, row := range c.rows {
		row.Status, row.Detail = status, detail
	}
	return status == importPlanned
}

// assemble builds the secret, or says why it cannot.
func (c *importCredential) assemble() bool {
	c.mark(importSkipped, "not a secret, and no %s key needs it", c.provider.Name)
	if !slices.ContainsFunc(c.rows, func(row *importRow) bool { return !row.public }) {
		return false
	}
	values, names := map[string]string{}, map[string]string{}
	for _, row := range c.rows {
		name := row.Name + when(row.Line > 0, fmt.Sprintf(" (line %d)", row.Line))
		if row.entry.Doubt != "" {
			return c.mark(importFailed, "%s is unclear: %s", name, row.entry.Doubt)
		}
		if value, seen := values[row.Field]; seen && value != row.entry.Value {
			return c.mark(importFailed, "%s and %s have different values; keep one", names[row.Field], name)
		}
		values[row.Field], names[row.Field] = row.entry.Value, name
	}
	if whole, ok := values[""]; ok {
		if len(values) > 1 {
			return c.mark(importFailed, "%s is a whole secret, and other variables are parts of one; keep one kind", names[""])
		}
		c.secret = json.RawMessage(compact(whole))
		return true
	}
	var missing []string
	for _, v := range c.provider.Env.Secrets {
		if v.Field != "" && !v.Optional && values[v.Field] == "" {
			missing = append(missing, v.Names[0])
		}
	}
	if missing != nil {
		return c.mark(importFailed, "%s also needs %s", c.provider.Name, joined(missing))
	}
	c.secret = json.RawMessage(compact(values))
	return true
}

// place decides, from what is already stored, whether the credential will be created, replaced or refused.
func (c *importCredential) place(existing []vault.Credential, replace bool) bool {
	id, template := c.provider.Provider, c.provider.Credential
	i := slices.IndexFunc(existing, func(old vault.Credential) bool { return old.ID == id })
	switch {
	case i < 0 && template.PerAccount:
		return c.mark(importFailed, "needs your account's host: keyvalet credential create %s --hosts %s",
			id, strings.ReplaceAll(strings.Join(template.Hosts, " "), "*", "YOUR-ACCOUNT"))
	case i < 0:
		return c.mark(importPlanned, "store as %s, for %s", id, brief(template.Hosts))
	case existing[i].Provider != id:
		return c.mark(importFailed, "the id %s belongs to another provider's credential: keyvalet credential create ID --provider %s", id, id)
	case !replace:
		return c.mark(importFailed, "the credential %s already exists; --replace overwrites its secret", id)
	}
	c.replaces = true
	return c.mark(importPlanned, "replace the secret of %s, for %s%s", id, brief(existing[i].Hosts), when(existing[i].Disabled, " (it stays disabled)"))
}

// keys returns the variables with a given status, except for those whose values are public.
func (p *importPlan) keys(status string) []*importRow {
	return slices.DeleteFunc(slices.Clone(p.Variables), func(row *importRow) bool { return row.public || row.Status != status })
}
