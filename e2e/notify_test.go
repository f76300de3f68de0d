package e2e

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"
)

func hookedBroker(t *testing.T) (*broker, *channelFakes) {
	t.Parallel()
	b := newBroker(t, newUpstream(t))
	return b, b.startWithHooks()
}

func (b *broker) startWithHooks() *channelFakes {
	b.flags = append(b.flags, "--notify-webhook", "--notify-slack", "--trusted-proxy", "127.0.0.1")
	b.start()
	b.operatorSecret("webhook-url", "https://"+hookHost+hookPath)
	b.operatorSecret("webhook-secret", "whsec_"+base64.StdEncoding.EncodeToString([]byte(hookKey)))
	b.operatorSecret("slack-webhook-url", "https://"+slackHost+hookPath)
	return b.fakeChannels("", http.NotFound)
}

func TestNotifyTellsOnlyTheOwnerOfAProgramsRequest(t *testing.T) {
	onEachDatabase(t, tellsOnlyTheOwner)
}

func tellsOnlyTheOwner(t *testing.T, b *broker) {
	f := b.startWithHooks()
	ann := b.seat("ann@example.com", "REQUESTER")
	ann.want(201, "POST /aivault/credentials", object{"id": "openai", "provider": "openai", "secret": openAIKey})
	id := b.askForFiles(ann.want(201, "POST /aivault/tokens/proxy", object{"capabilities": []string{"openai/models"}}).get("token").Str)

	inbox := func() string { return ann.want(200, "GET /api/notifications", nil).get("#.[event,path,read]").Raw }
	equal(t, "another's inbox", b.operate("GET", "/api/notifications", nil).wantStatus(200).get("#").Raw, "0")
	b.operate("POST", "/api/notifications/read", nil).wantStatus(200)
	equal(t, "inbox", inbox(), `[["ask.pending","/access-requests/`+id+`",false]]`)
	ann.want(200, "POST /api/notifications/read", nil)
	equal(t, "inbox", inbox(), `[["ask.pending","/access-requests/`+id+`",true]]`)
	b.do("GET", "/api/notifications", "", nil).wantStatus(401)

	hook := f.await(t, hookHost, 1)
	equal(t, "the webhook", hook.Get("[type,data.to,data.requestId]").Raw, `["ask.pending",["`+ann.id+`"]]`)
	contains(t, hook.Get("data.text").Str, "openai/files")
	contains(t, f.await(t, slackHost, 1).Get("blocks.1.text.text").Str, "<http://localhost:", "/access-requests/"+id+"|")
}

func TestNotifyOfAHeldCallLeavesOutItsContent(t *testing.T) {
	b, token, _ := holdingBroker(t)
	call := b.holdUpload(token, `{"name":"private-words"}`)
	defer call.leave()
	inbox := b.operate("GET", "/api/notifications", nil).wantStatus(200).body
	contains(t, inbox, "call.held", call.id)
	lacks(t, inbox, "private-words", "purpose")
}

func TestNotifyOutlastsAChannelThatHangsAndACrash(t *testing.T) {
	b, f := hookedBroker(t)
	f.fail(hookHost, func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
	hooks := func() []seen { return slices.DeleteFunc(b.up.seen(), func(s seen) bool { return s.Host != hookHost }) }
	app := b.appAsks(nil)
	eventually(t, "the webhook hangs", func() bool { return len(hooks()) == 1 })
	b.appAsks(nil)
	f.await(t, slackHost, 2)
	equal(t, "attempts while Slack took two", len(hooks()), 1)

	b.kill()
	f.fail(hookHost, func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
	b.start()
	eventually(t, "the failure is logged", func() bool { return strings.Contains(b.log(), "a notification was not delivered") })
	f.fail(hookHost, nil)
	f.await(t, hookHost, 2)
	contains(t, strings.Join(f.took(hookHost), ""), "/consent/"+app.id)
	ids := map[string]bool{}
	for _, s := range hooks() {
		ids[s.Header.Get("Webhook-Id")] = true
		lacks(t, string(s.body), app.whole, "Notes")
	}
	equal(t, "ids over all attempts", len(ids), 2)
	lacks(t, b.log(), hookPath)
}

func TestNotifyWaitsAsLongAsItIsTold(t *testing.T) {
	b, f := hookedBroker(t)
	refused := make(chan time.Time, 1)
	f.fail(slackHost, func(w http.ResponseWriter, _ *http.Request) {
		f.fail(slackHost, nil)
		refused <- time.Now()
		w.Header().Set("Retry-After", "3")
		w.WriteHeader(http.StatusTooManyRequests)
	})
	b.appAsks(nil)
	f.await(t, slackHost, 1)
	equal(t, "waited", time.Since(<-refused) >= 3*time.Second, true)
	equal(t, "sent once to the other channel", len(f.took(hookHost)), 1)
}

func TestNotifyBoundsWhatStrangersCause(t *testing.T) {
	b, _ := hookedBroker(t)
	for i := range 25 {
		b.appAsks(nil, "X-Forwarded-For", fmt.Sprint("127.0.1.", i+1))
	}
	b.store("openai", "openai", openAIKey)
	b.askForFiles(b.token("openai/models"))
	inbox := b.operate("GET", "/api/notifications", nil).wantStatus(200)
	equal(t, "notices", inbox.get("#").Int(), 21)
	equal(t, "the newest", inbox.get("0.event").Str, "ask.pending")
}

func TestNotifySettingsAreChecked(t *testing.T) {
	t.Parallel()
	o := newBroker(t, newUpstream(t)).try("", "serve", "--teams-app-id", botID, "--twilio-account", "AC1", "--twilio-from", "555")
	equal(t, "refused", o.status != 0, true)
	contains(t, o.stderr, "teams-tenant", "twilio-account", "twilio-from")
}
