package e2e

import (
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"github.com/google/uuid"
	"github.com/tidwall/gjson"
)

const anotherUsersKey = "sk-test-another-0123456789abcdefghijklm"

var firstJWTSecret, secondJWTSecret, identitySecret = strings.Repeat("c3", 32), strings.Repeat("d4", 32), strings.Repeat("e5", 32)

// listingModels makes the upstream list OpenAI's models, which is the cheapest call, to the holders of two keys.
func (b *broker) listingModels() *broker {
	b.up.handle(func(w http.ResponseWriter, r *http.Request) {
		if key := r.Header.Get("Authorization"); key != "Bearer "+openAIKey && key != "Bearer "+anotherUsersKey {
			fakeJSON(w, 401, `{"error":{"message":"Incorrect API key provided"}}`)
		} else if r.Method+" "+r.Host+r.URL.Path != "GET api.openai.com/v1/models" {
			fakeJSON(w, 404, `{"error":{"message":"Invalid URL"}}`)
		} else {
			fakeJSON(w, 200, `{"object":"list","data":[{"id":"gpt-4o","object":"model","created":1,"owned_by":"openai"}]}`)
		}
	})
	return b
}

func (b *broker) restartWith(env ...string) *broker {
	b.t.Helper()
	b.stop()
	b.env = append(b.env, env...)
	return b.start()
}

// signinBrokerWith is signinBroker with variables, and with listingModels.
func signinBrokerWith(t *testing.T, mode string, env ...string) *broker {
	t.Helper()
	t.Parallel()
	return newBroker(t, newUpstream(t), "--signin", mode).restartWith(env...).listingModels()
}

func (b *broker) whoami(token string, headers ...string) answer {
	b.t.Helper()
	return b.do("GET", "/auth/whoami", token, nil, headers...)
}

func (b *broker) relayModels(token string, headers ...string) answer {
	b.t.Helper()
	return b.do("GET", "/v1/models", token, nil, headers...)
}

func (b *broker) beginSignIn(headers ...string) answer {
	b.t.Helper()
	return b.do("POST", "/auth/start", "", object{"provider": "openai"}, headers...)
}

// wantReadable checks the status, and that a page of another site may read the answer.
func (a answer) wantReadable(status int) answer {
	a.t.Helper()
	equal(a.t, "CORS", a.wantStatus(status).Header.Get("Access-Control-Allow-Origin"), "*")
	return a
}

func (a answer) wantUniform401() answer {
	a.t.Helper()
	equal(a.t, "the refusal", strings.TrimSpace(a.wantReadable(401).body), `{"error":"unauthorized"}`)
	return a
}

func signInClaims(token string) gjson.Result {
	return gjson.ParseBytes(must(base64.RawURLEncoding.DecodeString(strings.Split(token, ".")[1])))
}

func signedWith(token, secret string) bool {
	_, err := jwt.Parse(token, func(*jwt.Token) (any, error) { return hex.DecodeString(secret) }, jwt.WithValidMethods([]string{"HS256"}))
	return err == nil
}

// signInJWTWith returns the JWT with some claims changed.
func signInJWTWith(token, secret string, method jwt.SigningMethod, changes object) string {
	claims := jwt.MapClaims(signInClaims(token).Value().(object))
	maps.Copy(claims, changes)
	return must(jwt.NewWithClaims(method, claims).SignedString(must(hex.DecodeString(secret))))
}

func expectedUserID(secret []byte, apiKey string) string {
	account, mac := sha256.Sum256([]byte(apiKey)), hmac.New(sha256.New, secret)
	mac.Write([]byte("openai\x00key:" + hex.EncodeToString(account[:])))
	return base64.RawURLEncoding.EncodeToString(mac.Sum(nil))
}

func TestAuthRoutesAnswerInTheShapesThatClientsRead(t *testing.T) {
	b := signinBroker(t, "single").listingModels()
	offered := b.do("GET", "/auth/providers", "", nil).wantReadable(200)
	equal(t, "providers", offered.get("providers.#.id").Raw, `["openai","xai","anthropic","gemini","openrouter"]`)
	equal(t, "a provider's fields", offered.get("providers.0.@keys").Raw, `["id","displayName"]`)

	started := b.do("POST", "/auth/start", "", nil).wantReadable(200)
	equal(t, "fields", started.get("@keys").Raw, `["sessionId","provider","userCode","verificationUrl","expiresInMs","pollIntervalMs"]`)
	equal(t, "the default provider", started.get("provider").Str, "openai")
	equal(t, "the id's version", must(uuid.Parse(started.get("sessionId").Str)).Version(), 4)
	equal(t, "the link has no code", strings.HasSuffix(started.get("verificationUrl").Str, "/device"), true)
	equal(t, "minutes to sign in", (time.Duration(started.get("expiresInMs").Int()) * time.Millisecond).Round(time.Minute), 15*time.Minute)
	poll := func() answer { return b.do("GET", "/auth/poll/"+started.get("sessionId").Str, "", nil) }
	equal(t, "before consent", poll().wantReadable(200).get("@ugly").Raw, `{"status":"pending"}`)

	b.submitDevice(started.get("userCode").Str, map[string][]string{"apiKey": {openAIKey}})
	done := poll().wantStatus(200)
	equal(t, "after consent", done.get("status").Str+" "+done.Header.Get("Cache-Control"), "complete no-store")
	equal(t, "the JWT is handed out once", poll().wantReadable(404).get("@ugly").Raw, `{"status":"error","error":"session not found"}`)

	token := done.get("jwt").Str
	claims, me := signInClaims(token), b.whoami(token).wantReadable(200)
	equal(t, "claims", claims.Get("[v,prov,app]").Raw, `[2,"openai"]`)
	equal(t, "lifetime", time.Until(time.Unix(claims.Get("exp").Int(), 0)).Round(time.Hour), 14*24*time.Hour)
	equal(t, "whoami", me.get("[user.provider,session.expires]").Raw, `["openai",`+claims.Get("exp").Raw+`]`)
	equal(t, "the length of user.id", len(me.get("user.id").Str), 43)
	b.do("GET", "/auth/whoami", "", nil, "Authorization", "bEARER "+token).wantStatus(200)
	equal(t, "revoke's body", b.do("POST", "/auth/revoke", token, nil).wantReadable(204).body, "")
	b.do("POST", "/auth/revoke", token, nil).wantUniform401()

	for body, want := range map[string]string{`{"provider":"opnai"}`: "not known", `{"provider":7}`: "not known", `{"provider":"github"}`: "client id", `{"provider":`: "JSON"} {
		contains(t, b.do("POST", "/auth/start", "", body).wantReadable(400).get("error").Str, want)
	}
	b.do("POST", "/auth/start", "", object{"provider": strings.Repeat("x", 5000)}).wantReadable(413)
}

func TestEveryFailureToAuthenticateAtTheRelayLooksTheSame(t *testing.T) {
	b := signinBrokerWith(t, "single", "AUTH_AI_JWT_SECRET="+firstJWTSecret)
	good, revoked := b.signIn("openai", openAIKey), b.signIn("openai", openAIKey)
	b.do("POST", "/auth/revoke", revoked, nil).wantStatus(204)
	changed := func(changes object) string {
		return signInJWTWith(good, firstJWTSecret, jwt.SigningMethodHS256, changes)
	}
	b.whoami(changed(nil)).wantStatus(200)
	upstreamCalls, headers := len(b.up.seen()), map[string]bool{}
	for token, cause := range map[string]string{
		"": "missing", "a.b.c": "malformed", operatorToken: "malformed", revoked: "revoked",
		signInJWTWith(good, secondJWTSecret, jwt.SigningMethodHS256, nil): "signature",
		signInJWTWith(good, firstJWTSecret, jwt.SigningMethodHS512, nil):  "malformed",
		changed(object{"exp": time.Now().Unix() - 1}):                     "expired",
		changed(object{"v": 3}):                                           "version",
		changed(object{"rid": uuid.NewString()}):                          "never was",
		changed(object{"k": signInClaims(revoked).Get("k").Str}):          "does not open",
		changed(object{"k": "short"}):                                     "does not open",
		changed(object{"prov": "xai"}):                                    "provider",
		changed(object{"app": "app_other"}):                               "another app",
	} {
		for _, route := range []string{"GET /auth/whoami", "POST /auth/revoke", "GET /v1/models", "POST /v1/chat/completions", "POST /v1/responses", "GET /v1/files"} {
			method, path, _ := strings.Cut(route, " ")
			a := b.do(method, path, token, nil).wantUniform401()
			contains(t, gjson.Get(b.log(), `..#(requestId=="`+a.requestID()+`").cause`).Str, cause)
			headers[strings.Join(slices.Sorted(maps.Keys(a.Header)), " ")+a.Header.Get("Keyvalet-Error")] = true
		}
	}
	equal(t, "sets of headers", len(headers), 1)
	equal(t, "upstream calls", len(b.up.seen()), upstreamCalls)
	b.relayModels(good).wantStatus(200)
	b.do("GET", "/api/grants", good, nil).wantStatus(401)
	b.envelope(good, "openai/models", object{"method": "GET", "path": "/v1/models"}).wantStatus(401)
}

func TestSignInsOfOneUserStandAloneAndOutliveACrash(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *broker) {
		b.flags = []string{"--signin", "apps"}
		app := b.start().listingModels().registerApp("http://localhost:3000")
		laptop, phone := app.signIn(openAIKey), b.signIn("openai", openAIKey, app.page()...)
		user := b.whoami(laptop, app.server()...).wantStatus(200).get("user.id").Str
		b.relayModels(laptop, app.server()...).wantStatus(200)
		b.do("POST", "/auth/revoke", laptop, nil, app.page()...).wantStatus(204)
		b.kill()
		b.start().whoami(laptop, app.server()...).wantUniform401()
		equal(t, "the user on the other device", b.whoami(phone, app.server()...).wantStatus(200).get("user.id").Str, user)
		b.relayModels(phone, app.server()...).wantStatus(200)
		equal(t, "calls today", b.operate("GET", "/api/pause", nil).get("callsToday").Int(), 2)
		b.operate("GET", app.path+"/usage", nil).wantStatus(200)
		b.operate("POST", "/api/signin-secret/rotate", nil).wantStatus(200)
		b.do("GET", "/auth/poll/%00%ff", "", nil, app.page()...).wantStatus(404)
		b.operate("DELETE", app.path, nil).wantStatus(200)
		b.whoami(phone, app.server()...).wantUniform401()

		records := b.log() + b.operate("GET", "/api/audit", nil).body
		lacks(t, records, openAIKey, app.secret, app.publishable, `"level":"ERROR"`)
		for _, token := range []string{laptop, phone} {
			lacks(t, records, signInClaims(token).Get("k").Str, strings.Split(token, ".")[1], strings.Split(token, ".")[2])
		}
		equal(t, "sign-ins on record", len(b.audit("signin.create")), 2)
	})
}

func TestGivenSecretsMakeUserIDsAndTheJWTSecretRotates(t *testing.T) {
	b := signinBrokerWith(t, "single", "AUTH_AI_JWT_SECRET="+firstJWTSecret, "AUTH_AI_IDENTITY_SECRET="+identitySecret)
	old, want := b.signIn("openai", openAIKey), expectedUserID(must(hex.DecodeString(identitySecret)), openAIKey)
	equal(t, "signed with the given secret", signedWith(old, firstJWTSecret), true)
	contains(t, b.operate("POST", "/api/signin-secret/rotate", nil).wantStatus(400).body, "AUTH_AI_JWT_SECRET")
	fresh := b.restartWith("AUTH_AI_JWT_SECRET="+secondJWTSecret).signIn("openai", openAIKey)
	equal(t, "signed with the next secret", signedWith(fresh, secondJWTSecret), true)

	b.restartWith("AUTH_AI_JWT_SECRET=").cli("key", "rotate", "--signin")
	generated := b.signIn("openai", openAIKey)
	equal(t, "signed with a given secret after rotation", signedWith(generated, secondJWTSecret), false)
	b.cli("key", "rotate", "--signin")
	for _, token := range []string{old, fresh, generated} {
		equal(t, "user.id", b.whoami(token).wantStatus(200).get("user.id").Str, want)
	}
	lacks(t, b.log()+b.operate("GET", "/api/audit", nil).body, firstJWTSecret, secondJWTSecret, identitySecret)
}

func TestEachAppHasUserIDsOfItsOwn(t *testing.T) {
	b := signinBrokerWith(t, "apps", "AUTH_AI_CLOUD_MASTER_SECRET="+identitySecret)
	for _, app := range []relayApp{b.registerApp("https://one.example.com"), b.registerApp("https://two.example.com")} {
		secret := must(hkdf.Key(sha256.New, must(hex.DecodeString(identitySecret)), nil, "authai-cloud-identity:"+app.id, 32))
		token := app.signIn(openAIKey)
		equal(t, "the app claim", signInClaims(token).Get("app").Str, app.id)
		equal(t, "user.id", b.whoami(token, app.server()...).get("user.id").Str, expectedUserID(secret, openAIKey))
	}
}

func TestASignInEndsWithItsLifetime(t *testing.T) {
	b := signinBroker(t, "single", "--signin-lifetime", "3s").listingModels()
	token := b.signIn("openai", openAIKey)
	ends := time.Unix(b.whoami(token).wantStatus(200).get("session.expires").Int(), 0)
	if time.Until(ends) > 3*time.Second {
		t.Fatalf("it ends at %v", ends)
	}
	eventually(t, "the sign-in has ended", func() bool { return b.whoami(token).StatusCode != 200 })
	equal(t, "it ended early", time.Now().Before(ends), false)
	b.relayModels(token).wantUniform401()
}

func TestSignInSecretsAreChecked(t *testing.T) {
	t.Parallel()
	for secret, want := range map[string]string{"abcd": "32 bytes", strings.Repeat("zz", 32): "as hex", identitySecret: "must differ"} {
		b := newBroker(t, newUpstream(t))
		b.env = append(b.env, "AUTH_AI_JWT_SECRET="+secret, "AUTH_AI_IDENTITY_SECRET="+identitySecret)
		refusal := b.try("", "serve", "--signin", "single").stderr
		contains(t, refusal, want)
		lacks(t, refusal, secret)
	}
}
