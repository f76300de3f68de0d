package e2e

import (
	"database/sql"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"
)

// fits checks the open page on a phone and on a desk.
// If CONSOLE_PICTURES names a folder, it saves screenshots there; docs/console.png is desk-overview.png.
func (c consoleTab) fits(name string) {
	c.t.Helper()
	for _, screen := range []struct {
		name, scheme string
		width        int64
	}{{"phone", "dark", 375}, {"desk", "light", 1200}} {
		c.do(chromedp.EmulateViewport(screen.width, 940))
		must(chromedp.Call(c.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: screen.scheme}}}))
		name := screen.name + "-" + name
		equal(c.t, name+" is drawn and fits", c.eval(`!!document.querySelector("h1") && document.documentElement.scrollWidth <= innerWidth`), "true")
		if dir := os.Getenv("CONSOLE_PICTURES"); dir != "" {
			must(0, os.WriteFile(filepath.Join(dir, name+".png"), must(chromedp.Run(c.ctx, chromedp.CaptureScreenshot())), 0o600))
		}
	}
}

func TestConsolePagesFit(t *testing.T) {
	b := start(t)
	b.up.handle(fakeOpenAI)
	for id, provider := range map[string]string{"openai": "openai", "anthropic": "anthropic", "gemini": "gemini"} {
		b.store(id, provider, openAIKey)
	}
	consolePerson(b, "ann@example.com", "ADMIN")
	b.operate("POST", "/api/users", object{"email": "bob@example.com", "name": "Bob Okafor", "groups": []string{"research"}}).wantStatus(201)
	token, _ := b.mint(object{"capabilities": []string{"openai/chat"}, "limits": object{"maxBudgetCents": 0.02, "maxRequests": 100}})
	for range 2 {
		b.do("POST", "/v/openai/v1/chat/completions", token, object{"model": "gpt-4o", "max_tokens": 2, "messages": []object{}}, "Content-Type", "application/json")
	}
	b.token("anthropic")
	_, consentPage := consoleRequest(b, "Meeting Notes", "https://asker.example")
	b.stop()
	addSampleUsage(t, filepath.Join(b.dir, "keyvalet.db"))
	tab := openConsole(b.start(), operatorToken)

	pages := map[string]string{
		"overview": "/console", "credentials": "/console/credentials", "catalogue": "/console/credentials/new", "provider": "/console/credentials/new/openai",
		"grants": "/console/grants", "consent": consentPage, "audit": "/console/audit", "people": "/console/people",
		"login": "/login", "invite": "/invite#secret", "error": "/consent/unknown",
	}
	for name, path := range pages {
		tab.visit(path)
		tab.fits(name)
	}
}

func addSampleUsage(t *testing.T, path string) {
	db := must(sql.Open("sqlite", path))
	defer db.Close()
	for ago := range 30 {
		for i, use := range [][2]string{{"anthropic", "claude-sonnet-4-5"}, {"openai", "gpt-4o-mini"}, {"gemini", "gemini-2.5-flash"}} {
			calls := (150 - 3*ago + (ago*37+i*53)%70) / (1 + ago%7/5*2)
			_, err := db.Exec(`INSERT INTO usage (owner, day, grant_id, credential, model, calls, cost, estimated, unpriced, input, cached, cache_write, output, reasoning)
				VALUES ('operator', $1, 'sample', $2, $3, $4, $5, 0, 0, 0, 0, 0, 0, 0)`,
				time.Now().UTC().AddDate(0, 0, -ago).Format(time.DateOnly), use[0], use[1], calls, int64(calls)*21_000_000/int64(1+4*i))
			if err != nil {
				t.Fatal(err)
			}
		}
	}
}
