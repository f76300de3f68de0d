package e2e

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"testing"
)

// googleClientFile is as Google's console gives it.
const googleClientFile = `{"installed":{"client_id":"` + oauthClientID + `","project_id":"demo","auth_uri":"https://accounts.google.com/o/oauth2/auth",
"token_uri":"https://oauth2.googleapis.com/token","client_secret":"` + oauthClientSecret + `","redirect_uris":["http://localhost"]}}`

// browserScript takes the consent page to the fake, and follows its redirect. Before that, a page tries a wrong state.
const browserScript = `#!/bin/sh
back=$(curl -sS --noproxy '*' --cacert "$HOME/ca.pem" --connect-to "::%s" -w '%%{redirect_url}' "$1")
curl -sS --noproxy '*' -o /dev/null -w '%%{http_code}' "${back%%%%\?*}?code=planted&state=wrong" > "$HOME/wrong-state"
curl -sS --noproxy '*' "$back"
`

// consentProvider adds the consent page and device codes.
type consentProvider struct {
	*oauthProvider
	consent url.Values
	denies  bool
	polls   int
}

func startConsent(t *testing.T) (*broker, *consentProvider) {
	if _, err := exec.LookPath("curl"); err != nil {
		t.Skip("curl is not installed")
	}
	b := start(t)
	browser := b.write("browser", fmt.Sprintf(browserScript, b.up.Listener.Addr()))
	equal(t, "error", os.Chmod(browser, 0o700), nil)
	b.env = append(b.env, "BROWSER="+browser)
	p := &consentProvider{oauthProvider: fakeOAuth(b)}
	p.grant = p.redeem
	b.up.handle(func(w http.ResponseWriter, r *http.Request) {
		switch q := r.URL.Query(); {
		case q.Has("response_type"):
			back := url.Values{"state": {q.Get("state")}, "code": {"the-code"}}
			p.with(func() {
				p.consent = q
				if p.denies || q.Get("response_type") != "code" || q.Get("client_id") != oauthClientID || q.Has("client_secret") {
					back = url.Values{"state": {q.Get("state")}, "error": {"access_denied"}}
				}
			})
			w.Header().Set("Location", q.Get("redirect_uri")+"?"+back.Encode())
			w.WriteHeader(302)
		case r.URL.Path == "/device" && r.PostFormValue("client_id") == oauthClientID:
			fakeJSON(w, 200, `{"device_code":"the-device","user_code":"WDJB-MJHT","verification_uri":"https://auth.example.com/activate","expires_in":60,"interval":1}`)
		default:
			p.serve(w, r)
		}
	})
	return b, p
}

func (p *consentProvider) redeem(form url.Values) string {
	sum := sha256.Sum256([]byte(form.Get("code_verifier")))
	proven := p.consent.Get("code_challenge_method") == "S256" && p.consent.Get("code_challenge") == base64.RawURLEncoding.EncodeToString(sum[:])
	switch form.Get("grant_type") + " " + form.Get("code") + form.Get("device_code") {
	case "authorization_code the-code":
		if proven && form.Get("redirect_uri") == p.consent.Get("redirect_uri") {
			return ""
		}
	case "urn:ietf:params:oauth:grant-type:device_code the-device":
		p.polls++
		if p.denies {
			return "access_denied"
		} else if p.polls == 1 {
			return "authorization_pending"
		}
		return ""
	}
	return "invalid_grant"
}

func (p *consentProvider) askedFor(name string) (value string) {
	p.with(func() { value = p.consent.Get(name) })
	return value
}

func customLogin(more ...string) []string {
	return append([]string{"credential", "login", "svc", "--hosts", "svc.example.com", "--token-endpoint", oauthTokenURL, "--client-id", oauthClientID}, more...)
}

var browserLogin = customLogin("--authorization-endpoint", "https://auth.example.com/authorize", "--client-secret", oauthClientSecret, "--scopes", "read,write")

func TestLoginByBrowserAndAgainWithTheStoredClient(t *testing.T) {
	b, p := startConsent(t)
	o := b.try("", browserLogin...)
	contains(t, o.stdout+o.stderr, "Logged in")
	b.wantNoOAuthSecretIn(o.stdout, o.stderr)
	equal(t, "answer to a wrong state", string(must(os.ReadFile(b.home+"/wrong-state"))), "400")
	b.allowGet("svc/get", "svc.example.com", "/").wantStatus(201)
	token := b.token("svc/get")
	b.wantSentWith(b.do("GET", "/v/svc/", token, nil), "access-token-1")

	p.with(func() { p.access, p.refresh = "", "revoked" })
	b.do("GET", "/v/svc/", token, nil).wantError(502, "auth_failed")
	b.cli("credential", "login", "svc")
	equal(t, "scopes of the second log-in", p.askedFor("scope"), "read write")
	b.wantSentWith(b.do("GET", "/v/svc/", token, nil), "access-token-2")
	p.revokeAccess()
	b.wantSentWith(b.do("GET", "/v/svc/", token, nil), "access-token-3")
	b.wantFailure([]string{"credential", "login", "svc", "--token-endpoint", "https://elsewhere.example.com/token"}, "client of your own")
}

func TestLoginStoresNothingWithoutConsentOrWithAWrongState(t *testing.T) {
	b, p := startConsent(t)
	p.with(func() { p.denies, p.public = true, true })
	b.wantFailure(browserLogin, "access_denied")
	auth := object{"type": "oauth2", "tokenEndpoint": oauthTokenURL, "authorizationEndpoint": "https://auth.example.com/authorize"}
	begun := b.operate("POST", "/api/logins", object{"id": "svc", "auth": auth, "hosts": []string{"svc.example.com"}, "secret": oauthSecret(), "redirectUri": "http://127.0.0.1:1/"})
	b.operate("POST", "/api/logins/"+begun.get("loginId").Str+"/finish", object{"code": "the-code", "state": "wrong"}).wantStatus(404)
	equal(t, "requests for a token", len(p.requests()), 0)
	b.wantFailure(customLogin("--device", "--device-endpoint", "https://auth.example.com/device"), "access_denied")
	b.operate("GET", "/aivault/credentials/svc", nil).wantStatus(404)
}

func TestLoginByDeviceCode(t *testing.T) {
	b, p := startConsent(t)
	p.with(func() { p.public = true })
	o := b.try("", customLogin("--device", "--device-endpoint", "https://auth.example.com/device")...)
	contains(t, o.stdout+o.stderr, "https://auth.example.com/activate", "WDJB-MJHT", "Logged in")
	b.allowGet("svc/get", "svc.example.com", "/").wantStatus(201)
	p.revokeAccess()
	b.wantSentWith(b.do("GET", "/v/svc/", b.token("svc/get"), nil), "access-token-2")
}

func TestLoginWithAClientFromAnOperatorSecret(t *testing.T) {
	b, p := startConsent(t)
	p.with(func() { p.inBody = true })
	b.cli("secret", "create", "app", "--value", fmt.Sprintf(`{"clientId":%q,"clientSecret":%q}`, oauthClientID, oauthClientSecret))
	b.wantFailure([]string{"credential", "login", "box", "--client-from", "app", "--token-endpoint", oauthTokenURL}, "built-in provider")
	b.up.sawNothing(t)
	for provider, path := range map[string]string{"box": "/2.0/users/me", "hubspot": "/account-info/v3/details"} { // for HubSpot, OAuth is an alternative
		b.cli("credential", "login", provider, "--client-from", "app")
		token := b.token(provider)
		p.revokeAccess()
		b.do("GET", "/v/"+provider+path, token, nil).wantStatus(200)
	}
}

func TestLoginTakesGooglesClientFileAsItIs(t *testing.T) {
	b, p := startConsent(t)
	p.likeGoogle()
	b.cli("credential", "login", "google", "--client-file", b.write("client_secret.json", googleClientFile), "--scopes", "mail")
	equal(t, "access_type, without which a web client gets no refresh token", p.askedFor("access_type"), "offline")
	b.cli("credential", "login", "google")
	equal(t, "scopes of the second log-in", p.askedFor("scope"), "mail")
	p.revokeAccess()
	b.wantSentWith(b.do("GET", "/v/google/gmail/v1/users/me/messages", b.token("google/gmail-read"), nil), "access-token-3")
}
