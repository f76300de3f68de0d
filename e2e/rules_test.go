package e2e

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/tidwall/gjson"
)

const (
	largeRefund = `path == "/v1/refunds" && int(body.amount) > 5000`
	asJSON      = "application/json"
	asForm      = "application/x-www-form-urlencoded"
)

// ruledBroker returns a token for Stripe that was minted with the given flags.
func ruledBroker(t *testing.T, flags ...string) (b *broker, token string) {
	b = start(t)
	b.store("stripe", "stripe", "sk_test_0123456789abcdefghijklmn")
	return b, strings.TrimSpace(b.cli(append([]string{"token", "mint", "-c", "stripe"}, flags...)...))
}

func (b *broker) refund(token, contentType, body string, headers ...string) answer {
	b.t.Helper()
	return b.do("POST", "/v/stripe/v1/refunds", token, body, append(headers, "Content-Type", contentType)...)
}

func gzipText(text string) string {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	must(w.Write([]byte(text)))
	_ = w.Close()
	return packed.String()
}

func TestARuleRefusesByArgument(t *testing.T) {
	b, token := ruledBroker(t, "--deny-if", largeRefund)
	refused := b.refund(token, asForm, "charge=ch_1&amount=5001").wantError(403, "policy_violation")
	b.refund(token, asJSON, `{"amount":5001}`).wantError(403, "policy_violation")
	envelope := object{"method": "POST", "path": "/v1/refunds", "body": "amount=9000", "headers": []object{{"name": "Content-Type", "value": asForm}}}
	b.envelope(token, "stripe/payments-write", envelope).wantError(403, "policy_violation")
	b.up.sawNothing(t)
	contains(t, b.cli("why", refused.requestID()), "Refused", "Rule:", largeRefund)
	lacks(t, b.operate("GET", "/api/audit", nil).body, "ch_1")

	b.refund(token, asForm, "charge=ch_1&amount=5000").wantStatus(200)
	equal(t, "the body that was sent", string(b.up.last(t).body), "charge=ch_1&amount=5000")
	b.refund(token, asJSON, gzipText(`{"amount":1}`), "Content-Encoding", "gzip").wantStatus(200)
	b.do("GET", "/v/stripe/v1/balance", token, nil).wantStatus(200)
	equal(t, "what the caller is told of its limits", b.me(token).get("denyIf.0").Str, largeRefund)
}

func TestNoOtherReadingSlipsPastARule(t *testing.T) {
	b, token := ruledBroker(t, "--deny-if", `path == "/v1/refunds" && body != null && has(body.amount) && int(body.amount) > 5000`)
	multipart := func(parts ...string) string {
		return "--b\r\n" + strings.Join(parts, "\r\n--b\r\n") + "\r\n--b--\r\n"
	}
	amountPart := func(amount string) string { return "Content-Disposition: form-data; name=\"amount\"\r\n\r\n" + amount }
	for name, c := range map[string]struct {
		target, contentType, body string
		headers                   []string
	}{
		"a repeated key":              {"", asJSON, `{"amount":1,"amount":9000}`, nil},
		"a repeated key, escaped":     {"", asJSON, `{"amount":1,"\u0061mount":9000}`, nil},
		"a repeated field":            {"", asForm, "amount=1&amount=9000", nil},
		"an encoded name":             {"", asForm, "%61mount=9000", nil},
		"another letter case":         {"", asJSON, `{"Amount":9000}`, nil},
		"a list":                      {"", asForm, "amount[]=9000", nil},
		"a semicolon":                 {"", asForm, "charge=1;amount=9000", nil},
		"JSON that claims a form":     {"", asForm, `{"amount":9000}`, nil},
		"a form that claims JSON":     {"", asJSON, "amount=9000", nil},
		"a form that claims text":     {"", "text/plain", "amount=9000", nil},
		"two content types":           {"", asJSON, `{"x":"&amount=9000&"}`, []string{"Content-Type", asForm}},
		"UTF-16":                      {"", asJSON + "; charset=utf-16le", "{\x00}\x00", nil},
		"a byte order mark":           {"", asJSON, "\ufeff" + `{"amount":9000}`, nil},
		"a second value":              {"", asJSON, `{"amount":1}{"amount":9000}`, nil},
		"gzip":                        {"", asJSON, gzipText(`{"amount":9000}`), []string{"Content-Encoding", "gzip"}},
		"gzip that is not declared":   {"", asJSON, gzipText(`{"amount":9000}`), nil},
		"a form in parts":             {"", "multipart/form-data; boundary=b", multipart(amountPart("9000")), nil},
		"a repeated part":             {"", "multipart/form-data; boundary=b", multipart(amountPart("1"), amountPart("9000")), nil},
		"the field in the query":      {"?amount=9000", asForm, "amount=1", nil},
		"the field only in the query": {"?amount=9000", asForm, "", nil},
		"a number that is no integer": {"", asJSON, `{"amount":"9e3"}`, nil},
		"a trailing slash":            {"/", asForm, "amount=9000", nil},
		"deep nesting":                {"", asJSON, strings.Repeat("[", 100_000), nil},
	} {
		got := b.do("POST", "/v/stripe/v1/refunds"+c.target, token, c.body, append(c.headers, "Content-Type", c.contentType)...)
		if got.StatusCode != http.StatusForbidden {
			t.Errorf("%s: status %d: %s", name, got.StatusCode, got.body)
		}
	}
	b.do("POST", "/v/stripe/v1/%72efunds", token, "amount=9000", "Content-Type", asForm).wantError(403, "policy_violation")
	b.up.sawNothing(t)
	b.refund(token, "multipart/form-data; boundary=b", multipart(amountPart("1"))).wantStatus(200)
}

func TestABodyIsReadOnlyForARuleThatNeedsIt(t *testing.T) {
	b, token := ruledBroker(t, "--deny-if", largeRefund)
	large := `{"amount":1,"padding":"` + strings.Repeat("x", 8<<20) + `"}`
	contains(t, b.refund(token, asJSON, large).wantError(403, "policy_violation").body, "8 MiB")
	b.do("POST", "/v/stripe/v1/customers", token, large+"and no JSON at all", "Content-Type", asJSON).wantStatus(200)
}

func TestARuleThatFailsRefusesTheCall(t *testing.T) {
	b, token := ruledBroker(t, "--deny-if", largeRefund)
	contains(t, b.refund(token, asForm, "charge=ch_1").wantError(403, "policy_violation").body, "cannot be decided", "has(body.amount)")

	costly, _ := b.mint(object{"capabilities": []string{"stripe"}, "askIf": []string{"body.exists(a, body.exists(b, body.exists(c, a + b + c < 0)))"}})
	contains(t, b.refund(costly, asJSON, "["+strings.Repeat("1,", 999)+"1]").wantError(403, "policy_violation").body, "too much work")
	b.up.sawNothing(t)
}

func TestBadLimitsAreRefusedAtMinting(t *testing.T) {
	b, _ := ruledBroker(t)
	for want, fields := range map[string]object{
		"does not compile":       {"denyIf": []string{"path =="}},
		"undeclared reference":   {"askIf": []string{"paht == '/'"}},
		"not true or false":      {"denyIf": []string{"path"}},
		"longer than 4 KiB":      {"denyIf": []string{strings.Repeat("true && ", 600) + "true"}},
		"not a kind of resource": {"only": object{"table": []string{"x"}}},
		"would have no effect":   {"only": object{"repo": []string{"acme/app"}}},
		"lists no name":          {"only": object{"repo": []string{}}},
		"no wildcard but *":      {"push": []string{"agent/[ab]"}},
	} {
		fields["capabilities"] = []string{"stripe"}
		contains(t, b.operate("POST", "/aivault/tokens/proxy", fields).wantError(400, "invalid_request").get("message").Str, want)
	}
	for _, flags := range [][]string{{"--repo", ""}, {"--only", ""}, {"--only", "acme/app"}, {"--deny-if", ""}} {
		if o := b.try("", append([]string{"token", "mint", "-c", "github"}, flags...)...); o.status == 0 {
			t.Errorf("%q minted a token", flags)
		}
	}
}

func TestReadsPassAndWritesAreAskedAbout(t *testing.T) {
	b, token := ruledBroker(t, "--ask-if", "writes", "--deny-if", largeRefund)
	b.do("GET", "/v/stripe/v1/balance", token, nil).wantStatus(200)
	refund := func(amount int) *http.Request {
		return b.request("POST", "/v/stripe/v1/refunds", token, fmt.Sprint("amount=", amount), "Content-Type", asForm)
	}
	first := b.hold(refund(1))
	contains(t, b.cli("grant", "show", first.id), "Rule:", "writes")
	b.cli("grant", "approve", first.id, "--once")
	contains(t, b.cli("why", first.answer().wantStatus(200).requestID()), "Allowed", "writes")

	// An approval for a time covers this capability's writes, and neither another capability's nor what a rule refuses.
	second := b.hold(refund(2))
	b.cli("grant", "approve", second.id, "--ttl", "1h")
	second.answer().wantStatus(200)
	b.refund(token, asForm, "amount=3").wantStatus(200)
	b.refund(token, asForm, "amount=9000").wantError(403, "policy_violation")
	other := b.hold(b.request("POST", "/v/stripe/v1/customers", token, "name=x", "Content-Type", asForm))
	b.cli("grant", "deny", other.id)
	other.answer().wantError(403, "policy_violation")

	b.cli("grant", "revoke", second.id)
	b.hold(refund(4)).leave()
	equal(t, "calls sent", len(b.up.seen()), 4)
}

func TestAskingForMoreDoesNotLiftARule(t *testing.T) {
	b, token := ruledBroker(t, "--ask-if", "writes")
	asked := b.ask(token, "stripe/payments-write", "stripe/webhook-secrets")
	b.cli("grant", "approve", asked.get("id").Str)
	b.hold(b.request("POST", "/v/stripe/v1/refunds", token, "amount=1", "Content-Type", asForm)).leave()
	b.up.sawNothing(t)
}

func TestACredentialsRulesApplyToAllItsGrants(t *testing.T) {
	b, token := ruledBroker(t)
	b.cli("credential", "update", "stripe", "--deny-if", largeRefund, "--deny-if", `method == "DELETE"`)
	contains(t, b.refund(token, asForm, "amount=9000").wantError(403, "policy_violation").body, "a rule of the credential")
	contains(t, b.cli("credential", "show", "stripe"), largeRefund, `"DELETE"`)
	b.operate("PATCH", "/aivault/credentials/stripe", object{"askIf": []string{"("}}).wantError(400, "invalid_request")

	// The rules outlast a new secret and a restart.
	b.operate("PATCH", "/aivault/credentials/stripe", object{"secret": "sk_test_another0123456789abcdef"}).wantStatus(200)
	b.stop()
	b.start()
	b.do("DELETE", "/v/stripe/v1/customers/cus_1", b.token("stripe"), nil).wantError(403, "policy_violation")
	b.do("POST", "/v/stripe/v1/customers/cus_1", token, "a=1&%5Fmethod=delete", "Content-Type", asForm).wantError(403, "policy_violation")
	b.up.sawNothing(t)

	b.cli("credential", "update", "stripe", "--deny-if", "none")
	b.refund(token, asForm, "amount=9000").wantStatus(200)
}

func TestRulesSeeEveryVariable(t *testing.T) {
	b := start(t)
	b.store("github", "github", "ghp_0123456789abcdefghijklmnopqrstuvwxyz")
	const mutation = `{"query":"mutation { harmless: mergePullRequest(input: {}) { clientMutationId } }"}`
	othersAreEmpty := `sql.text == "" && sql.verb == "" && redis.command == "" && redis.keys == [] && ssh.command == "" && tool.name == "" && tool.args.size() == 0`
	for rule, call := range map[string][3]string{
		`protocol == "http" && host == "api.github.com" && body == null && !writes`: {"GET", "/user"},
		`capability == "github/issues-read"`:                                        {"GET", "/repos/a/b/issues"},
		`query.state == "open"`:                                                     {"GET", "/repos/a/b/issues?state=open"},
		`graphql.type == "mutation" && "mergePullRequest" in graphql.fields`:        {"POST", "/graphql", mutation},
		`graphql.type == "query" && !writes`:                                        {"POST", "/graphql", `{"query":"{ viewer { login } }"}`},
		`git.repo == "" && git.refs == [] && graphql.type == ""`:                    {"GET", "/user"},
		othersAreEmpty: {"GET", "/user"},
	} {
		token, _ := b.mint(object{"capabilities": []string{"github"}, "denyIf": []string{rule}})
		got := b.do(call[0], "/v/github"+call[1], token, call[2], "Content-Type", asJSON).wantError(403, "policy_violation")
		contains(t, got.get("message").Str, "a rule of the grant refuses")
	}
	b.up.sawNothing(t)
}

func TestRulesApplyToEachMessageOfASocket(t *testing.T) {
	b, _, opened := startDeepgram(t)
	token, _ := b.mint(object{"capabilities": []string{"deepgram"}, "denyIf": []string{`body != null && body.type == "Configure"`}})
	caller := b.socket("/v/deepgram/v1/listen", token)
	upstream := <-opened
	sendText(t, caller, `{"type":"KeepAlive"}`)
	equal(t, "the message that passed", readText(t, upstream), `{"type":"KeepAlive"}`)
	sendText(t, caller, `{"type":"Configure"}`)
	contains(t, closing(t, caller).Reason, "rule")
	_ = closing(t, upstream) // The upstream gets no second message, only the end.
}

func TestTheConsoleShowsLimitsInWords(t *testing.T) {
	b := start(t)
	b.store("github", "github", "ghp_0123456789abcdefghijklmnopqrstuvwxyz")
	b.cli("credential", "update", "github", "--deny-if", `method == "DELETE" || path == "<b>"`)
	minted := gjson.Parse(b.cli("token", "mint", "-c", "github", "--repo", "acme/app", "--push", "agent/*", "--ask-if", "writes", "--json"))
	call := b.hold(b.request("POST", "/v/github/repos/acme/app/issues", minted.Get("token").Str, `{"title":"A bug"}`, "Content-Type", asJSON))
	defer call.leave()
	b.do("DELETE", "/v/github/repos/acme/app/labels/bug", minted.Get("token").Str, nil).wantError(403, "policy_violation")

	tab := openConsole(b, operatorToken)
	for _, page := range []struct{ name, path, text string }{
		{"rule-approval", "/access-requests/" + call.id, "It may create, move or delete only the branch agent/*."},
		{"rule-grants", "/console/grants", "It may use only the repository acme/app."},
		{"rule-credentials", "/console/credentials", `A call is refused if: method == "DELETE" || path == "<b>"`},
		{"rule-audit", "/console/audit", `a rule of the credential refuses this call: method == "DELETE"`},
	} {
		tab.visit(page.path)
		tab.sees(page.text)
		tab.fits(page.name)
	}
}
