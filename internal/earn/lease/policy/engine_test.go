package policy

import (
	"slices"
	"strings"
	"testing"
)

var (
	ann = Person{ID: "ann", Email: "Ann@example.com", Role: "REQUESTER", Groups: []string{"ops"}}
	bob = Person{ID: "bob", Role: "APPROVER"}
	cat = Person{ID: "cat", Role: "APPROVER"}
)

type edit = func(*Inputs)

func held(kind string, by Person) Authority {
	return Authority{Kind: kind, Principal: Principal{"USER", by.ID}, Holders: []string{by.ID}}
}

// asking is Ann's request for a record that Bob approves.
func asking(edits ...edit) *Inputs {
	in := &Inputs{Action: Request, Requester: ann, Actor: ann, Sensitivity: "MEDIUM", Level: "VIEWER", Authorities: []Authority{held("APPROVER", bob)}, Minutes: 60, Rules: Defaults()}
	for _, e := range edits {
		e(in)
	}
	return in
}

func by(who Person, a Action, s State) edit {
	return func(in *Inputs) { in.Actor, in.Action, in.State = who, a, s }
}

func under(all ...Authority) edit { return func(in *Inputs) { in.Authorities = all } }
func minutes(n int) edit          { return func(in *Inputs) { in.Minutes = n } }
func leased(total, renewals int) edit {
	return func(in *Inputs) { in.Action, in.State, in.LeasedMinutes, in.Renewals = Renew, Issued, total, renewals }
}

func high(in *Inputs)        { in.Sensitivity = High }
func unseen(in *Inputs)      { in.Level = "" }
func admin(in *Inputs)       { in.ActorTriages = true }
func automatic(in *Inputs)   { in.Rules.Access.AutoApprove = []string{"MEDIUM"} }
func twice(in *Inputs)       { in.Rules.Access.Approvals[in.Sensitivity] = 2 }
func bobApproved(in *Inputs) { in.Approvers = []string{bob.ID} }

func TestRulesAndTheirAggregation(t *testing.T) {
	const self, escalate, see, route = "self-approval-block", "sensitivity-escalation", "visibility", "authority-routing"
	order := []string{self, escalate, see, DurationCaps, RequestState, route}
	both := under(held("APPROVER", bob), held("OWNER", cat))
	for name, c := range map[string]struct {
		in   *Inputs
		want Outcome
		rule string
	}{
		"an owner approves their own":       {asking(under(held("OWNER", ann)), by(ann, Approve, Pending)), Refuse, self},
		"an admin triages their own":        {asking(admin, by(ann, Approve, RequiresTriage)), Refuse, self},
		"an owner approves their renewal":   {asking(under(held("OWNER", ann)), by(ann, Approve, RenewalPending)), Refuse, self},
		"the only owner asks":               {asking(under(held("OWNER", ann))), NeedsTriage, self},
		"one of two owners asks":            {asking(under(held("OWNER", ann), held("OWNER", bob))), Route, route},
		"HIGH with only an approver":        {asking(high), NeedsTriage, escalate},
		"HIGH with a custodian":             {asking(high, under(held("CUSTODIAN", bob))), Route, escalate},
		"an approver approves HIGH":         {asking(high, both, by(bob, Approve, Pending)), Refuse, escalate},
		"an owner approves HIGH":            {asking(high, both, by(cat, Approve, Pending)), AutoApprove, ""},
		"HIGH is never automatic":           {asking(high, both, func(in *Inputs) { in.Rules.Access.AutoApprove = Sensitivities }), Route, escalate},
		"no permission":                     {asking(unseen, automatic), Refuse, see},
		"too low a level":                   {asking(func(in *Inputs) { in.Rules.Visibility.MinLevel = "EDITOR" }), Refuse, see},
		"permission lost before approval":   {asking(unseen, by(bob, Approve, Pending)), Refuse, see},
		"permission lost before issuing":    {asking(unseen, by(ann, Issue, Issued)), Refuse, see},
		"permission lost before denial":     {asking(unseen, by(bob, Deny, Pending)), AutoApprove, ""},
		"at the cap":                        {asking(minutes(480)), Route, route},
		"past the cap":                      {asking(minutes(481)), Refuse, DurationCaps},
		"the last renewal, to the total":    {asking(leased(1380, 1)), Route, route},
		"a renewal past the total":          {asking(leased(1381, 1)), Refuse, DurationCaps},
		"a renewal too many":                {asking(leased(180, 2)), Refuse, DurationCaps},
		"approving what was denied":         {asking(by(bob, Approve, Denied)), Refuse, RequestState},
		"issuing what waits":                {asking(by(ann, Issue, Pending)), Refuse, RequestState},
		"a second lease":                    {asking(func(in *Inputs) { in.OtherLease = true }), Refuse, RequestState},
		"one person approves twice":         {asking(both, twice, bobApproved, by(bob, Approve, Pending)), Refuse, RequestState},
		"no approver":                       {asking(under()), NeedsTriage, route},
		"an authority that nobody holds":    {asking(under(Authority{Kind: "OWNER", Principal: Principal{"GROUP", "none"}})), NeedsTriage, route},
		"one person with two authorities":   {asking(twice, under(held("OWNER", bob), held("APPROVER", bob))), NeedsTriage, route},
		"the first of two":                  {asking(both, twice, by(bob, Approve, Pending)), Route, route},
		"the second of two":                 {asking(both, twice, bobApproved, by(cat, Approve, Pending)), AutoApprove, ""},
		"a stranger approves":               {asking(by(cat, Approve, Pending)), Refuse, route},
		"a stranger denies":                 {asking(by(cat, Deny, Pending)), Refuse, route},
		"an admin passes over the approver": {asking(admin, by(cat, Approve, Pending)), Refuse, route},
		"an admin triages":                  {asking(admin, under(), by(cat, Approve, RequiresTriage)), AutoApprove, ""},
		"all abstain":                       {asking(automatic, under()), AutoApprove, ""},
		"a later denial wins over triage":   {asking(high, minutes(481)), Refuse, DurationCaps},
		"the first denial ends it":          {asking(unseen, minutes(481)), Refuse, see},
		"automatic for another sensitivity": {asking(automatic, func(in *Inputs) { in.Sensitivity = "LOW" }), Route, route},
	} {
		got, ran := Evaluate(c.in), order
		if c.want == Refuse {
			ran = order[:slices.Index(order, c.rule)+1]
		}
		if got.Outcome != c.want || got.Rule != c.rule || !slices.EqualFunc(got.Trace, ran, func(s Step, rule string) bool { return s.Rule == rule && s.Reason != "" }) {
			t.Errorf("%s: want %s by %q, got %+v", name, c.want, c.rule, got)
		}
	}
}

func TestAPersonHasTheirHighestLevel(t *testing.T) {
	for _, p := range []Principal{{"USER", "ann"}, {"GROUP", "ops"}, {"ROLE", "REQUESTER"}, {"EMAIL", strings.ToLower(ann.Email)}} {
		all := []Permission{{p, "VIEWER"}, {p, "MANAGER"}, {p, "EDITOR"}, {Principal{"USER", "cat"}, "OWNER"}}
		if got, other := LevelOf(all, ann), LevelOf(all, bob); got != "MANAGER" || other != "" {
			t.Errorf("%v: Ann is %q, and Bob %q", p, got, other)
		}
	}
}

func TestRulesThatCannotBeAppliedAreRefused(t *testing.T) {
	if err := Defaults().Check(); err != nil {
		t.Fatal(err)
	}
	for i, spoil := range []func(Rules){
		func(r Rules) { r.Visibility.MinLevel = "" },
		func(r Rules) { r.Lease.MaxMinutes = 0 },
		func(r Rules) { r.Lease.MaxTotalMinutes = 479 },
		func(r Rules) { r.Lease.MaxIssuances = 0 },
		func(r Rules) { r.Access.AutoApprove = []string{High} },
		func(r Rules) { r.Access.Approvals[High] = MaxApprovals + 1 },
		func(r Rules) { r.Access.HighAuthority = nil },
	} {
		r := Defaults()
		spoil(r)
		if r.Check() == nil {
			t.Errorf("case %d was accepted", i)
		}
	}
}

func BenchmarkEvaluate(b *testing.B) {
	in := asking(high, twice, under(append(slices.Repeat([]Authority{held("APPROVER", bob)}, 8), held("OWNER", bob), held("CUSTODIAN", cat))...))
	for b.Loop() {
		if Evaluate(in).Outcome != Route {
			b.Fatal("it was not routed")
		}
	}
}
