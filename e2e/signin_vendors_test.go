package e2e

import (
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/tidwall/gjson"
)

const (
	// vendorProse is in the body of every refusal, and must never reach a client.
	vendorProse      = "internal vendor detail"
	vendorDeviceType = "urn:ietf:params:oauth:grant-type:device_code"
	vendorCopilotAPI = "api.business.githubcopilot.com"
)

// vendorFake is ChatGPT, xAI or GitHub Copilot, for the client id client-PROVIDER with the header X-Operator: PROVIDER.
// Codes and refresh tokens work once.
type vendorFake struct {
	provider string

	mu sync.Mutex
	// lifetime is that of the next access tokens, in seconds.
	lifetime int
	// plan is ChatGPT's, and copilotAPI is where GitHub says that Copilot is.
	plan, copilotAPI string
	noSubscription   bool
	// next holds, for a step, answers that come before its real one.
	next map[string][]http.HandlerFunc
	// before, if set, runs ahead of each step, with the fake unlocked.
	before func(step string)
	calls  map[string]int
	codes  map[string]*vendorCode
	// live maps each token that works to its kind and its person; issued has every secret ever given out.
	live   map[string][2]string
	issued []string
}

// vendorCode is a sign-in under way. verdict is an OAuth error, or "" once person has approved.
type vendorCode struct{ userCode, verdict, person string }

func newVendorFake(provider string) *vendorFake {
	return &vendorFake{
		provider: provider, lifetime: 3600, plan: "plus", copilotAPI: vendorCopilotAPI,
		next: map[string][]http.HandlerFunc{}, calls: map[string]int{}, codes: map[string]*vendorCode{}, live: map[string][2]string{},
	}
}

func (v *vendorFake) change(fn func()) {
	v.mu.Lock()
	defer v.mu.Unlock()
	fn()
}

func (v *vendorFake) count(step string) (n int) {
	v.change(func() { n = v.calls[step] })
	return n
}

// decide is what a person does on the vendor's page. It reports whether the code is one of the vendor's.
func (v *vendorFake) decide(userCode, person, verdict string) (known bool) {
	v.change(func() {
		for _, c := range v.codes {
			if c.userCode == userCode {
				c.person, c.verdict, known = person, verdict, true
			}
		}
	})
	return known
}

// answerOnce queues an error for a step.
func (v *vendorFake) answerOnce(step string, status int, code string) {
	v.change(func() {
		v.next[step] = append(v.next[step], func(w http.ResponseWriter, _ *http.Request) { vendorRefuse(w, status, code) })
	})
}

// void ends every token of the given kinds.
func (v *vendorFake) void(kinds ...string) {
	v.change(func() {
		for token, held := range v.live {
			if strings.Contains(strings.Join(kinds, " "), held[0]) {
				delete(v.live, token)
			}
		}
	})
}

func vendorAnswer(w http.ResponseWriter, body object) {
	fakeJSON(w, 200, string(must(json.Marshal(body))))
}

func vendorRefuse(w http.ResponseWriter, status int, code string) {
	fakeJSON(w, status, `{"error":"`+code+`","error_description":"`+vendorProse+`","message":"`+vendorProse+`"}`)
}

// vendorCall is a request with its fields, which count only in the encoding that the step takes.
type vendorCall struct {
	*http.Request
	json gjson.Result
}

func (c vendorCall) bearer() string {
	return strings.TrimPrefix(c.Header.Get("Authorization"), "Bearer ")
}

// step names what a request asks for, and the client id that it gives, if the step takes one.
func (v *vendorFake) step(c vendorCall, host string) (step, client string) {
	own, form := "client-"+v.provider, c.PostForm.Get("client_id")
	switch v.provider + " " + c.Method + " " + c.Host + c.URL.Path {
	case "openai POST auth.openai.com/api/accounts/deviceauth/usercode":
		return "start", c.json.Get("client_id").Str
	case "openai POST auth.openai.com/api/accounts/deviceauth/token":
		return "poll", own
	case "openai POST auth.openai.com/oauth/revoke":
		return "revoke", c.json.Get("client_id").Str
	case "openai POST auth.openai.com/oauth/token":
		return map[string]string{"authorization_code": "exchange", "refresh_token": "refresh"}[c.PostForm.Get("grant_type")], form
	case "xai GET auth.x.ai/.well-known/openid-configuration":
		return "discover", own
	case "xai POST auth.x.ai/oauth2/device/code", "github POST github.com/login/device/code":
		return "start", form
	case "xai POST auth.x.ai/oauth2/token":
		return map[string]string{vendorDeviceType: "poll", "refresh_token": "refresh"}[c.PostForm.Get("grant_type")], form
	case "xai POST auth.x.ai/oauth2/revoke":
		return "revoke", form
	case "github POST github.com/login/oauth/access_token":
		return map[string]string{vendorDeviceType: "poll"}[c.PostForm.Get("grant_type")], form
	case "github GET api.github.com/user":
		return "user", own
	case "github GET api.github.com/copilot_internal/v2/token":
		return "refresh", own
	case "openai POST chatgpt.com/backend-api/codex/responses", "xai POST api.x.ai/v1/chat/completions", "github POST " + host + "/chat/completions":
		return "chat", own
	case "xai GET api.x.ai/v1/models", "github GET " + host + "/models":
		return "models", own
	}
	return "", own
}

func (v *vendorFake) serve(w http.ResponseWriter, r *http.Request) {
	c := vendorCall{Request: r}
	_ = r.ParseForm()
	if strings.HasPrefix(r.Header.Get("Content-Type"), "application/json") {
		c.json = gjson.ParseBytes(must(io.ReadAll(r.Body)))
	}
	var step, client string
	var before func(string)
	v.change(func() {
		host := v.copilotAPI
		if !strings.HasSuffix(host, ".githubcopilot.com") {
			host = "api.individual.githubcopilot.com"
		}
		step, client = v.step(c, host)
		before = v.before
		v.calls[step]++
	})
	if before != nil {
		before(step)
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	switch {
	case step == "":
		vendorRefuse(w, 404, "not_found")
	case client != "client-"+v.provider || r.Header.Get("X-Operator") != v.provider:
		vendorRefuse(w, 401, "invalid_client")
	case r.Host == "github.com" && r.Header.Get("Accept") != "application/json":
		_, _ = io.WriteString(w, "error=answers+are+forms+by+default")
	case len(v.next[step]) > 0:
		v.next[step][0](w, r)
		v.next[step] = v.next[step][1:]
	default:
		map[string]func(http.ResponseWriter, vendorCall){
			"discover": v.discover, "start": v.start, "poll": v.poll, "exchange": v.exchange, "user": v.user,
			"refresh": v.refresh, "revoke": v.revoke, "chat": v.chat, "models": v.models,
		}[step](w, c)
	}
}

func (v *vendorFake) issue(kind, person, token string) string {
	v.live[token], v.issued = [2]string{kind, person}, append(v.issued, token)
	return token
}

// holder returns whose token it is, or refuses the call.
func (v *vendorFake) holder(w http.ResponseWriter, kind, token string) (person string, ok bool) {
	switch held := v.live[token]; {
	case held[0] == kind:
		return held[1], true
	case kind == "access" || kind == "github":
		fakeJSON(w, 401, `{"error":{"message":"Bad credentials"}}`)
	default:
		vendorRefuse(w, 400, "invalid_grant")
	}
	return "", false
}

func (*vendorFake) discover(w http.ResponseWriter, _ vendorCall) {
	const base = "https://auth.x.ai/oauth2/"
	vendorAnswer(w, object{"device_authorization_endpoint": base + "device/code", "token_endpoint": base + "token", "revocation_endpoint": base + "revoke"})
}

func (v *vendorFake) start(w http.ResponseWriter, c vendorCall) {
	scopes := map[string]string{"xai": "openid profile email offline_access api:access operator:scope", "github": "read:user"}
	if c.PostForm.Get("scope") != scopes[v.provider] {
		vendorRefuse(w, 400, "invalid_scope")
		return
	}
	device, user := v.issue("device", "", "device-"+rand.Text()), "V"+rand.Text()[:4]+"-"+rand.Text()[:5]
	v.codes[device] = &vendorCode{userCode: user, verdict: "authorization_pending"}
	if v.provider == "openai" {
		vendorAnswer(w, object{"device_auth_id": device, "user_code": user, "interval": "1"})
		return
	}
	page := map[string]string{"xai": "https://accounts.x.ai/device", "github": "https://github.com/login/device"}[v.provider]
	vendorAnswer(w, object{"device_code": device, "user_code": user, "verification_uri": page, "interval": 1, "expires_in": 600})
}

func (v *vendorFake) poll(w http.ResponseWriter, c vendorCall) {
	device, status := c.PostForm.Get("device_code"), map[string]int{"openai": 403, "xai": 400, "github": 200}[v.provider]
	if v.provider == "openai" {
		device = c.json.Get("device_auth_id").Str
	}
	code := v.codes[device]
	switch {
	case code == nil || v.provider == "openai" && c.json.Get("user_code").Str != code.userCode:
		vendorRefuse(w, 400, "invalid_grant")
		return
	case code.verdict != "":
		vendorRefuse(w, status, code.verdict)
		return
	case v.provider == "openai":
		earned := v.issue("code", code.person, "code-"+rand.Text())
		vendorAnswer(w, object{"authorization_code": earned, "code_verifier": "verifier-" + earned})
	case v.provider == "xai":
		v.tokens(w, code.person)
	default:
		vendorAnswer(w, object{"access_token": v.issue("github", code.person, "github-"+rand.Text()), "token_type": "bearer"})
	}
	delete(v.codes, device)
}

func (v *vendorFake) tokens(w http.ResponseWriter, person string) {
	claims := object{"sub": person}
	if v.provider == "openai" {
		claims = object{"https://api.openai.com/auth": object{"chatgpt_account_id": v.chatGPTAccount(person), "chatgpt_user_id": "user-" + person, "chatgpt_plan_type": v.plan}}
	}
	access := "e30." + base64.RawURLEncoding.EncodeToString(must(json.Marshal(claims))) + "." + rand.Text()
	vendorAnswer(w, object{
		"access_token": v.issue("access", person, access), "refresh_token": v.issue("refresh", person, "refresh-"+rand.Text()), "expires_in": v.lifetime,
	})
}

func (v *vendorFake) chatGPTAccount(person string) string {
	if v.plan == "team" {
		return "workspace"
	}
	return person
}

func (v *vendorFake) exchange(w http.ResponseWriter, c vendorCall) {
	code := c.PostForm.Get("code")
	if c.PostForm.Get("code_verifier") != "verifier-"+code || c.PostForm.Get("redirect_uri") != "https://auth.openai.com/deviceauth/callback" {
		vendorRefuse(w, 400, "invalid_request")
	} else if person, ok := v.holder(w, "code", code); ok {
		delete(v.live, code)
		v.tokens(w, person)
	}
}

func (v *vendorFake) user(w http.ResponseWriter, c vendorCall) {
	if person, ok := v.holder(w, "github", c.bearer()); ok {
		vendorAnswer(w, object{"id": must(strconv.Atoi(person)), "login": "octocat"})
	}
}

func (v *vendorFake) refresh(w http.ResponseWriter, c vendorCall) {
	if v.provider != "github" {
		token := c.PostForm.Get("refresh_token")
		if person, ok := v.holder(w, "refresh", token); ok {
			delete(v.live, token)
			v.tokens(w, person)
		}
	} else if v.noSubscription {
		vendorRefuse(w, 403, "no_access")
	} else if person, ok := v.holder(w, "github", c.bearer()); ok {
		vendorAnswer(w, object{
			"token":      v.issue("access", person, "tid="+rand.Text()+";sku=test"),
			"expires_at": time.Now().Unix() + int64(v.lifetime), "endpoints": object{"api": "https://" + v.copilotAPI},
		})
	}
}

func (v *vendorFake) revoke(w http.ResponseWriter, c vendorCall) {
	token := c.PostForm.Get("token") + c.json.Get("token").Str
	if _, ok := v.holder(w, "refresh", token); ok {
		delete(v.live, token)
		v.calls["revoked"]++
	}
}

func (v *vendorFake) models(w http.ResponseWriter, c vendorCall) {
	if _, ok := v.holder(w, "access", c.bearer()); ok {
		vendorAnswer(w, object{"data": []object{{"id": vendorModels[v.provider]}}})
	}
}

var vendorModels = map[string]string{"openai": "gpt-5.4", "xai": "grok-4.3", "github": "gpt-4o"}

func (v *vendorFake) chat(w http.ResponseWriter, c vendorCall) {
	person, ok := v.holder(w, "access", c.bearer())
	switch {
	case !ok:
	case c.json.Get("model").Str != vendorModels[v.provider]:
		vendorRefuse(w, 400, "model_not_found")
	case v.provider == "openai":
		v.respond(w, c, person)
	default:
		// Both speak chat completions.
		r := must(http.NewRequestWithContext(c.Context(), "POST", "https://api.openai.com/v1/chat/completions", strings.NewReader(c.json.Raw)))
		r.Header.Set("Authorization", "Bearer "+openAIKey)
		fakeOpenAI(w, r)
	}
}

// respond is ChatGPT's Responses endpoint, which only streams and stores nothing.
func (v *vendorFake) respond(w http.ResponseWriter, c vendorCall, person string) {
	if c.Header.Get("Chatgpt-Account-Id") != v.chatGPTAccount(person) || c.Header.Get("OpenAI-Beta") != "responses=experimental" ||
		c.json.Get("stream").Raw != "true" || c.json.Get("store").Raw != "false" || c.json.Get("instructions").Str == "" || !c.json.Get("input").IsArray() {
		fakeJSON(w, 400, `{"detail":"needs the account's header, the beta header, stream, no store, instructions and a list as input"}`)
		return
	}
	const message = `{"type":"message","id":"msg_1","role":"assistant","content":[{"type":"output_text","text":"Hello there"}]}`
	fakeEvents(w,
		`{"type":"response.created","response":{"id":"resp_1","status":"in_progress"}}`,
		`{"type":"response.output_text.delta","output_index":0,"delta":"Hello"}`,
		`{"type":"response.output_text.delta","output_index":0,"delta":" there"}`,
		`{"type":"response.output_item.done","output_index":0,"item":`+message+`}`,
		`{"type":"response.completed","response":{"id":"resp_1","status":"completed","output":[`+message+`],"usage":{"input_tokens":12,"output_tokens":2,"total_tokens":14}}}`,
	)
}
