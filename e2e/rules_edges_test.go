package e2e

import (
	"fmt"
	"net/url"
	"strings"
	"testing"
)

func TestPushOptionsAreRefusedAtAGitHostThatTheCatalogueDoesNotKnow(t *testing.T) {
	b := start(t)
	b.custom("forge", object{"type": "header"}, "key-0123456789abcdef")
	push := func(capabilities, options string) string {
		command := strings.Repeat("0", 40) + " " + strings.Repeat("1", 40) + " refs/heads/agent/x\x00" + capabilities
		return fmt.Sprintf("POST /acme/app.git/git-receive-pack %04x%s0000%s", len(command)+4, command, options)
	}
	withOptions := push("report-status push-options", "001cmerge_request.auto_merge0000")
	g := b.limited("forge", object{"push": []string{"agent/*"}})
	refused, arrived := g.send(withOptions)
	equal(t, "the push arrived", arrived, false)
	contains(t, refused.body, "push options")
	g.passes(push("report-status", ""))
	b.limited("forge", object{}).passes(withOptions)
}

func TestAMutationSentByGETIsToldToUsePOST(t *testing.T) {
	b := start(t)
	b.store("github", "github", "ghp_0123456789abcdefghijklmnopqrstuvwxyz")
	g := b.limited("github", object{})
	g.stops("by POST", "GET /graphql?query="+url.QueryEscape("mutation { remove }"))
}

func TestAGETWritesAtAProviderThatIgnoresTheMethod(t *testing.T) {
	b := start(t)
	b.store("slack", "slack", "xoxb-0123456789abcdefghijklmn")
	b.store("telegram", "telegram", "123456789:abcdefghijklmnopqrstuvwxyz012345678")
	slack := b.limited("slack", object{"denyIf": []string{"writes"}})
	slack.stopsAll("a rule of the grant", "GET /api/chat.postMessage?channel=C1&text=hi", "GET /api/views.publish")
	slack.passes("GET /api/conversations.history?channel=C1")
	telegram := b.limited("telegram", object{"denyIf": []string{"writes"}})
	telegram.stops("a rule of the grant", "GET /deleteMessage?chat_id=1&message_id=2")
	telegram.passes("GET /getMe")
}

func TestACustomCapabilityOfABuiltInProviderHidesNoWrite(t *testing.T) {
	b := start(t)
	b.store("github", "github", "ghp_0123456789abcdefghijklmnopqrstuvwxyz")
	allowPosts := func(provider, host string) {
		allow := object{"hosts": []string{host}, "methods": []string{"POST"}, "pathPrefixes": []string{"/"}}
		b.operate("POST", "/aivault/capabilities", object{"id": provider + "/all", "provider": provider, "allow": allow}).wantStatus(201)
	}
	allowPosts("github", "api.github.com")
	g := b.limited("github", object{"capabilities": []string{"github/all"}, "denyIf": []string{"writes"}})
	g.stops("a rule of the grant", `POST /repos/acme/app/statuses/git-upload-pack {"state":"success"}`, "Content-Type", "application/x-git-upload-pack-request")

	b.operate("POST", "/aivault/credentials", object{"id": "shopify", "provider": "shopify", "secret": "key-0123456789abcdef", "hosts": []string{"acme.myshopify.com"}}).wantStatus(201)
	allowPosts("shopify", "acme.myshopify.com")
	g = b.limited("shopify", object{"capabilities": []string{"shopify/all"}, "denyIf": []string{`graphql.type == "mutation"`}})
	g.stops("a rule of the grant", `POST /admin/api/2026-10/graphql.json {"query":"mutation { remove }"}`)
	g.passes(`POST /admin/api/2026-10/graphql.json {"query":"{ shop { id } }"}`)
}

func TestWaivingARuleKeepsNoRevokedCapabilityAlive(t *testing.T) {
	b := start(t)
	b.store("stripe", "stripe", "sk_test_0123456789abcdefghijklmn")
	token, _ := b.mint(object{"capabilities": []string{"stripe/payments-read"}, "askIf": []string{"writes"}})
	more := b.ask(token, "stripe/payments-write").get("id").Str
	b.cli("grant", "approve", more)
	call := b.hold(b.request("POST", "/v/stripe/v1/refunds", token, "amount=1", "Content-Type", asForm))
	b.cli("grant", "approve", call.id, "--ttl", "1h")
	call.answer().wantStatus(200)
	b.refund(token, asForm, "amount=2").wantStatus(200)

	b.cli("grant", "revoke", more)
	b.refund(token, asForm, "amount=3").wantError(403, "policy_violation")
}

func TestOneApprovalForATimeAnswersACapabilityAndARule(t *testing.T) {
	b, token := ruledBroker(t, "--ask", "stripe/payments-write", "--ask-if", "writes")
	call := b.hold(b.request("POST", "/v/stripe/v1/refunds", token, "amount=1", "Content-Type", asForm))
	b.cli("grant", "approve", call.id, "--ttl", "1h")
	call.answer().wantStatus(200)
	b.refund(token, asForm, "amount=2").wantStatus(200)
}
