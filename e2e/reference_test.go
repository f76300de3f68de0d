package e2e

import (
	"flag"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/app"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/cli"
)

var updateReference = flag.Bool("update", false, "rewrite the generated parts of the manual")

const (
	updateCommand = "go test ./e2e -run TestReference -update"
	generatedMark = "<!-- The rest is generated: " + updateCommand + " -->\n"
)

func TestReferencePagesMatchTheCode(t *testing.T) {
	t.Parallel()
	for page, generated := range map[string]string{"cli": commandReference(cli.Root()), "settings": settingsReference(t), "errors": errorReference(t)} {
		path := "../docs/" + page + ".md"
		head, rest, marked := strings.Cut(string(must(os.ReadFile(path))), generatedMark)
		switch {
		case !marked:
			t.Errorf("%s lacks the line %s", path, generatedMark)
		case *updateReference:
			if err := os.WriteFile(path, []byte(head+generatedMark+generated), 0o600); err != nil {
				t.Error(err)
			}
		case rest != generated:
			t.Errorf("%s is stale; run: %s", path, updateCommand)
		}
	}
}

// asMarkdown keeps help text from being read as markup.
var asMarkdown = strings.NewReplacer("|", `\|`, "*", `\*`, "<", `\<`).Replace

// flagRow returns a flag's row in a table, with more added to its meaning.
func flagRow(f *pflag.Flag, more string) string {
	value, meaning := pflag.UnquoteUsage(f)
	name := strings.TrimSpace("--" + f.Name + " " + strings.ToUpper(value))
	if f.Shorthand != "" {
		name = "-" + f.Shorthand + ", " + name
	}
	if _, isList := f.Value.(pflag.SliceValue); isList {
		name += "…"
	}
	switch f.DefValue {
	case "", "[]", "false", "0", "0s":
	default:
		if f.Name != "server" { // its default is the environment's
			meaning += " (default `" + f.DefValue + "`)"
		}
	}
	return fmt.Sprintf("| `%s` | %s%s |\n", strings.ReplaceAll(name, "|", `\|`), asMarkdown(meaning), more)
}

func commandReference(cmd *cobra.Command) string {
	var page, rows strings.Builder
	settings := new(app.Settings).Flags()
	takesSettings := cmd.Flags().Lookup("on-demand") != nil
	if cmd.HasParent() {
		level := strings.Repeat("#", 1+strings.Count(cmd.CommandPath(), " "))
		about := cmd.Short + "."
		if cmd.Long != "" {
			about = strings.TrimSpace(cmd.Long)
		}
		fmt.Fprintf(&page, "\n%s %s %s\n\n%s\n", level, cmd.Parent().CommandPath(), asMarkdown(cmd.Use), asMarkdown(about))
	}
	isGroup := cmd.HasSubCommands() && cmd.Name() != "completion" // cobra writes those pages, one for each shell
	if !isGroup {
		fmt.Fprintf(&page, "\n```sh\n%s\n```\n", strings.ReplaceAll(strings.TrimSpace(cmd.Example), "\n  ", "\n"))
	}
	cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
		if !f.Hidden && (!takesSettings || settings.Lookup(f.Name) == nil) {
			rows.WriteString(flagRow(f, ""))
		}
	})
	if takesSettings {
		page.WriteString("\nIt takes every [setting](settings.md) as a flag.\n")
	}
	if rows.Len() > 0 {
		title := "Flag"
		if !cmd.HasParent() {
			title = "Flag of every command"
		}
		fmt.Fprintf(&page, "\n| %s | Meaning |\n|---|---|\n%s", title, &rows)
	}
	for _, sub := range cmd.Commands() {
		if isGroup && !sub.Hidden {
			page.WriteString(commandReference(sub))
		}
	}
	return page.String()
}

// settingNotes add what a flag's help has no room for. A key is a setting, or the first word of several.
var settingNotes = map[string]string{
	"public-url":       "The only `Host` accepted beside loopback",
	"connect-to":       "TLS still verifies `HOST`",
	"upstream-proxy":   "An HTTP proxy; `HTTPS_PROXY` is ignored",
	"redis-url":        "`redis://USER:PASSWORD@HOST:PORT/DATABASE`, with no query; see [Redis](operations.md#redis)",
	"keeper-commander": "A program's path, or words split at spaces",
	"plane":            "See [deployment](deployment.md)",
	"metrics":          "See [monitoring](monitoring.md)",
	"log":              "See [monitoring](monitoring.md#logs)",
	"oidc":             "See [people](people.md#openid-connect)",
	"entra":            "See [people](people.md#microsoft-entra-id)",
	"github":           "See [people](people.md#github)",
	"login":            "See [people](people.md#who-gets-in)",
	"signin":           "See [sign-in](signin.md)",
	"builder":          "See [sign-in](signin.md#many-apps)",
	"dns":              "See [sign-in](signin.md#many-apps)",
	"keeper":           "See [Keeper](keeper.md)",
	"notify":           "See [notifications](notifications.md)",
	"teams":            "See [notifications](notifications.md#teams)",
	"twilio":           "See [notifications](notifications.md#sms)",
}

func settingsReference(t *testing.T) string {
	var page strings.Builder
	page.WriteString("\n| Setting | Meaning |\n|---|---|\n")
	used := map[string]bool{}
	new(app.Settings).Flags().VisitAll(func(f *pflag.Flag) {
		key, note := f.Name, ""
		if settingNotes[key] == "" {
			key, _, _ = strings.Cut(key, "-")
		}
		if settingNotes[key] != "" {
			used[key], note = true, ". "+settingNotes[key]
		}
		page.WriteString(flagRow(f, note))
	})
	equal(t, "notes that belong to a setting", len(used), len(settingNotes))
	return page.String()
}

var errorMeanings = map[fault.Code]string{
	fault.InvalidRequest:      "malformed input",
	fault.TokenInvalid:        "a missing, wrong, expired or revoked token",
	fault.BudgetExceeded:      "the money or the request count is used up; with `x-should-retry: false`",
	fault.PolicyViolation:     "outside the grant, an ambiguous path, a smuggled auth header, a blocked address, a disabled credential, a model that is not allowed or has no price",
	fault.CapabilityNotFound:  "no such capability",
	fault.CredentialNotFound:  "no such credential",
	fault.NotFound:            "no such route, or anything else that is not there",
	fault.CredentialAmbiguous: "several accounts fit",
	fault.Conflict:            "the id is taken, or the change does not fit the present state",
	fault.TooLarge:            "past a [limit](limits.md)",
	fault.RateLimited:         "too many calls for now; with `Retry-After`",
	fault.AuthFailed:          "the broker could not get upstream auth",
	fault.UpstreamUnreachable: "the broker could not reach the upstream",
	fault.VaultUnavailable:    "storage failed; a call that cannot be recorded is not sent",
}

// errorReference reads the codes from their source, since a program cannot list its constants.
func errorReference(t *testing.T) string {
	var page strings.Builder
	page.WriteString("\n| Status | Code | Meaning |\n|---|---|---|\n")
	codes := regexp.MustCompile(`Code = "(\w+)"`).FindAllSubmatch(must(os.ReadFile("../internal/base/fault/fault.go")), -1)
	equal(t, "codes with a meaning", len(errorMeanings), len(codes))
	for _, match := range codes {
		code := fault.Code(match[1])
		if wire.Status(code) == 0 {
			t.Errorf("%s has no status", code)
		}
		fmt.Fprintf(&page, "| %d | `%s` | %s |\n", wire.Status(code), code, errorMeanings[code])
	}
	return page.String()
}
