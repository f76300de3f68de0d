package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
)

func TestTheExampleAppSignsInAndChatsAndItsUserStaysInCharge(t *testing.T) {
	b := pagesBroker(t, "single", "--signin-name", "Pocket chat")
	site := httptest.NewServer(http.FileServer(http.Dir("../examples/signin-app")))
	t.Cleanup(site.Close)
	app, user := consoleTab{t, newBrowser(t), site.URL}, consoleTab{t, newBrowser(t), b.url}
	app.visit("/")
	app.fill("#broker", b.url)
	app.click("#start > button")
	app.sees("the sign-in page")

	for path, name := range map[string]string{"/": "landing", "/docs/api": "manual"} {
		user.visit(path)
		user.fits(name)
	}
	user.do(chromedp.Navigate(app.eval(`document.getElementById("link").href`)))
	user.base = user.eval("location.origin")
	user.fits("code")
	user.fill("[name=userCode]", app.eval(`document.getElementById("code").textContent`))
	user.click("#continue")
	user.sees(site.URL)
	user.fits("consent")
	user.fill("[name=apiKey]", openAIKey)
	user.fill("[name=budgetUsd]", "2.5")
	user.click("#allow")
	user.sees("up to $2.50")
	user.fits("signed-in")
	equal(t, "cookies", user.eval("document.cookie"), "")

	say := func(reply string) {
		t.Helper()
		app.sees("Sign out")
		app.fill("#message", "Hi")
		app.click("#send")
		app.sees(reply)
	}
	say("Hello there")
	app.fits("example")

	user.visit("/me")
	user.sees("Calls: ")
	user.fits("me")
	user.fill("[name=budgetUsd]", "0")
	user.click("[value=budget]")
	user.sees("of $0.00")
	say("budget")
	user.click("[value=revoke]")
	user.sees("No sign-ins were found")
	say("unauthorized")
}

func TestAUserDeclinesASignInFromAnotherAddress(t *testing.T) {
	b := pagesBroker(t, "single", "--allow-remote", "--trusted-proxy", "127.0.0.1/32")
	code, status := b.codeAndStatus("openai", "X-Forwarded-For", "192.0.2.1")
	user := consoleTab{t, newBrowser(t), b.url}
	user.visit("/device")
	user.fill("[name=userCode]", code)
	user.click("#continue")
	user.sees("another address")
	user.fits("warning")
	user.click("[name=decline]")
	user.sees("The app gets nothing")
	user.fits("declined")
	equal(t, "status", status(), "error")
}

func TestABuilderRegistersAppsAndTheOperatorReviewsThem(t *testing.T) {
	b := pagesBroker(t, "apps")
	link := consoleLink(b, consolePerson(b, "bea@example.com", "BUILDER"))
	base, _, _ := strings.Cut(link, "/login")
	tab := consoleTab{t, newBrowser(t), base}
	tab.do(chromedp.Navigate(link))
	tab.sees("Is this you?")
	tab.click("button[name=as]")
	tab.sees("No apps yet")
	equal(t, "sections", tab.eval(`[...document.querySelectorAll("header nav a")].map(a => a.text)`), "Apps,Your tokens,Manual")

	tab.visit("/apps/new?" + url.Values{"type": {"publishable"}, "origin": {"https://forms.example.gov"}, "name": {"<i>Forms</i>"}}.Encode())
	tab.fits("new-app")
	tab.click("#create")
	tab.sees("<i>Forms</i>")
	tab.sees("authai-verify=")
	tab.fits("app")
	key, page := tab.eval(`document.querySelector(".secret").textContent`), tab.eval("location.pathname")
	begin := func() answer {
		return b.do("POST", "/auth/start", "", object{}, "Origin", "https://forms.example.gov", "X-Authai-Publishable-Key", key)
	}
	begin().wantStatus(401)
	tab.do(chromedp.Reload())
	lacks(t, tab.eval("document.body.innerText"), key, "Approve")
	b.do("GET", page, consolePerson(b, "other@example.com", "BUILDER"), nil).wantStatus(404)

	operator := openConsole(b, operatorToken)
	operator.visit("/apps")
	operator.sees("Kill switch healthy")
	operator.fits("apps")
	operator.visit(page)
	operator.click("[value=approve]")
	operator.sees("Withdraw approval")
	operator.fill("[name=dailyCap]", "2500")
	operator.click("#save")
	operator.sees("2,500")
	begin().wantStatus(200)

	tab.click("[value=publishable]")
	tab.sees("new publishable key")
	tab.click("[action$=revoke-key] button")
	tab.sees("no longer works")
	begin().wantStatus(401)

	received := make(chan url.Values, 1)
	cli := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method+r.URL.Path == "POST/callback" && r.ParseForm() == nil {
			received <- r.PostForm
		}
		fmt.Fprint(w, "The command has it")
	}))
	t.Cleanup(cli.Close)
	state := strings.Repeat("ab", 16)
	contains(t, b.do("GET", "/cli-init?port=80&state="+state, "", nil).wantStatus(400).body, "invalid port")
	contains(t, b.do("GET", "/cli-init?port=4000&state=xyz", "", nil).wantStatus(400).body, "invalid state")
	register := func(tamper string) {
		tab.visit("/cli-init?name=Notes&origin=http://localhost:3000&state=" + state + "&port=" + must(url.Parse(cli.URL)).Port())
		tab.fits("cli-init")
		tab.eval(tamper)
		tab.click("#create")
	}
	register(`document.querySelector("[name=port]").value = "1"`)
	tab.sees("No command is waiting")
	register("0")
	tab.sees("The command has it")
	form := <-received
	equal(t, "the state", form.Get("state"), state)
	equal(t, "the fields", len(form), 3) // never the pair secret
	b.signIn("openai", openAIKey, "X-Authai-Secret", form.Get("key"))
	tab.visit("/apps/" + form.Get("app_id"))
	lacks(t, tab.eval("document.documentElement.outerHTML"), form.Get("key"))

	tab.eval("window.confirm = () => true")
	tab.click("#revoke")
	tab.sees("sign-ins have ended")
	b.do("POST", "/auth/start", "", object{}, "X-Authai-Secret", form.Get("key")).wantStatus(401)
}
