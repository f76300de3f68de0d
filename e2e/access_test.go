package e2e

import (
	"strings"
	"testing"
	"time"
)

const routerPassword = "router-password-0123456789"

// lenders is a broker with a folder that Ann and Bob see. Ada is an admin, and Cat and Dan are approvers.
type lenders struct {
	*broker
	ada, ann, bob, cat, dan seat
	folder                  string
}

func staffed(b *broker) lenders {
	l := lenders{broker: b, ada: b.seat("ada@example.com", "ADMIN"), ann: b.seat("ann@example.com", "REQUESTER"), bob: b.seat("bob@example.com", "REQUESTER")}
	l.cat, l.dan = b.seat("cat@example.com", "APPROVER"), b.seat("dan@example.com", "APPROVER")
	l.folder = l.ada.want(201, "POST /api/folders", object{"name": "Network", "permissions": viewers("ROLE", "REQUESTER")}).get("id").Str
	return l
}

func viewers(kind, value string) []object {
	return []object{{"principal": object{"type": kind, "value": value}, "level": "VIEWER"}}
}

func authorityOf(kind string, s seat) object {
	return object{"kind": kind, "principal": object{"type": "USER", "value": s.id}}
}

func (l lenders) lend(sensitivity string, source object, authorities ...object) (id string) {
	l.t.Helper()
	id = l.ada.want(201, "POST /api/records", object{"name": "Router", "folderId": l.folder, "sensitivity": sensitivity, "source": source}).get("id").Str
	for _, a := range authorities {
		l.ada.want(201, "POST /api/records/"+id+"/authorities", a)
	}
	return id
}

func (l lenders) secret(sensitivity string, authorities ...object) (id string) {
	l.t.Helper()
	return l.lend(sensitivity, object{"type": "vault", "secret": routerPassword}, authorities...)
}

func (l lenders) rule(kind string, rules object) {
	l.t.Helper()
	l.ada.want(200, "PUT /api/policies/system."+kind+".default", object{kind: rules})
}

func askingFor(record string, minutes int) object {
	return object{"recordId": record, "justification": "Incident 4711", "durationMinutes": minutes}
}

// borrow asks for an hour, checks the state, and returns the request's path.
func (s seat) borrow(record, state string) string {
	s.b.t.Helper()
	a := s.want(201, "POST /api/requests", askingFor(record, 60))
	equal(s.b.t, "the new request", a.get("status").Str, state)
	return "/api/requests/" + a.get("id").Str
}

// moves takes an action on a request, and checks where that leaves it.
func (s seat) moves(request, action, state string) answer {
	s.b.t.Helper()
	a := s.want(200, "POST "+request+"/"+action, nil)
	equal(s.b.t, "after "+action, a.get("status").Str, state)
	return a
}

func (s seat) cannot(status int, request, actions string) {
	s.b.t.Helper()
	for action := range strings.FieldsSeq(actions) {
		s.want(status, "POST "+request+"/"+action, nil)
	}
}

func TestAccessARecordThatYouMayNotSeeDoesNotExist(t *testing.T) {
	l := staffed(start(t))
	record := l.secret("LOW", authorityOf("APPROVER", l.cat))
	listed := l.ann.want(200, "GET /api/records", nil)
	equal(t, "Ann's records", listed.get("#.id").Raw, `["`+record+`"]`)
	lacks(t, listed.body+l.ada.want(200, "GET /api/records/"+record, nil).body, routerPassword)
	equal(t, "Dan's records", strings.TrimSpace(l.dan.want(200, "GET /api/records", nil).body), "[]")
	hidden, absent := l.dan.want(404, "POST /api/requests", askingFor(record, 60)), l.dan.want(404, "POST /api/requests", askingFor("none", 60))
	equal(t, "the message", hidden.get("message").Str, absent.get("message").Str)
	request := l.ann.borrow(record, "PENDING")
	for _, path := range []string{"/api/records/" + record, "/api/records/" + record + "/authorities", request, request + "/trace"} {
		l.dan.want(404, "GET "+path, nil)
		l.do("GET", path, "", nil).wantStatus(401)
	}
	l.bob.cannot(404, request, "approve deny release revoke renew replay claim issue")
	equal(t, "Bob's requests", l.bob.want(200, "GET /api/requests", nil).get("#").Int(), 0)
	equal(t, "what waits for Cat", l.cat.want(200, "GET /api/requests?view=waiting", nil).get("#").Int(), 1)

	l.operate("PATCH", "/api/users/"+l.dan.id, object{"groups": []string{"ops"}}).wantStatus(200)
	for kind, value := range map[string]string{"GROUP": "ops", "EMAIL": "Dan@Example.com", "USER": l.dan.id} {
		l.ada.want(200, "PATCH /api/folders/"+l.folder, object{"permissions": viewers(kind, value)})
		l.dan.want(200, "GET /api/records/"+record, nil)
		l.ann.want(404, "GET /api/records/"+record, nil)
	}
	l.cat.cannot(403, request, "approve")
	l.ada.want(200, "POST /api/access/jobs/permission-sync", nil)
	equal(t, "after losing the permission", l.ann.want(200, "GET "+request, nil).get("status").Str, "RELEASED")
}

func TestAccessSetUpNeedsAnAdminAndSoundInput(t *testing.T) {
	l := staffed(start(t))
	record := l.secret("LOW")
	path, source := "/api/records/"+record, object{"type": "vault", "secret": "s"}
	for _, route := range []string{
		"POST /api/folders", "GET /api/folders", "PATCH /api/folders/" + l.folder, "DELETE /api/folders/" + l.folder, "POST /api/records", "PATCH " + path, "DELETE " + path,
		"POST " + path + "/authorities", "DELETE " + path + "/authorities/x", "GET /api/policies", "POST /api/access/probe", "POST /api/access/jobs/discovery",
	} {
		l.cat.want(403, route, nil)
	}
	l.cat.want(403, "PUT /api/policies/system.lease.default", object{"lease": object{}})
	for route, bodies := range map[string][]object{
		"POST /api/folders": {{}, {"name": "F", "permissions": viewers("TEAM", "x")}, {"name": "F", "permissions": viewers("USER", "ann")}},
		"POST /api/records": {
			{"name": "R", "folderId": l.folder}, {"folderId": l.folder, "source": source}, {"name": "R", "folderId": l.folder, "source": source, "sensitivity": "TOP"},
			{"name": "R", "folderId": l.folder, "source": object{"type": "vault"}},
			{"name": "R", "folderId": l.folder, "source": object{"type": "vault", "secret": "s", "limits": object{"maxBudgetCents": 500}}},
			{"name": "R", "folderId": l.folder, "source": object{"type": "vault", "secret": "s", "capabilities": []string{"openai/chat"}}},
		},
		"POST " + path + "/authorities":           {authorityOf("BOSS", l.cat), {"kind": "OWNER"}},
		"POST /api/requests":                      {askingFor(record, 0), askingFor(record, -1), {"recordId": record}},
		"PUT /api/policies/system.access.default": {{}, {"lease": object{}}, {"access": nil}, {"access": object{"autoApprove": []string{"HIGH"}}}},
	} {
		for _, body := range bodies {
			l.ada.want(400, route, body)
		}
	}
	l.operate("POST", "/api/requests", askingFor(record, 60)).wantStatus(403)
	request := l.ann.borrow(record, "REQUIRES_TRIAGE")
	l.ada.want(409, "DELETE /api/folders/"+l.folder, nil)
	l.operate("DELETE", path, nil).wantStatus(200)
	l.operate("DELETE", "/api/folders/"+l.folder, nil).wantStatus(200)
	equal(t, "a deleted record's request", l.ann.want(200, "GET "+request, nil).get("status").Str, "RELEASED")
}

func TestAccessRouting(t *testing.T) {
	l := staffed(start(t))
	dated := func(field string, from time.Duration) object {
		a := authorityOf("APPROVER", l.cat)
		a[field] = time.Now().Add(from)
		return a
	}
	l.ann.borrow(l.secret("LOW", dated("validFrom", -time.Hour)), "PENDING")
	l.ann.borrow(l.secret("LOW", dated("validTo", time.Hour)), "PENDING")
	request := l.ann.borrow(l.secret("LOW", dated("validFrom", time.Hour), dated("validTo", -time.Hour)), "REQUIRES_TRIAGE")
	l.cat.cannot(404, request, "approve")
	l.ada.moves(request, "approve", "ISSUED")

	request = l.ann.borrow(l.secret("LOW", authorityOf("OWNER", l.ann)), "REQUIRES_TRIAGE")
	l.ann.cannot(403, request, "approve")
	l.ada.moves(request, "deny", "DENIED")
	l.ada.cannot(409, request, "approve deny release")
	l.ann.cannot(409, request, "claim issue renew")

	record := l.secret("LOW", authorityOf("APPROVER", l.cat))
	request, history := l.ann.borrow(record, "PENDING"), "/api/records/"+record+"/authorities"
	l.ada.cannot(403, request, "approve")
	next := authorityOf("APPROVER", l.dan)
	next["supersedes"] = l.ada.want(200, "GET "+history, nil).get("0.id").Str
	nextID := l.ada.want(201, "POST "+history, next).get("id").Str
	equal(t, "who took over", l.ada.want(200, "GET "+history, nil).get("0.supersededById").Str, nextID)
	l.cat.cannot(404, request, "approve")
	l.ada.want(200, "DELETE "+history+"/"+nextID, nil)
	l.dan.cannot(404, request, "approve")
	l.ada.moves(request, "approve", "ISSUED")

	l.rule("access", object{"autoApprove": []string{"LOW"}, "approvals": object{"HIGH": 2}})
	l.ann.borrow(l.secret("LOW"), "ISSUED")
	l.ann.borrow(l.secret("MEDIUM"), "REQUIRES_TRIAGE")
	l.ann.borrow(l.secret("HIGH", authorityOf("APPROVER", l.cat), authorityOf("OWNER", l.dan)), "REQUIRES_TRIAGE")
	request = l.ann.borrow(l.secret("HIGH", authorityOf("APPROVER", l.cat), authorityOf("OWNER", l.dan), authorityOf("CUSTODIAN", l.bob)), "PENDING")
	l.cat.cannot(403, request, "approve")
	l.dan.moves(request, "approve", "PENDING")
	l.dan.cannot(409, request, "approve")
	l.ann.cannot(409, request, "claim")
	l.bob.moves(request, "approve", "ISSUED")
}

func TestAccessDecisionsAreTracedReplayedAndProbed(t *testing.T) {
	l := staffed(start(t))
	record := l.secret("LOW", authorityOf("APPROVER", l.cat))
	equal(t, "a request past the cap", l.ann.want(201, "POST /api/requests", askingFor(record, 481)).get("status").Str, "DENIED")
	request := l.ann.borrow(record, "PENDING")
	l.ann.cannot(403, request, "approve")
	l.cat.moves(request, "approve", "ISSUED")
	trace := l.ann.want(200, "GET "+request+"/trace", nil)
	equal(t, "outcomes", trace.get("#.outcome").Raw, `["ROUTE_TO_AUTHORITY","DENY","AUTO_APPROVE"]`)
	equal(t, "rules", trace.get("0.trace.#").Int(), 6)
	equal(t, "the hash's length", len(trace.get("0.inputsHash").Str), 64)
	equal(t, "has a code version", trace.get("0.codeVersion").Str != "", true)
	contains(t, trace.get("0.policyVersion").Str, "system.lease.default@1")
	const verdict = "[matches,matchesToday,differences.#]"
	equal(t, "the replay", l.ann.want(200, "POST "+request+"/replay", nil).get(verdict).Raw, "[true,true,0]")
	l.rule("lease", object{"maxMinutes": 30})
	replay := l.ann.want(200, "POST "+request+"/replay", nil)
	equal(t, "the replay under a new policy", replay.get(verdict).Raw, "[true,false,2]")
	contains(t, replay.get("differences.0").Str, "DENY", "more than the 30")
	equal(t, "the trace afterwards", l.ann.want(200, "GET "+request+"/trace", nil).body, trace.body)

	for user, want := range map[string]string{"bob@example.com": "authority-routing", l.dan.id: "visibility"} {
		equal(t, "the probe's rule", l.ada.want(200, "POST /api/access/probe", object{"user": user, "recordId": record, "durationMinutes": 30}).get("rule").Str, want)
	}
	probes := l.audit("access.probe")
	equal(t, "probes on record", len(probes), 2)
	contains(t, probes[0].Raw, l.ada.id, record, "system.lease.default@2")
	equal(t, "Bob's requests", l.bob.want(200, "GET /api/requests", nil).get("#").Int(), 0)
}
