package e2e

import (
	"strings"
	"testing"

	"github.com/tidwall/gjson"
)

// laptop is where a person runs commands against the broker, with a home of their own.
func (s seat) laptop() *broker {
	own := newBroker(s.b.t, s.b.up)
	own.env = append(own.env, "KEYVALET_OPERATOR_TOKEN=", "KEYVALET_TOKEN="+s.token)
	return own
}

func (l lenders) commands(s seat) (succeed func(args ...string) string, fail func(want string, args ...string)) {
	own, prefix := s.laptop(), []string{"--server", l.url, "access"}
	succeed = func(args ...string) string {
		l.t.Helper()
		return strings.TrimSpace(own.cli(append(prefix, args...)...))
	}
	return succeed, func(want string, args ...string) {
		l.t.Helper()
		o := own.try("", append(prefix, args...)...)
		equal(l.t, "it failed", o.status > 0, true)
		contains(l.t, o.stderr, want)
	}
}

func TestAccessFromTheCommandLine(t *testing.T) {
	l := staffed(start(t))
	ada, adaFails := l.commands(l.ada)
	ann, annFails := l.commands(l.ann)
	cat, _ := l.commands(l.cat)
	ada("folder", "create", "Platform", "--allow", "bob@example.com")
	ada("record", "create", "Staging database", "--folder", "Platform", "--secret", routerPassword)
	annFails("no such record", "request", "Staging database", "--reason", "why")
	contains(t, ada("folder", "update", "Platform", "--allow", "role:requester=EDITOR"), "role:REQUESTER=EDITOR")
	contains(t, ada("folder", "list"), "Network", "Platform")
	contains(t, ada("probe", "ann@example.com", "Staging database"), "REQUIRES_HUMAN_TRIAGE")
	authority := gjson.Get(ada("authority", "add", "Staging database", "approver", "cat@example.com", "--until", "2999-01-01", "--json"), "id").Str
	contains(t, ann("records"), "Staging database", "MEDIUM")
	annFails("justification", "request", "Staging database")
	id := gjson.Get(ann("request", "Staging database", "--reason", "Incident 4711", "--for", "2h", "--json"), "id").Str
	annFails("own request", "approve", id)
	annFails("PENDING", "issue", id)
	contains(t, cat("list", "waiting"), id, "waits for you")
	contains(t, cat("approve", id, "--reason", "go ahead"), "ISSUED", "go ahead")
	for range 3 {
		equal(t, "the secret", l.redeemShare(ann("issue", id)).get("secret").Str, routerPassword)
	}
	annFails("3 uses", "issue", id)
	contains(t, ann("renew", id, "--for", "30m"), "RENEWAL_PENDING", "30 minutes more")
	contains(t, cat("deny", id), "denied the renewal")
	contains(t, ann("show", id), "ISSUED", "Time left", "3 of 3")
	contains(t, ann("trace", id), "self-approval-block", "Nobody decides on their own request.")
	adaFails("JSON", "policy", "set", "system.lease.default", "{")
	ada("policy", "set", "system.lease.default", `{"lease": {"maxMinutes": 60}}`)
	contains(t, ada("policy", "list"), `"maxMinutes":60`, `"maxMinutes":480`)
	contains(t, ann("replay", id), "under today's policies is DENY")
	contains(t, ada("revoke", id), "RELEASED")
	annFails("RELEASED", "release", id)
	contains(t, ada("records"), "rotate it")
	adaFails("with --credential", "record", "update", "Staging database", "--budget", "5")
	adaFails("with --credential", "record", "update", "Staging database", "-c", "openai/chat")
	ada("record", "update", "Staging database", "--secret", "a new one")
	lacks(t, ada("records"), "rotate it")
	equal(t, "both listings", ada("record", "list"), ada("records"))
	ada("authority", "revoke", "Staging database", authority)
	contains(t, ada("authority", "list", "Staging database"), authority, " no")
	ada("record", "delete", "Staging database")
	ada("folder", "delete", "Platform")
}

func TestAccessRunUsesALease(t *testing.T) {
	l := staffed(start(t))
	ada, _ := l.commands(l.ada)
	l.ada.want(201, "POST /aivault/credentials", object{"id": "lent", "provider": "openai", "secret": openAIKey})
	record := gjson.Get(ada("record", "create", "OpenAI", "--folder", "Network", "--credential", "lent", "--json"), "id").Str
	request, own := l.ann.borrow(record, "REQUIRES_TRIAGE"), l.ann.laptop()
	run := []string{"--server", l.url, "run", "--lease", strings.TrimPrefix(request, "/api/requests/"), "--", "sh", "-c",
		`curl -fsS -o /dev/null -H "Authorization: Bearer $OPENAI_API_KEY" "$OPENAI_BASE_URL/models" && echo "$OPENAI_API_KEY" && env`}
	contains(t, own.try("", run...).stderr, "REQUIRES_TRIAGE")
	l.ada.moves(request, "approve", "ISSUED")
	for range 2 {
		token, env, _ := strings.Cut(own.cli(run...), "\n")
		equal(t, "the key upstream", l.up.last(t).Header.Get("Authorization"), "Bearer "+openAIKey)
		lacks(t, env, openAIKey, l.ann.token, "avi_")
		l.callLent(token).wantStatus(401)
	}
	l.ann.moves(request, "release", "RELEASED")
	contains(t, own.try("", run...).stderr, "RELEASED")
	equal(t, "calls upstream", len(l.up.seen()), 2)
}
