package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
)

// newDemoUser returns someone whose temporary files go to a folder that the test can look into.
func newDemoUser(t *testing.T) (b *broker, leftBehind func() int) {
	t.Parallel()
	b = newBroker(t, newUpstream(t))
	temp := t.TempDir()
	b.env = append(b.env, "TMPDIR="+temp)
	return b, func() int { return len(must(os.ReadDir(temp))) }
}

func TestDemoShowsThePipelineAndIgnoresTheUsersSettings(t *testing.T) {
	b, leftBehind := newDemoUser(t)
	own := b.env
	b.env = append(b.env, "KEYVALET_SERVER="+b.up.URL, "KEYVALET_UPSTREAM_PROXY="+b.up.URL, "HTTPS_PROXY="+b.up.URL, "KEYVALET_PLANE=control",
		"KEYVALET_MASTER_KEY=wrong", "KEYVALET_DATABASE_URL=wrong", "TOKEN_TTL_SECONDS=wrong")
	out := b.cli("demo")
	b.env = own
	contains(t, out, "came with the right key", "403 policy_violation", "Your API key is [REDACTED]", "402 budget_exceeded")
	equal(t, "calls that five cents paid for", strings.Count(out, `" -> "`), 4)
	equal(t, "times that the key is shown, as it is stored", strings.Count(out, "sk-demo"), 1)
	b.up.sawNothing(t)
	equal(t, "files left behind", leftBehind(), 0)
	equal(t, "files in the user's data folder", len(must(filepath.Glob(b.dir+"/*"))), 0)
	equal(t, "status with --data-dir", b.try("", "demo", "--data-dir", b.dir).status, 2)
}

func TestDemoKeepsItsConsoleOpenAtATerminal(t *testing.T) {
	for name, key := range map[string]string{"Enter": "\n", "Ctrl-C": "\x03"} {
		t.Run(name, func(t *testing.T) {
			b, leftBehind := newDemoUser(t)
			terminal := b.openTerminal()
			terminal.press("keyvalet demo\n", "Press Enter")
			if name == "Enter" { // one browser is enough
				link := regexp.MustCompile(`(http://localhost:\d+)\S+`).FindStringSubmatch(terminal.text())
				tab := consoleTab{t, newBrowser(t), link[1]}
				tab.do(chromedp.Navigate(link[0]))
				tab.sees("gpt-4o")
				tab.visit("/console/audit")
				tab.sees("/v1/files")
			}
			terminal.press(key, "are gone", shellPrompt)
			equal(t, "files left behind", leftBehind(), 0)
		})
	}
}
