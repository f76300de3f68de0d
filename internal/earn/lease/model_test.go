package lease

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tidwall/gjson"
	"pgregory.net/rapid"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/rate"
	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
	"github.com/keyvalet/keyvalet/internal/earn/lease/policy"
	"github.com/keyvalet/keyvalet/internal/gate/approval"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/notify"
	"github.com/keyvalet/keyvalet/internal/model/people"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

var asOperator = identity.Actor{ID: identity.OperatorID}

func sure[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func serviceOn(t testing.TB, db *store.DB) *Service {
	ctx := context.WithoutCancel(t.Context())
	keys := sure(seal.Unlock(ctx, db, seal.Master{Key: make([]byte, 32)}))
	log := sure(audit.Open(ctx, db, keys))
	t.Cleanup(func() { sure(0, log.Close()) })
	grants := grant.New(db, keys, log, vault.New(db, keys, log, nil), catalog.New(db, keys, log))
	inboxes := notify.New(db, keys, "")
	desk := approval.New(approval.Config{Log: log, Grants: grants, Notify: inboxes})
	return New(Config{DB: db, Keys: keys, Log: log, Grants: grants, Approvals: desk, People: people.New(db, keys, log, grants), Notify: inboxes})
}

func vaultRecord(folderID, sensitivity string) RecordInput {
	return RecordInput{Name: "Router", FolderID: folderID, Sensitivity: sensitivity, Source: &SourceInput{Type: FromVault, Secret: json.RawMessage(`"secret"`)}}
}

// legalInLog says, apart from the product's table, which events may show a request going from one state to another.
// A lease on a vault record passes through APPROVED within the event that approves it.
var legalInLog = map[string][]string{
	"request.create":  {">PENDING", ">REQUIRES_TRIAGE", ">DENIED", "APPROVED>ISSUED"},
	"lease.start":     {">APPROVED", "PENDING>APPROVED", "REQUIRES_TRIAGE>APPROVED"},
	"request.approve": {"PENDING>PENDING", "REQUIRES_TRIAGE>REQUIRES_TRIAGE", "RENEWAL_PENDING>RENEWAL_PENDING", "APPROVED>ISSUED", "ISSUED>ISSUED"},
	"request.deny":    {"PENDING>DENIED", "REQUIRES_TRIAGE>DENIED", "RENEWAL_PENDING>ISSUED"},
	"request.renew":   {"ISSUED>RENEWAL_PENDING", "ISSUED>ISSUED"},
	"lease.renew":     {"RENEWAL_PENDING>ISSUED", "ISSUED>ISSUED"},
	"request.claim":   {"ISSUED>ISSUED", "RENEWAL_PENDING>RENEWAL_PENDING"},
	"request.issue":   {"ISSUED>ISSUED", "RENEWAL_PENDING>RENEWAL_PENDING"},
	"request.release": {"PENDING>RELEASED", "REQUIRES_TRIAGE>RELEASED", "RELEASED>RELEASED"},
	"request.revoke":  {"PENDING>RELEASED", "REQUIRES_TRIAGE>RELEASED", "RELEASED>RELEASED"},
	"request.expire":  {"EXPIRED>EXPIRED"},
	"lease.end":       {"ISSUED>RELEASED", "RENEWAL_PENDING>RELEASED", "ISSUED>EXPIRED", "RENEWAL_PENDING>EXPIRED"},
}

// play is one person's requests for one record, and what they were given.
type play struct {
	*Service
	requester identity.Actor
	recordID  string

	mu     sync.Mutex
	latest string
	tokens map[string]string
	links  map[string]int
}

func (p *play) do(ctx context.Context, action string, who identity.Actor) (err error) {
	p.mu.Lock()
	id, token := p.latest, p.tokens[p.latest]
	p.mu.Unlock()
	var made View
	keep := func() {}
	switch action {
	case "request":
		made, err = p.Request(ctx, p.requester, Ask{RecordID: p.recordID, Justification: "work"})
		keep = func() { p.latest = made.ID }
	case "approve":
		_, err = p.Approve(ctx, who, id, Answer{})
	case "deny":
		_, err = p.Deny(ctx, who, id, Answer{})
	case "release":
		_, err = p.Release(ctx, who, id, Answer{})
	case "renew":
		_, err = p.Renew(ctx, p.requester, id, Ask{})
	case "claim":
		token, err = p.Claim(ctx, p.requester, id)
		keep = func() { p.tokens[id] = token }
	case "issue":
		_, err = p.Issue(ctx, p.requester, id, IssueInput{IssuanceToken: token})
		keep = func() { p.links[id]++ }
	case "schedule":
		err = p.schedule(ctx)
	case "age":
		err = p.DB.Write(ctx, store.Synced, func(tx *store.Tx) error {
			q := sure(p.requests.Get(ctx, tx, id))
			q.LeaseExpiresAt = time.Now().Add(-time.Second)
			return p.requests.Put(tx, id, q)
		})
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if err == nil {
		keep()
	}
	if fault.Is(err, fault.Conflict) || fault.Is(err, fault.PolicyViolation) {
		return nil
	}
	return err
}

// check reads the log from a line on, and returns its last one.
func (p *play) check(ctx context.Context, t *rapid.T, after int64, approvals int, reached map[string]bool) int64 {
	states, approvers, renewals := map[string]string{}, map[string][]string{}, map[string]int{}
	sure(0, p.Log.Export(ctx, asOperator, audit.Filter{After: after}, func(line string) error {
		get := func(path string) string { return gjson.Get(line, path).String() }
		after = gjson.Get(line, "seq").Int()
		id, event, state := get("detail.request"), get("event"), get("detail.status")
		move := states[id] + ">" + state
		switch {
		case id == "":
			return nil
		case get("decision") == audit.Refused:
			if states[id] != state {
				t.Errorf("a refusal moved it %s: %s", move, line)
			}
		case !slices.Contains(legalInLog[event], move):
			t.Errorf("an illegal move, %s: %s", move, line)
		case event == "request.approve":
			if get("actor") == p.requester.ID || slices.Contains(approvers[id], get("actor")) {
				t.Errorf("an approval by the requester, or a second by one person: %s", line)
			}
			if approvers[id] = append(approvers[id], get("actor")); (state == "ISSUED") != (len(approvers[id]) == approvals) {
				t.Errorf("%s after %d of %d approvals", state, len(approvers[id]), approvals)
			}
		case event == "request.renew":
			approvers[id] = nil
		case event == "lease.renew":
			renewals[id]++
		}
		states[id], reached[state], reached["issuances "+get("detail.issuances")] = state, true, true
		return nil
	}))
	open := 0
	for id, state := range states {
		q, issued := sure(p.requests.Get(ctx, p.DB, id)), sure(p.issuancesOf(ctx, p.DB, id))
		if string(q.Status) != state || len(issued) != p.links[id] || len(issued) > 3 || renewals[id] > 2 {
			t.Errorf("logged as %s with %d renewals; %d issuances for %d links: %+v", state, renewals[id], len(issued), p.links[id], q)
		}
		if q.current().Status.Open() {
			open++
		} else if !q.Status.Open() && slices.ContainsFunc(issued, func(i *issuance) bool { return i.Box != nil }) {
			t.Errorf("a share outlived %+v", q)
		}
	}
	if open > 1 || len(states) == 0 {
		t.Errorf("%d of %d requests are open", open, len(states))
	}
	return after
}

func TestNoSequenceOfActionsMakesAnIllegalMove(t *testing.T) {
	_, _ = flag.Set("rapid.seed", "1"), flag.Set("rapid.checks", "40")
	actions := strings.Fields("approve approve approve approve issue issue issue issue claim claim renew renew request request deny release schedule age")
	storetest.Each(t, func(t *testing.T, db *store.DB) {
		ctx, s := t.Context(), serviceOn(t, db)
		var staff []identity.Actor
		for _, name := range []string{"ann", "bob", "cat"} { // admins, so that the requester has every right but this one
			u := sure(s.People.Create(ctx, asOperator, people.Input{Email: name + "@example.com", Role: identity.Admin}))
			staff = append(staff, identity.Actor{ID: u.ID, Role: u.Role, Email: u.Email})
		}
		all := policy.Principal{Type: "ROLE", Value: "ADMIN"}
		folder := sure(s.SaveFolder(ctx, asOperator, "", FolderInput{"Network", []policy.Permission{{Principal: all, Level: "OWNER"}}}))
		sure(s.SavePolicy(ctx, asOperator, systemPolicies.Access, "access", func(r *policy.Rules) error {
			r.Access.AutoApprove, r.Access.Approvals[policy.High] = []string{"LOW"}, 2
			return nil
		}))
		var read int64
		reached := map[string]bool{}
		rapid.Check(t, func(t *rapid.T) {
			s.windows = rate.Windows{}
			approvals := rapid.IntRange(0, 2).Draw(t, "approvals")
			r := sure(s.SaveRecord(ctx, asOperator, "", vaultRecord(folder.ID, policy.Sensitivities[approvals])))
			if rapid.Bool().Draw(t, "owned") {
				sure(s.AddAuthority(ctx, asOperator, r.ID, AuthorityInput{Kind: "OWNER", Principal: all}))
			}
			// Drawing ends first, since rapid may abandon a run at any draw.
			var steps [][]func(*play) error
			for range 16 {
				var together []func(*play) error
				for range rapid.IntRange(1, 4).Draw(t, "at once") {
					action, who := rapid.SampledFrom(actions).Draw(t, "action"), staff[rapid.IntRange(0, 2).Draw(t, "who")]
					together = append(together, func(p *play) error { return p.do(ctx, action, who) })
				}
				steps = append(steps, together)
			}
			p := &play{Service: s, requester: staff[2], recordID: r.ID, tokens: map[string]string{}, links: map[string]int{}}
			sure(0, p.do(ctx, "request", p.requester))
			for _, together := range steps {
				var running sync.WaitGroup
				for _, step := range together {
					running.Go(func() {
						if err := step(p); err != nil {
							t.Error(err)
						}
					})
				}
				running.Wait()
			}
			sure(0, s.schedule(ctx))
			read = p.check(ctx, t, read, approvals, reached)
		})
		for _, want := range []string{"PENDING", "REQUIRES_TRIAGE", "APPROVED", "ISSUED", "RENEWAL_PENDING", "DENIED", "EXPIRED", "RELEASED", "issuances 3"} {
			if !reached[want] {
				t.Errorf("no sequence reached %s", want)
			}
		}
	})
}

func TestTheDatabaseKeepsAuthoritiesAppendOnly(t *testing.T) {
	storetest.Each(t, func(t *testing.T, db *store.DB) {
		ctx, s := t.Context(), serviceOn(t, db)
		r := sure(s.SaveRecord(ctx, asOperator, "", vaultRecord(sure(s.SaveFolder(ctx, asOperator, "", FolderInput{Name: "Network"})).ID, "LOW")))
		a := sure(s.AddAuthority(ctx, asOperator, r.ID, AuthorityInput{Kind: "OWNER", Principal: policy.Principal{Type: "GROUP", Value: "ops"}}))
		engines := `REPLACE INTO authorities SELECT * FROM authorities` // SQLite has no TRUNCATE
		if strings.HasSuffix(t.Name(), "postgres") {
			engines = `TRUNCATE authorities`
		}
		for _, statement := range []string{
			`UPDATE authorities SET record_id = 'other'`, `DELETE FROM authorities`, fmt.Sprintf(`DELETE FROM authorities WHERE id = '%s'`, a.ID), engines,
			`INSERT INTO authorities SELECT * FROM authorities WHERE true ON CONFLICT (id) DO UPDATE SET record_id = 'other'`,
		} {
			if err := db.Write(ctx, store.Synced, func(tx *store.Tx) error { return tx.Exec(statement) }); !strings.Contains(fmt.Sprint(err), "append-only") {
				t.Errorf("%s: %v", statement, err)
			}
		}
		sure(0, s.RevokeAuthority(ctx, asOperator, r.ID, a.ID))
		if all := sure(s.Authorities(ctx, asOperator, r.ID)); len(all) != 1 || all[0].ID != a.ID || all[0].Valid() {
			t.Errorf("the history after revoking: %+v", all)
		}
	})
}

func TestTheListingFollowsOnlyCommittedWrites(t *testing.T) {
	ctx, s := t.Context(), serviceOn(t, storetest.Open(t, ""))
	for _, step := range []struct {
		name          string
		records, want int
		fails         error
	}{{"first", 2, 2, nil}, {"few", 3, 3, nil}, {"undone", 4, 0, errNothingDue}, {"many", 502, 502, nil}} {
		sure(0, ignoreNothingDue(s.DB.Write(ctx, store.Synced, func(tx *store.Tx) error {
			for n := range step.records {
				sure(0, s.records.Put(tx, fmt.Sprint(n), &Record{ID: fmt.Sprint(n), Name: step.name}))
			}
			return step.fails
		})))
		if got := slices.DeleteFunc(sure(s.records.All(ctx)), func(r *Record) bool { return r.Name != step.name }); len(got) != step.want {
			t.Errorf("%s: %d are listed, want %d", step.name, len(got), step.want)
		}
	}
}
