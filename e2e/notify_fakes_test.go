package e2e

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tidwall/gjson"
)

const (
	hookHost, slackHost, teamsHost, twilioHost = "hooks.example.com", "hooks.slack.com", "smba.trafficmanager.net", "api.twilio.com"

	hookPath  = "/in/path-that-is-a-secret"
	hookKey   = "0123456789abcdef0123456789abcdef"
	botID     = "0b070b07-1111-4222-8333-444455556666"
	botSecret = "bot~secret+for&tests"
	botToken  = "token-of-the-bot"
	smsSID    = "AC0123456789abcdef0123456789abcdef"
	smsToken  = "twilio-token-for-tests"
	smsFrom   = "+15550000001"
)

var botKey = sync.OnceValue(func() *rsa.PrivateKey { return must(rsa.GenerateKey(rand.Reader, 2048)) })

// channelFakes poses as a webhook's receiver, Slack, Teams and Twilio.
type channelFakes struct {
	tenant string
	// others answers for any other host.
	others http.HandlerFunc

	mu     sync.Mutex
	faults map[string]http.HandlerFunc
	taken  map[string][]string
}

// fail has a host, or one path of it, answer by h. Nil mends it.
func (f *channelFakes) fail(where string, h http.HandlerFunc) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.faults[where] = h
}

func (f *channelFakes) took(where string) []string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Clone(f.taken[where])
}

// await returns the nth body that a host or a chat took.
func (f *channelFakes) await(t *testing.T, where string, n int) gjson.Result {
	t.Helper()
	eventually(t, fmt.Sprint(where, " has taken ", n), func() bool { return len(f.took(where)) >= n })
	return gjson.Parse(f.took(where)[n-1])
}

func (f *channelFakes) take(where, body string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.taken[where] = append(f.taken[where], body)
}

func (b *broker) fakeChannels(tenant string, others http.HandlerFunc) *channelFakes {
	f := &channelFakes{tenant: tenant, others: others, faults: map[string]http.HandlerFunc{}, taken: map[string][]string{}}
	b.up.handle(f.serve)
	return f
}

func (b *broker) operatorSecret(name, value string) {
	b.t.Helper()
	b.operate("POST", "/aivault/secrets", object{"name": name, "value": value}).wantStatus(201)
}

func (f *channelFakes) serve(w http.ResponseWriter, r *http.Request) {
	f.mu.Lock()
	fault := f.faults[r.Host+r.URL.Path]
	if fault == nil {
		fault = f.faults[r.Host]
	}
	f.mu.Unlock()
	switch {
	case fault != nil:
		fault(w, r)
	case r.Host == hookHost:
		f.webhook(w, r)
	case r.Host == slackHost:
		f.slack(w, r)
	case r.Host == teamsHost:
		f.teams(w, r)
	case r.Host == twilioHost:
		f.twilio(w, r)
	case r.Host == "login.botframework.com":
		f.botKeys(w, r)
	case r.Host == "login.microsoftonline.com" && r.PostFormValue("client_id") == botID:
		if r.URL.Path != "/"+f.tenant+"/oauth2/v2.0/token" || r.PostFormValue("grant_type") != "client_credentials" ||
			r.PostFormValue("client_secret") != botSecret || r.PostFormValue("scope") != "https://api.botframework.com/.default" {
			fakeJSON(w, 401, `{"error":"invalid_client"}`)
			return
		}
		fakeJSON(w, 200, `{"token_type":"Bearer","expires_in":3599,"access_token":"`+botToken+`"}`)
	default:
		f.others(w, r)
	}
}

// postedJSON returns an empty body for anything else.
func postedJSON(r *http.Request) gjson.Result {
	body, _ := io.ReadAll(r.Body)
	if r.Method != http.MethodPost || r.Header.Get("Content-Type") != "application/json" || !json.Valid(body) {
		return gjson.Result{}
	}
	return gjson.ParseBytes(body)
}

func (f *channelFakes) webhook(w http.ResponseWriter, r *http.Request) {
	body, stamp := postedJSON(r), r.Header.Get("Webhook-Timestamp")
	mac := hmac.New(sha256.New, []byte(hookKey))
	fmt.Fprintf(mac, "%s.%s.%s", r.Header.Get("Webhook-Id"), stamp, body.Raw)
	seconds, _ := strconv.ParseInt(stamp, 10, 64)
	if r.URL.Path != hookPath || time.Since(time.Unix(seconds, 0)).Abs() > 5*time.Minute || r.Header.Get("Webhook-Signature") != "v1,"+base64.StdEncoding.EncodeToString(mac.Sum(nil)) {
		w.WriteHeader(http.StatusUnauthorized)
		return
	}
	f.take(hookHost, body.Raw)
	w.WriteHeader(http.StatusNoContent)
}

func (f *channelFakes) slack(w http.ResponseWriter, r *http.Request) {
	body := postedJSON(r)
	unfit := func(text gjson.Result) bool { return text.Str == "" || len([]rune(text.Str)) > 3000 }
	if r.URL.Path != hookPath || body.Get("text").Str == "" || slices.ContainsFunc(body.Get("blocks.#.text.text").Array(), unfit) {
		http.Error(w, "invalid_payload", http.StatusBadRequest)
		return
	}
	f.take(slackHost, body.Raw)
	_, _ = io.WriteString(w, "ok")
}

func chatPath(objectID string) string { return "/teams/v3/conversations/a:" + objectID + "/activities" }

// teams keeps each card under its reader's object id.
func (f *channelFakes) teams(w http.ResponseWriter, r *http.Request) {
	body := postedJSON(r)
	member, card := body.Get("members.0.id").Str, body.Get("attachments.0")
	reader := strings.TrimSuffix(strings.TrimPrefix(r.URL.Path, "/teams/v3/conversations/a:"), "/activities")
	switch {
	case r.Header.Get("Authorization") != "Bearer "+botToken:
		fakeJSON(w, 401, `{"error":{"code":"BotNotRegistered"}}`)
	case r.URL.Path == "/teams/v3/conversations" && body.Get("bot.id").Str == "28:"+botID && body.Get("channelData.tenant.id").Str == f.tenant && member != "" && !strings.Contains(member, "@"):
		f.take("chats", member)
		fakeJSON(w, 201, `{"id":"a:`+member+`"}`)
	case r.URL.Path != chatPath(reader) || !slices.Contains(f.took("chats"), reader):
		fakeJSON(w, 404, `{"error":{"code":"ConversationNotFound"}}`)
	case body.Get("type").Str != "message" || card.Get("contentType").Str != "application/vnd.microsoft.card.adaptive" || card.Get("content.version").Float() < 1.4:
		fakeJSON(w, 400, `{"error":{"code":"BadArgument"}}`)
	default:
		f.take(reader, card.Get("content").Raw)
		fakeJSON(w, 201, `{"id":"1"}`)
	}
}

func (f *channelFakes) botKeys(w http.ResponseWriter, r *http.Request) {
	key := func(id, endorsed string) object {
		return object{"kty": "RSA", "kid": id, "n": base64.RawURLEncoding.EncodeToString(botKey().N.Bytes()), "e": "AQAB", "endorsements": []string{endorsed}}
	}
	switch r.URL.Path {
	case "/v1/.well-known/openidconfiguration":
		fakeJSON(w, 200, `{"issuer":"https://api.botframework.com","jwks_uri":"https://login.botframework.com/v1/.well-known/keys"}`)
	case "/v1/.well-known/keys":
		f.take("keys", "")
		fakeJSON(w, 200, string(must(json.Marshal(object{"keys": []object{key("teams", "msteams"), key("web", "webchat")}}))))
	default:
		http.NotFound(w, r)
	}
}

var e164 = regexp.MustCompile(`^\+[1-9]\d{6,14}$`)

func (f *channelFakes) twilio(w http.ResponseWriter, r *http.Request) {
	user, password, _ := r.BasicAuth()
	validity, _ := strconv.Atoi(r.PostFormValue("ValidityPeriod"))
	switch {
	case user != smsSID || password != smsToken || r.URL.Path != "/2010-04-01/Accounts/"+smsSID+"/Messages.json":
		fakeJSON(w, 401, `{"code":20003,"status":401}`)
	case !e164.MatchString(r.PostFormValue("To")):
		fakeJSON(w, 400, `{"code":21211,"status":400}`)
	case r.PostFormValue("From") != smsFrom || r.PostFormValue("Body") == "" || validity < 1 || validity > 36000:
		fakeJSON(w, 400, `{"code":21602,"status":400}`)
	default:
		sent := string(must(json.Marshal(object{"sid": "SM" + smsSID[2:], "status": "queued", "to": r.PostFormValue("To"), "body": r.PostFormValue("Body"), "validity": validity})))
		f.take(twilioHost, sent)
		fakeJSON(w, 201, sent)
	}
}
