package e2e

import (
	"crypto/sha256"
	"fmt"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
)

// leased has Ann ask, Cat approve and Ann claim. It returns the request's path and the body for issuing.
func (l lenders) leased(record string) (request string, claimed object) {
	l.t.Helper()
	request = l.ann.borrow(record, "PENDING")
	l.cat.moves(request, "approve", "ISSUED")
	return request, object{"issuanceToken": l.ann.want(200, "POST "+request+"/claim", nil).get("issuanceToken").Str}
}

func (l lenders) issued(request string, claimed object, field string) string {
	l.t.Helper()
	return l.ann.want(200, "POST "+request+"/issue", claimed).get(field).Str
}

func (l lenders) lentCredential() (record string) {
	l.ada.want(201, "POST /aivault/credentials", object{"id": "lent", "provider": "openai", "secret": openAIKey})
	return l.lend("LOW", object{"type": "credential", "credential": "lent", "capabilities": []string{"openai"}}, authorityOf("APPROVER", l.cat))
}

func (b *broker) callLent(token string) answer {
	b.t.Helper()
	return b.do("GET", "/v/lent/v1/models", token, nil)
}

func shareParts(link string) (route, key string) {
	address, key, _ := strings.Cut(link, "#")
	return "/share/" + path.Base(address), key
}

func (b *broker) redeemShare(link string) answer {
	b.t.Helper()
	route, key := shareParts(link)
	return b.do("POST", route, "", object{"key": key})
}

func TestAccessAShareOpensOnce(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *broker) {
		l := staffed(b.start())
		record := l.secret("LOW", authorityOf("APPROVER", l.cat))
		rotation := func() string { return l.ada.want(200, "GET /api/records/"+record, nil).get("rotationDue").Str }
		request, claimed := l.leased(record)
		unopened := l.issued(request, claimed, "shareUrl")
		l.ann.moves(request, "release", "RELEASED")
		b.redeemShare(unopened).wantStatus(410)
		equal(t, "the flag of a secret that nobody saw", rotation(), "")

		old := claimed
		request, claimed = l.leased(record)
		l.ann.cannot(409, request, "claim")
		l.cat.cannot(403, request, "claim renew release")
		l.ada.want(403, "POST "+request+"/issue", claimed)
		for _, wrong := range []object{{}, old, {"challengeId": "none", "code": "000000"}} {
			l.ann.want(403, "POST "+request+"/issue", wrong)
		}
		links := []string{l.issued(request, claimed, "shareUrl"), l.issued(request, claimed, "shareUrl"), l.issued(request, claimed, "shareUrl")}
		l.ann.want(409, "POST "+request+"/issue", claimed)

		route, key := shareParts(links[0])
		_, otherKey := shareParts(links[1])
		lacks(t, b.do("GET", route, "", nil).wantStatus(200).body, routerPassword)
		for _, wrong := range []string{"", "short", otherKey} {
			b.redeemShare(route + "#" + wrong).wantStatus(403)
		}
		b.redeemShare("/share/none#" + key).wantStatus(404)
		statuses := make([]int, 6)
		var running sync.WaitGroup
		for i := range statuses {
			running.Go(func() { statuses[i] = b.redeemShare(links[0]).StatusCode })
		}
		running.Wait()
		equal(t, "opens at once", fmt.Sprint(slices.Sorted(slices.Values(statuses))), "[200 410 410 410 410 410]")
		opened := b.redeemShare(links[1]).wantStatus(200)
		equal(t, "the secret", opened.get("secret").Str, routerPassword)
		contains(t, opened.Header.Get("Cache-Control"), "no-store")

		ended := l.ada.moves(request, "revoke", "RELEASED").body
		contains(t, ended, fmt.Sprintf("%x", sha256.Sum256([]byte(links[0]))))
		equal(t, "who revoked", b.audit("request.revoke")[0].Get("actor").Str, l.ada.id)
		b.redeemShare(links[2]).wantStatus(410)
		l.ann.want(409, "POST "+request+"/issue", claimed)
		contains(t, rotation(), "ann@example.com")
		l.ada.want(200, "PATCH /api/records/"+record, object{"source": object{"type": "vault", "secret": "a new one"}})
		equal(t, "the flag after rotating", rotation(), "")

		kept := ended + b.log() + b.operate("GET", "/api/audit", nil).body + l.ann.want(200, "GET "+request+"/trace", nil).body + l.ann.want(200, "GET /api/notifications", nil).body
		kept += b.databaseBytes()
		for _, private := range []string{key, otherKey, routerPassword, fmt.Sprint(claimed["issuanceToken"])} {
			equal(t, private+" was kept", strings.Contains(kept, private), false)
		}
	})
}

func TestAccessRenewalsAndLeasesAreCapped(t *testing.T) {
	l := staffed(start(t))
	l.rule("lease", object{"maxMinutes": 90, "maxTotalMinutes": 200})
	record := l.secret("LOW", authorityOf("APPROVER", l.cat))
	request, claimed := l.leased(record)
	l.ann.want(409, "POST /api/requests", askingFor(record, 60))
	l.bob.moves(l.bob.borrow(record, "PENDING"), "release", "RELEASED")
	length := func(a answer) time.Duration {
		return a.get("leaseExpiresAt").Time().Sub(a.get("leaseStartedAt").Time())
	}

	l.ann.want(409, "POST "+request+"/renew", object{"durationMinutes": 91})
	l.ann.moves(request, "renew", "RENEWAL_PENDING")
	l.ann.cannot(409, request, "renew")
	l.ann.cannot(403, request, "approve")
	l.redeemShare(l.issued(request, claimed, "shareUrl")).wantStatus(200)
	equal(t, "after a denied renewal", length(l.cat.moves(request, "deny", "ISSUED")), time.Hour)
	l.ann.moves(request, "renew", "RENEWAL_PENDING")
	equal(t, "after one renewal", length(l.cat.moves(request, "approve", "ISSUED")), 2*time.Hour)
	l.ann.want(409, "POST "+request+"/renew", object{"durationMinutes": 81})
	l.ann.moves(request, "renew", "RENEWAL_PENDING")
	equal(t, "after two", length(l.cat.moves(request, "approve", "ISSUED")), 3*time.Hour)
	l.ann.want(409, "POST "+request+"/renew", object{"durationMinutes": 1})

	l.ada.want(200, "PATCH /api/users/"+l.ann.id, object{"allowMultipleLeases": true})
	l.leased(record)
}

func TestAccessACredentialIsUsedAndNeverSeen(t *testing.T) {
	l := staffed(start(t))
	record, eve := l.lentCredential(), l.seat("eve@example.com", "ADMIN")
	source := object{"type": "credential", "credential": "lent", "capabilities": []string{"openai"}}
	eve.want(404, "POST /api/records", object{"name": "Ada's", "folderId": l.folder, "source": source})
	eve.want(403, "POST /api/records/"+record+"/authorities", authorityOf("OWNER", eve))
	eve.want(403, "PATCH /api/records/"+record, object{"name": "Mine"})
	eve.want(200, "PUT /api/policies/system.access.default", object{"access": object{"autoApprove": []string{"LOW"}}})
	eve.cannot(403, l.bob.borrow(record, "PENDING"), "approve")

	for name, end := range map[string]func(request string){
		"release":    func(request string) { l.ann.moves(request, "release", "RELEASED") },
		"revocation": func(request string) { eve.moves(request, "revoke", "RELEASED") },
		"disabling": func(string) {
			l.ada.want(200, "PATCH /api/users/"+l.ann.id, object{"disabled": true})
			l.ada.want(200, "PATCH /api/users/"+l.ann.id, object{"disabled": false})
			l.ann.token = l.operate("POST", "/api/users/"+l.ann.id+"/tokens", nil).wantStatus(201).get("token").Str
		},
	} {
		request, claimed := l.leased(record)
		issued := l.ann.want(200, "POST "+request+"/issue", claimed)
		token := issued.get("token").Str
		l.callLent(token).wantStatus(200)
		equal(t, "the key upstream", l.up.last(t).Header.Get("Authorization"), "Bearer "+openAIKey)
		end(request)
		equal(t, "a call after "+name, l.callLent(token).StatusCode, 401)
		equal(t, "the state after "+name, l.ada.want(200, "GET "+request, nil).get("status").Str, "RELEASED")
		lacks(t, issued.body, openAIKey)
		lacks(t, l.log()+l.operate("GET", "/api/audit", nil).body, token, openAIKey)
	}

	request := l.ann.borrow(record, "PENDING")
	l.ada.want(200, "PATCH /aivault/credentials/lent", object{"disabled": true})
	l.cat.moves(request, "approve", "UNFULFILLABLE")
}

// bringDue makes one of a request's times pass while the broker is stopped, since the shortest lease is a minute.
func (b *broker) bringDue(request, field string) {
	ctx, past := b.t.Context(), time.Now().Add(-time.Second)
	db := must(store.Open(ctx, filepath.Join(b.dir, "keyvalet.db"), ""))
	defer db.Close()
	keys := must(seal.Unlock(ctx, db, seal.Master{Key: must(seal.ParseKey(firstMasterKey))}))
	table := seal.NewTable(db, keys, "requests", func(q *object) []any {
		return []any{(*q)["requesterId"], past.UnixMilli(), past.UnixMilli()}
	}, "requester", "created_at", "due_at")
	q := must(table.Get(ctx, db, path.Base(request)))
	equal(b.t, field+" is ahead", must(time.Parse(time.RFC3339, fmt.Sprint((*q)[field]))).After(time.Now()), true)
	(*q)[field] = past
	must(0, db.Write(ctx, store.Synced, func(tx *store.Tx) error { return table.Put(tx, path.Base(request), q) }))
}

func TestAccessLeasesEndAndRemindAcrossARestart(t *testing.T) {
	t.Parallel()
	b := newBroker(t, newUpstream(t))
	b.env = append(b.env, "KEYVALET_MASTER_KEY="+firstMasterKey)
	l := staffed(b.start())
	over, claimed := l.leased(l.secret("LOW", authorityOf("APPROVER", l.cat)))
	link := l.issued(over, claimed, "shareUrl")
	ending, claimed := l.leased(l.lentCredential())
	token := l.issued(ending, claimed, "token")
	b.kill()
	b.bringDue(over, "leaseExpiresAt")
	b.bringDue(ending, "remindAt")
	b.start().redeemShare(link).wantStatus(410)
	equal(t, "the state, ahead of the scheduler", l.ann.want(200, "GET "+over, nil).get("status").Str, "EXPIRED")
	eventually(t, "the scheduler has run", func() bool { return len(b.audit("request.expire")) > 0 && len(b.audit("lease.remind")) > 0 })
	b.kill()
	b.start().operate("POST", "/api/access/jobs/lease-scheduler", nil).wantStatus(200)
	inbox := l.ann.want(200, "GET /api/notifications", nil).body
	equal(t, "reminders", strings.Count(inbox, `"lease.ending"`), 1)
	equal(t, "notices of expiry", strings.Count(inbox, `"request.expired"`), 1)
	l.ann.cannot(409, over, "renew release claim issue")
	b.callLent(token).wantStatus(200)
}

func TestAccessSurvivesBackupAndRestore(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, restored *broker) {
		b := newBroker(t, newUpstream(t)).start()
		l := staffed(b)
		l.rule("lease", object{"maxIssuances": 2})
		record := l.secret("LOW", authorityOf("APPROVER", l.cat))
		request, claimed := l.leased(record)
		link, waiting := l.issued(request, claimed, "shareUrl"), l.bob.borrow(record, "PENDING")
		state := func(b *broker) (all string) {
			for _, route := range []string{"/api/folders", "/api/records", "/api/policies", "/api/records/" + record + "/authorities", request, request + "/trace"} {
				all += b.do("GET", route, l.ada.token, nil).wantStatus(200).body
			}
			return all
		}
		backup := filepath.Join(b.home, "keyvalet.bak")
		b.cli("backup", backup)
		restored.env = append(restored.env, "KEYVALET_MASTER_KEY_FILE="+b.masterKeyFile())
		restored.cli("restore", backup)
		equal(t, "what was restored", state(restored.start()), state(b))
		l.ann.b, l.cat.b = restored, restored
		restored.redeemShare(link).wantStatus(200)
		equal(t, "the secret", restored.redeemShare(l.issued(request, claimed, "shareUrl")).get("secret").Str, routerPassword)
		l.ann.want(409, "POST "+request+"/issue", claimed)
		l.cat.moves(waiting, "approve", "ISSUED")
	})
}
