package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

var fencedBlock = regexp.MustCompile("(?s)```(\\w*)\n(.*?)```")

// readmePrograms stand in for the programs that the README runs. Like those, they know only their provider's variables.
var readmePrograms = map[string]string{
	"python": `curl -sS "$OPENAI_BASE_URL/chat/completions" -H "Authorization: Bearer $OPENAI_API_KEY" -d '{"model":"gpt-4o-mini","messages":[]}'`,
	"claude": `curl -sS "$ANTHROPIC_BASE_URL/v1/models" -H "X-Api-Key: $ANTHROPIC_API_KEY" && curl -sS https://api.github.com/user`,
}

func TestReadmeCommandsWork(t *testing.T) {
	t.Parallel()
	b := newBroker(t, newUpstream(t))
	for name, script := range readmePrograms {
		if err := os.Chmod(b.write("bin/"+name, "#!/bin/sh\n"+script), 0o700); err != nil {
			t.Fatal(err)
		}
	}
	for _, provider := range []string{"anthropic", "github"} { // the README leaves these to its reader
		b.cli("credential", "create", provider, "--secret", "key-of-"+provider+"-0123456789")
	}
	var printed strings.Builder
	for _, block := range fencedBlock.FindAllStringSubmatch(string(must(os.ReadFile("../README.md"))), -1) {
		if block[1] != "sh" {
			continue
		}
		for line := range strings.Lines(block[2]) {
			line, _, _ = strings.Cut(line, "#")
			switch line = strings.TrimSpace(line); line {
			case "", "go install ./cmd/keyvalet", "go test ./...": // TestMain built that package, and this is that run
			case "go run ./cmd/keyvalet serve":
				b.start().do("GET", "/readyz", "", nil).wantStatus(200)
			default:
				shell := exec.Command("sh", "-c", `PATH="$HOME/bin:$PATH"; `+strings.ReplaceAll(line, "sk-…", openAIKey))
				shell.Env, shell.Dir = b.env, b.home
				out, err := shell.CombinedOutput()
				if err != nil {
					t.Fatalf("%s: %v\n%s", line, err, out)
				}
				printed.Write(out)
			}
		}
	}
	var arrived []string
	for _, got := range b.up.seen() {
		arrived = append(arrived, got.Host+" "+got.Header.Get("Authorization")+got.Header.Get("X-Api-Key"))
	}
	contains(t, strings.Join(arrived, "\n"), "api.openai.com Bearer "+openAIKey, "api.anthropic.com key-of-anthropic", "api.github.com Bearer key-of-github")
	contains(t, printed.String(), "budget_exceeded", "1 call made, 0 refused", "2 calls made, 0 refused")
	lacks(t, printed.String(), openAIKey)
}

// TestLinksInTheManualResolve follows links as a reader of the repository does. Those of the served manual have their own test.
func TestLinksInTheManualResolve(t *testing.T) {
	t.Parallel()
	prose := func(path string) string { return fencedBlock.ReplaceAllString(string(must(os.ReadFile(path))), "") }
	links, headings, punctuation := regexp.MustCompile(`\]\(([^):]+)\)`), regexp.MustCompile(`(?m)^#+ (.*)`), regexp.MustCompile(`[^\w -]`)
	docs := must(filepath.Glob("../docs/*.md"))
	for _, page := range slices.Concat(must(filepath.Glob("../*.md")), docs) {
		for _, link := range links.FindAllStringSubmatch(prose(page), -1) {
			file, anchor, _ := strings.Cut(link[1], "#")
			target := page
			if file != "" {
				target = filepath.Join(filepath.Dir(page), file)
			}
			_, err := os.Stat(target)
			if err != nil || anchor != "" && !slices.ContainsFunc(headings.FindAllStringSubmatch(prose(target), -1), func(heading []string) bool {
				return strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(heading[1]), ""), " ", "-") == anchor
			}) {
				t.Errorf("%s links to %s, which is not there", page, link[1])
			}
		}
	}
	readme := prose("../README.md")
	for _, page := range docs {
		if !strings.Contains(readme, "(docs/"+filepath.Base(page)) {
			t.Errorf("the README does not list %s", page)
		}
	}
}
