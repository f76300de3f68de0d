package e2e

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/webauthn"
	"github.com/chromedp/chromedp"
)

// send fills the form that holds a button, with names and values in turn, presses the button and waits for a new page that says want.
func (c consoleTab) send(button, want string, fields ...string) {
	c.t.Helper()
	for i := 0; i < len(fields); i += 2 {
		set := fmt.Sprintf(`(f => (f.value = %q, f.dispatchEvent(new Event("change")), f.value))(document.querySelector(%q).form.querySelector("[name='%s']"))`, fields[i+1], button, fields[i])
		equal(c.t, "the field "+fields[i], c.eval(set), fields[i+1])
	}
	c.eval(`window.confirm = () => true, window.stale = true`)
	c.click(button)
	eventually(c.t, "a new page after "+button, func() bool { return c.eval(`window.stale`) == "undefined" })
	c.sees(want)
}

// dialog is send for a form that a button opens.
func (c consoleTab) dialog(id, want string, fields ...string) {
	c.t.Helper()
	c.click(`[popovertarget^=` + id + `]`)
	c.fits("dialog-" + id + "-" + fields[0])
	c.send(`:popover-open .primary`, want, fields...)
}

func TestTwoPeopleTakeASecretFromRequestToRotationInTheBrowser(t *testing.T) {
	const secret = "correct <horse> battery"
	b := start(t)
	ann, bob := openConsole(b, consolePerson(b, "ann@example.com", "ADMIN")), openConsole(b, consolePerson(b, "bob@example.com", "REQUESTER"))

	ann.visit("/console/access/folders")
	ann.dialog("add", "Saved Production", "name", "Production")
	ann.visit("/console/access")
	ann.dialog("add", "Nobody yet", "secret", secret, "name", "Orders database")
	record := ann.eval("location.pathname")
	ann.dialog("authority", "ann@example.com, approver", "value", "ann@example.com")
	bob.visit(record)
	bob.sees("no such record")
	ann.send(`[action$=probe] button`, "lacks the permission", "user", "bob@example.com")
	ann.fits("record-admin")
	ann.visit("/console/access/folders")
	ann.dialog("permit", "bob@example.com, viewer", "value", "bob@example.com")
	ann.fits("folders")

	bob.visit("/console/access")
	bob.send(`[role=search] button`, "No record matches", "q", "payroll")
	bob.send(`[role=search] button`, "Orders database", "q", "prod ORDERS")
	bob.send(`td a`, "Ask for it")
	bob.sees("a colleague, approver")
	bob.fits("record")
	bob.send(`[action$=request] button`, "0 of 1", "justification", "Fix order 1182", "minutes", "30")
	lease := bob.eval("location.pathname")
	equal(t, "the requester's buttons to approve", bob.eval(`document.querySelectorAll("#approve").length`), "0")

	ann.visit("/console/inbox")
	ann.sees("bob@example.com asks for Orders database")
	equal(t, "unread", ann.eval(`document.querySelector(".who .badge").innerText`), "1")
	ann.fits("inbox")
	ann.send(`[action$=read] button`, "Inbox")
	equal(t, "unread after reading", ann.eval(`document.querySelector(".who .badge")`), "null")
	ann.visit("/console")
	ann.fits("overview")
	ann.send(`.waiting a`, "Fix order 1182")
	ann.fits("decide")
	ann.send(`#approve`, "Time left", "reason", "Go ahead")

	bob.visit(lease)
	contains(t, bob.eval(`document.querySelector("[role=timer]").innerText`), "0:29:")
	bob.send(`[data-lease] button`, "Your one-time link")
	bob.fits("lease")
	link := bob.eval(`document.querySelector(".secret").innerText`)
	bob.send(`.notice a`, "A one-time share")
	equal(t, "the address's fragment", bob.eval("location.hash"), "")
	bob.click(`.primary`)
	bob.sees(secret)
	bob.fits("share")
	ann.do(chromedp.Navigate(link))
	ann.click(`.primary`)
	ann.sees("opened already")

	bob.visit(lease)
	bob.send(`[data-lease] button`, "2 of 3 times")
	bob.send(`[action$=renew] button`, "Asked for longer", "justification", "Not done yet")
	ann.visit("/console/access/requests?view=waiting")
	ann.fits("requests")
	ann.send(`td a`, "Not done yet")
	ann.send(`#deny`, "denied the renewal")
	bob.visit(lease)
	bob.send(`[action$=release] button`, "released it")
	equal(t, "the token, once the lease has ended", bob.eval(`Object.keys(localStorage).filter(k => k.startsWith("lease"))`), "")
	bob.send(`[action$=replay] button`, "also under today's policies")

	ann.visit("/console/access/policies")
	ann.send(`[data-policy*=lease] button`, "Saved version 2", "minutes", "10")
	ann.fits("policies")
	ann.visit(lease)
	ann.send(`[action$=replay] button`, "but not under today's policies")
	ann.click(`summary`)
	ann.sees("The time is within the policy's caps.")
	ann.fits("trace")
	ann.visit(record)
	ann.sees("Due for rotation")
	ann.dialog("source", "not due for rotation", "secret", "a new one")
	ann.dialog("edit", "high sensitivity", "sensitivity", "HIGH")
	ann.send(`[action$=revoke-authority] button`, "not in force")
	ann.send(`[action$=delete] button`, "No records yet")
	ann.visit("/console/access/folders")
	ann.send(`.share button`, "Nobody can ask")
	ann.send(`[action$=delete] button`, "No folders")
	lacks(t, b.log(), secret)
}

func TestALentCredentialNeedsASecondFactorInTheBrowser(t *testing.T) {
	b := start(t, "--twilio-account", smsSID, "--twilio-from", smsFrom)
	texts := b.fakeChannels("", fakeOpenAI)
	b.operatorSecret("twilio-auth-token", smsToken)
	b.store("openai", "openai", openAIKey)
	id := b.addUser("bob@example.com", "REQUESTER")
	folder := b.operate("POST", "/api/folders", object{"name": "Models", "permissions": []object{{"principal": object{"type": "USER", "value": id}, "level": "VIEWER"}}}).wantStatus(201).get("id").Str
	for i := range 51 {
		b.operate("POST", "/api/records", object{"name": fmt.Sprintf("Server %02d", i), "folderId": folder, "source": object{"type": "vault", "secret": "hunter-two"}}).wantStatus(201)
	}
	admin := openConsole(b, operatorToken)
	admin.visit("/console/access")
	admin.fits("records")
	admin.send(`[rel=next]`, "51 to 51 of 51")
	admin.dialog("add", "It allows openai/chat. Each lease can spend $2.50.", "kind", "credential", "name", "OpenAI", "sensitivity", "LOW",
		"credential", "openai", "capabilities", "openai/chat", "budgetUsd", "2.5")
	admin.dialog("source", "Each lease can spend $2.50.", "credential", "openai")
	admin.dialog("source", "Saved", "budgetUsd", "")
	lacks(t, admin.eval("document.body.innerText"), "Each lease can spend")
	admin.dialog("source", "Each lease can spend $7.00.", "budgetUsd", "7")
	record := admin.eval("location.pathname")
	admin.visit("/console/access/policies")
	admin.click(`[name=autoApprove][value=LOW]`)
	admin.click(`[name=secondFactor][value=LOW]`)
	admin.send(`[data-policy="system.access.default"] button`, "Saved version 2")
	admin.visit("/console/people")
	admin.click(`[popovertarget=edit-0]`)
	admin.click(`[name=manyLeases]`)
	admin.send(`:popover-open .primary`, "Saved bob")
	equal(t, "several leases", b.operate("GET", "/api/users/"+id, nil).get("allowMultipleLeases").Bool(), true)

	bob := consoleTab{t, newBrowser(t), b.guest().site}
	must(chromedp.Call(bob.ctx, webauthn.Enable, webauthn.EnableParams{}))
	must(chromedp.Call(bob.ctx, webauthn.AddVirtualAuthenticator, webauthn.AddVirtualAuthenticatorParams{Options: &webauthn.VirtualAuthenticatorOptions{
		Protocol: webauthn.AuthenticatorProtocolCtap2, Transport: webauthn.AuthenticatorTransportInternal,
		HasResidentKey: true, HasUserVerification: true, IsUserVerified: true, AutomaticPresenceSimulation: true,
	}}))
	bob.do(chromedp.Navigate(b.operate("POST", "/api/users/"+id+"/invitations", nil).wantStatus(201).get("url").Str))
	bob.send(`[data-passkey-register]`, "What your credentials were used for")
	bob.visit("/console/access/factors/" + id)
	bob.send(`#save-phone`, "Confirm that it is you", "phone", "+1 415 555 0123")
	bob.fits("factors")
	bob.send(`.notice .primary`, "go to …123")

	bob.visit(record)
	bob.send(`[action$=request] button`, "Time left", "justification", "Try a prompt")
	bob.send(`[data-lease] button`, "Use your passkey")
	bob.send(`.notice .primary`, "Your proxy token")
	bob.send(`[data-lease] button`, "Use your passkey")
	bob.send(`[name=method]`, "The code that we texted you")
	bob.send(`.notice .primary`, "wrong, used or expired", "code", "12345")
	bob.fits("code")
	bob.send(`.notice .primary`, "Your proxy token", "code", regexp.MustCompile(`\d{6}`).FindString(texts.await(t, twilioHost, 1).Get("body").Str))
	token := strings.TrimSpace(bob.eval(`document.querySelector(".secret").innerText`))
	contains(t, b.do("GET", "/aivault/me", token, nil).wantStatus(200).body, `"maxBudgetCents":700`)
	b.do("POST", "/v/openai/v1/chat/completions", token, object{"model": "gpt-4o-mini"}).wantStatus(200)

	admin.visit(bob.eval("location.pathname"))
	admin.send(`[action$=release] button`, "revoked it")
	b.tryChat(token).wantStatus(401)
}
