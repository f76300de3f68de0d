package e2e

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"
)

// limitedGrant makes calls to one provider with a narrow grant, and checks which of them reach the upstream.
// A call is written "METHOD PATH" or "METHOD PATH BODY". A body is sent as JSON if it looks like JSON, and otherwise as a form.
type limitedGrant struct {
	*broker
	provider, bearer string
}

func (b *broker) limited(provider string, request object) limitedGrant {
	b.t.Helper()
	if request["capabilities"] == nil {
		request["capabilities"] = []string{provider}
	}
	token, _ := b.mint(request)
	return limitedGrant{b, provider, token}
}

// send returns the broker's answer, and whether the call itself, as opposed to a look-up, reached the upstream.
func (g limitedGrant) send(call string, headers ...string) (_ answer, arrived bool) {
	g.t.Helper()
	method, rest, _ := strings.Cut(call, " ")
	target, body, _ := strings.Cut(rest, " ")
	contentType := "application/x-www-form-urlencoded"
	if strings.HasPrefix(body, "{") || strings.HasPrefix(body, "[") {
		contentType = "application/json"
	}
	if body != "" && !strings.Contains(fmt.Sprint(headers), "Content-Type") {
		headers = append(headers, "Content-Type", contentType)
	}
	before := len(g.up.seen())
	a := g.do(method, "/v/"+g.provider+target, g.bearer, body, append(headers, "X-Test-Call", "1")...)
	for _, r := range g.up.seen()[before:] {
		arrived = arrived || r.Header.Get("X-Test-Call") != ""
	}
	return a, arrived
}

func (g limitedGrant) passes(call string, headers ...string) {
	g.t.Helper()
	if a, arrived := g.send(call, headers...); !arrived {
		g.t.Errorf("%s %v did not arrive: %d %s", call, headers, a.StatusCode, a.body)
	}
}

// stops checks that a call is refused for the given reason, so that it does not count if some other check happens to refuse it.
func (g limitedGrant) stops(reason, call string, headers ...string) {
	g.t.Helper()
	if a, arrived := g.send(call, headers...); arrived || a.StatusCode != http.StatusForbidden || !strings.Contains(a.body, reason) {
		g.t.Errorf("%s %v was not refused with %q: %d %s", call, headers, reason, a.StatusCode, a.body)
	}
}

func (g limitedGrant) passesAll(calls ...string) {
	g.t.Helper()
	for _, call := range calls {
		g.passes(call)
	}
}

func (g limitedGrant) stopsAll(reason string, calls ...string) {
	g.t.Helper()
	for _, call := range calls {
		g.stops(reason, call)
	}
}

// The parts of a refusal that say which limit it comes from.
const (
	reachesAnother = "this call reaches"
	changesAnother = "this call would change"
	reachIsUnknown = "cannot be told"
)

// fakeRecords answers each of the given targets with its JSON, and any other with an empty object.
func fakeRecords(b *broker, records map[string]string) {
	b.up.handle(func(w http.ResponseWriter, r *http.Request) {
		if record, known := records[r.RequestURI]; known {
			fakeJSON(w, 200, record)
			return
		}
		fakeJSON(w, 200, "{}")
	})
}

func TestASlackGrantStaysInItsChannels(t *testing.T) {
	b := start(t)
	b.store("slack", "slack", "xoxb-test-0123456789abcdef")
	fakeRecords(b, map[string]string{
		"/api/conversations.info?channel=C0BUILDS1": `{"ok":true,"channel":{"name":"builds"}}`,
		"/api/conversations.info?channel=C0PAYROLL": `{"ok":true,"channel":{"name":"payroll"}}`,
	})
	g := b.limited("slack", object{"only": object{"channel": []string{"#builds", "u*", "C0LISTED1"}}})
	for channel, allowed := range map[string]bool{"builds": true, "#builds": true, "C0BUILDS1": true, "C0LISTED1": true, "payroll": false, "#payroll": false, "C0PAYROLL": false} {
		calls := []string{
			"POST /api/chat.postMessage text=hi&channel=" + url.QueryEscape(channel),
			`POST /api/chat.postMessage {"text":"hi","channel":"` + channel + `"}`,
			"GET /api/conversations.history?channel=" + url.QueryEscape(channel),
			"POST /api/bookmarks.list?channel_id=" + url.QueryEscape(channel),
			"POST /api/files.completeUploadExternal channels=C0BUILDS1," + url.QueryEscape(channel),
		}
		if allowed {
			g.passesAll(calls...)
		} else {
			g.stopsAll(reachesAnother, calls...)
		}
	}
	g.passesAll("POST /api/auth.test", "GET /api/users.info?user=U0SOMEONE")
	g.stopsAll(reachesAnother,
		"POST /api/chat.postMessage?channel=payroll channel=builds",
		`POST /api/chat.postMessage?channel=builds {"channel":"payroll"}`,
		"POST /api/conversations.rename channel=C0BUILDS1&name=general",
	)
	g.stopsAll(reachIsUnknown,
		"POST /api/chat.postMessage text=hi",
		"POST /api/chat.postMessage channel=U0SOMEONE",
		"POST /api/chat.postMessage channel=%40ursula",
		"POST /api/chat.postMessage channel=builds&channel=payroll",
		`POST /api/chat.postMessage {"channel":"builds","Channel":"payroll"}`,
		"GET /api/reactions.get?channel=builds&file=F0FILE",
		"GET /api/search.messages?query=salary",
		"GET /api/conversations.list",
	)
	a, _ := g.send("GET /api/conversations.history?channel=C0PAYROLL")
	lacks(t, a.body, "payroll")
}

func TestAGoogleCloudGrantStaysInItsBucketsAndProjects(t *testing.T) {
	b := start(t)
	b.operate("POST", "/aivault/credentials", object{"id": "gcp", "provider": "gcp", "secret": googleServiceAccountForFakes()}).wantStatus(201)
	b.up.handle(func(w http.ResponseWriter, _ *http.Request) {
		fakeJSON(w, 200, `{"access_token":"ya29.issued-for-the-test","token_type":"Bearer","expires_in":3600}`)
	})
	g := b.limited("gcp", object{"only": object{"bucket": []string{"reports"}, "project": []string{"acme-dev"}}})
	for _, call := range []string{
		"GET /storage/v1/b/BUCKET/o?prefix=a",
		"GET /download/storage/v1/b/BUCKET/o/dir%2Fa.txt?alt=media",
		"POST /upload/storage/v1/b/BUCKET/o?uploadType=media&name=a.txt some text",
		"DELETE /storage/v1/b/BUCKET/o/dir%2Fa.txt",
		"POST /storage/v1/b/BUCKET/o/dir%2Fa/copyTo/b/reports/o/b",
		"POST /storage/v1/b/reports/o/a/copyTo/b/BUCKET/o/dir%2Fb",
		"POST /storage/v1/b/BUCKET/o/a/rewriteTo/b/reports/o/b",
		`POST /storage/v1/b/reports/o/a/rewriteTo/b/reports/o/b {"bucket":"BUCKET"}`,
		`POST /storage/v1/b/reports/o/all/compose {"sourceObjects":[{"name":"a"}],"destination":{"bucket":"BUCKET"}}`,
		"GET /bigquery/v2/projects/PROJECT/datasets",
		`POST /v1/projects/PROJECT/topics/t:publish {"messages":[]}`,
		`POST /v1/projects/PROJECT/databases/(default)/documents:runQuery {}`,
		`POST /v2/entries:list {"resourceNames":["projects/acme-dev","projects/PROJECT"]}`,
		`POST /v2/entries:list {"resourceNames":["projects/acme-dev"],"projectIds":["PROJECT"]}`,
		`POST /v2/entries:write {"logName":"projects/acme-dev/logs/a","entries":[{},{"logName":"projects/PROJECT/logs/a"}]}`,
	} {
		g.passes(strings.NewReplacer("BUCKET", "reports", "PROJECT", "acme-dev").Replace(call))
		g.stops(reachesAnother, strings.NewReplacer("BUCKET", "payroll", "PROJECT", "acme-prod").Replace(call))
	}
	g.stopsAll(reachIsUnknown,
		"GET /storage/v1/b?project=acme-dev",
		"POST /storage/v1/b/reports/o/a/copyTo/b/reports/o/b?destinationBucket=payroll",
		"POST /storage/v1/b/reports/o/a%2FcopyTo%2Fb%2Fpayroll%2Fo%2Fb",
		`POST /bigquery/v2/projects/acme-dev/queries {"query":"SELECT 1"}`,
		`POST /v2/entries:list {"resourceNames":["organizations/1"]}`,
		`POST /v2/entries:write {"entries":[{"log_name":"projects/acme-prod/logs/a"}]}`,
	)

	// No built-in capability has the batch endpoint or the XML API. One that the operator adds does not lead round the limit.
	allow := object{"hosts": []string{"storage.googleapis.com"}, "methods": []string{"GET", "POST"}, "pathPrefixes": []string{"/"}}
	b.operate("POST", "/aivault/capabilities", object{"id": "gcp/all-storage", "provider": "gcp", "allow": allow}).wantStatus(201)
	g = b.limited("gcp", object{"capabilities": []string{"gcp/all-storage"}, "only": object{"bucket": []string{"reports"}}})
	g.stopsAll(reachIsUnknown, "POST /batch/storage/v1 parts", "GET /payroll/a.txt")
}

func googleServiceAccountForFakes() object {
	key := must(rsa.GenerateKey(rand.Reader, 2048))
	private := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(key))})
	return object{"type": "service_account", "client_email": "agent@acme-dev.iam.gserviceaccount.com", "private_key": string(private)}
}

func TestAGrantStaysInItsProjects(t *testing.T) {
	b := start(t)
	fakeRecords(b, map[string]string{"/v9/projects/prj_Site1": `{"name":"site"}`, "/v9/projects/prj_Shop1": `{"name":"shop"}`})
	for _, c := range []struct {
		provider, own, other, call string
		untold                     []string
	}{
		{"supabase", "abcdefgh", "zyxwvuts", `POST /v1/projects/%s/database/query {"query":"select 1"}`, []string{"GET /v1/projects", "DELETE /v1/branches/b1"}},
		{"neon", "calm-sea-1", "wild-sky-2", "GET /api/v2/projects/%s/branches", []string{"GET /api/v2/projects", "GET /api/v2/projects/shared"}},
		{"sentry", "acme/web", "acme/billing", "GET /api/0/projects/%s/issues/", []string{"GET /api/0/organizations/acme/issues/"}},
		{"posthog", "12", "13", "GET /api/projects/%s/insights/", []string{"GET /api/projects/@current/insights/", "GET /api/projects/12/insights/?token=phc_other"}},
		{"vercel", "site", "shop", "GET /v9/projects/%s/domains", []string{"GET /v6/deployments", `POST /v1/projects/site/domains/a.example/move {"projectId":"shop"}`}},
	} {
		b.store(c.provider, c.provider, "key-0123456789abcdef-"+c.provider)
		g := b.limited(c.provider, object{"only": object{"project": []string{c.own}}})
		g.passes(fmt.Sprintf(c.call, c.own))
		g.stops(reachesAnother, fmt.Sprintf(c.call, c.other))
		g.stopsAll(reachIsUnknown, c.untold...)
	}
	g := b.limited("vercel", object{"only": object{"project": []string{"site", "p*"}}})
	g.passes("GET /v9/projects/prj_Site1/domains")
	g.stops(reachesAnother, "GET /v9/projects/prj_Shop1/domains")
}
