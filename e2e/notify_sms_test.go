package e2e

import (
	"net/http"
	"regexp"
	"testing"
)

func TestNotifySMSCarriesACodeThatIsKeptNowhere(t *testing.T) {
	b := start(t, "--twilio-account", smsSID, "--twilio-from", smsFrom)
	b.operatorSecret("twilio-auth-token", smsToken)
	f, ann := b.fakeChannels("", http.NotFound), b.seat("ann@example.com", "REQUESTER")
	b.operate("POST", "/api/users/"+ann.id+"/factors", object{"phone": "+14155550123"}).wantStatus(200)
	const route = "POST /api/users/me/factors"
	change := object{"phone": "+14155550199"}

	for code, want := range map[string]int{"21610": 400, "20429": 502} {
		f.fail(twilioHost, func(w http.ResponseWriter, r *http.Request) {
			fakeJSON(w, 400, `{"code":`+code+`,"message":"`+r.PostFormValue("Body")+`"}`)
		})
		refused := ann.want(want, route, change).body
		contains(t, refused+b.log(), "error "+code)
		lacks(t, refused, "Your keyvalet code")
	}
	f.fail(twilioHost, nil)
	change["challengeId"] = ann.want(202, route, change).get("challengeId").Str
	sent := f.await(t, twilioHost, 1)
	equal(t, "to her present number, for the code's life", sent.Get("[to,validity]").Raw, `["+14155550123",300]`)
	change["code"] = regexp.MustCompile(`\d{6}`).FindString(sent.Get("body").Str)
	equal(t, "her number", ann.want(200, route, change).get("phone").Str, "…199")
	ann.want(403, route, change)
	equal(t, "requests to Twilio", len(b.up.seen()), 3)
	lacks(t, b.log()+b.operate("GET", "/api/audit", nil).body+ann.want(200, "GET /api/notifications", nil).body, "Your keyvalet code", smsToken)
}
