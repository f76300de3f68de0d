package e2e

import (
	"strings"
	"testing"
)

// TestAskInTheConsole answers both kinds of request in a browser.
func TestAskInTheConsole(t *testing.T) {
	b, holding, _ := holdingBroker(t)
	token := b.token("openai/models")
	id := b.askForFiles(token)
	call := b.holdUpload(holding, `{"note": "<b>not bold</b>", "data": "`+strings.Repeat("0123456789", 20)+`"}`)
	tab := openConsole(b, operatorToken)

	tab.sees("A program asks for openai/files")
	tab.click(`a[href="/access-requests/` + id + `"]`)
	tab.sees("to upload the training set")
	tab.fits("ask")
	tab.click("#approve")
	tab.sees("Allowed.")
	b.listFiles(token).wantStatus(200)

	tab.visit("/access-requests/" + call.id)
	tab.sees("POST api.openai.com/v1/files?purpose=batch")
	tab.sees("<b>not bold</b>")
	tab.fits("held")
	tab.click("#once")
	tab.sees("Allowed.")
	call.answer().wantStatus(200)
	tab.sees("A call was held")
	lacks(t, tab.eval("document.body.innerText"), "expired")
	tab.fits("held-allowed")

	tab.visit("/access-requests/" + b.askForFiles(holding))
	tab.sees("If you allow this, you will not be.")

	call = b.holdUpload(holding, "{}")
	tab.visit("/access-requests/" + call.id)
	tab.click("#deny")
	tab.sees("Refused.")
	call.answer().wantError(403, "policy_violation")
}
