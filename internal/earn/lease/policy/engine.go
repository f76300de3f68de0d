// Package policy decides on requests for access. It reads no clock and no storage: the same inputs give the same decision.
package policy

import (
	"fmt"
	"slices"
)

// Outcome is a rule's or the engine's answer.
type Outcome string

// The outcomes, from the weakest to the strongest. A single rule may abstain, but the engine never does.
const (
	Abstain     Outcome = "ABSTAIN"
	AutoApprove Outcome = "AUTO_APPROVE"
	Route       Outcome = "ROUTE_TO_AUTHORITY"
	NeedsTriage Outcome = "REQUIRES_HUMAN_TRIAGE"
	Refuse      Outcome = "DENY"
)

var strength = []Outcome{Abstain, AutoApprove, Route, NeedsTriage, Refuse}

// Authority gives some people a say over the record. The engine sees only the authorities that are valid now.
type Authority struct {
	Kind      string    `json:"kind"`
	Principal Principal `json:"principal"`
	// Holders are the ids of the people whom it names, or enough of them for any policy.
	Holders []string `json:"holders"`
	// Excluded are the ids of the people whom the principal names but the owner of a lent credential has not confirmed.
	Excluded []string `json:"excluded,omitempty"`
}

// Names reports whether a person has the authority.
func (a Authority) Names(who Person) bool {
	return a.Principal.Names(who) && !slices.Contains(a.Excluded, who.ID)
}

// Inputs is all that a decision rests on.
type Inputs struct {
	Action    Action `json:"action"`
	State     State  `json:"state"`
	Requester Person `json:"requester"`
	Actor     Person `json:"actor"`
	// ActorTriages is set if the actor stands in where a record has too few approvers.
	ActorTriages bool `json:"actorTriages"`

	Sensitivity string `json:"sensitivity"`
	// Level is the requester's level in the record's folder.
	Level string `json:"level"`
	// Unconfirmed is set if the requester sees a lent credential only through a change that its owner has not confirmed.
	// A person must then approve, whatever the policy says.
	Unconfirmed bool        `json:"unconfirmed,omitempty"`
	Authorities []Authority `json:"authorities"`
	// Approvers are the ids of the people who have approved already.
	Approvers []string `json:"approvers"`

	// Minutes is what is asked for, and LeasedMinutes what was given before.
	Minutes       int `json:"minutes"`
	LeasedMinutes int `json:"leasedMinutes"`
	Renewals      int `json:"renewals"`
	// OtherLease is set if the requester has an open request for the record, and may have only one.
	OtherLease bool  `json:"otherLease"`
	Rules      Rules `json:"rules"`
}

// Step is one rule's answer.
type Step struct {
	Rule    string  `json:"rule"`
	Outcome Outcome `json:"outcome"`
	Reason  string  `json:"reason"`
}

// Result is a decision. Its Step is the answer of the rule that decided the outcome.
type Result struct {
	Step
	Trace []Step `json:"trace"`
}

// The names of the rules that refuse a request for its length or its state, and not because of who acts.
const (
	DurationCaps = "duration-caps"
	RequestState = "request-state"
)

var rules = []struct {
	name  string
	apply func(*Inputs) (Outcome, string)
}{
	{"self-approval-block", selfApproval}, {"sensitivity-escalation", escalation}, {"visibility", visibility},
	{DurationCaps, durationCaps}, {RequestState, requestState}, {"authority-routing", routing},
}

// Evaluate applies the rules in order. A denial ends it; triage wins over routing; if all abstain, the action goes ahead.
func Evaluate(in *Inputs) Result {
	r := Result{Step: Step{Outcome: AutoApprove, Reason: "No rule stands in the way."}, Trace: make([]Step, 0, len(rules))}
	for _, rule := range rules {
		step := Step{Rule: rule.name}
		step.Outcome, step.Reason = rule.apply(in)
		r.Trace = append(r.Trace, step)
		if slices.Index(strength, step.Outcome) > slices.Index(strength, r.Outcome) {
			r.Step = step
		}
		if step.Outcome == Refuse {
			break
		}
	}
	return r
}

func (in *Inputs) asks() bool    { return in.Action == Request || in.Action == Renew }
func (in *Inputs) decides() bool { return in.Action == Approve || in.Action == Deny }

func (in *Inputs) automatic() bool {
	return !in.Unconfirmed && slices.Contains(in.Rules.Access.AutoApprove, in.Sensitivity)
}

// Required is how many people must approve.
func (in *Inputs) Required() int { return max(in.Rules.Access.Approvals[in.Sensitivity], 1) }

// counts reports whether an authority is high enough for the record's sensitivity.
func (in *Inputs) counts(a Authority) bool {
	return in.Sensitivity != High || slices.Contains(in.Rules.Access.HighAuthority, a.Kind)
}

// Qualifies reports whether a person has an authority that may approve the request.
func (in *Inputs) Qualifies(who Person) bool {
	return who.ID != in.Requester.ID && slices.ContainsFunc(in.Authorities, func(a Authority) bool { return in.counts(a) && a.Names(who) })
}

// Short reports whether too few people qualify.
func (in *Inputs) Short() bool {
	people := make([]string, 0, MaxApprovals)
	for _, a := range in.Authorities {
		for _, id := range a.Holders {
			if in.counts(a) && id != in.Requester.ID && !slices.Contains(people, id) {
				if people = append(people, id); len(people) >= in.Required() {
					return false
				}
			}
		}
	}
	return true
}

// MayApprove reports whether the actor's approval would count.
func (in *Inputs) MayApprove() bool {
	return in.Qualifies(in.Actor) || in.Actor.ID != in.Requester.ID && in.ActorTriages && (in.State == RequiresTriage || in.Short())
}

func selfApproval(in *Inputs) (Outcome, string) {
	holds := slices.ContainsFunc(in.Authorities, func(a Authority) bool { return a.Names(in.Requester) })
	switch {
	case in.decides() && in.Actor.ID == in.Requester.ID:
		return Refuse, "Nobody decides on their own request."
	case in.asks() && holds && !in.automatic() && in.Short():
		return NeedsTriage, "The requester has authority over the record but cannot approve their own request, and too few others can."
	}
	return Abstain, "Nobody is approving their own request."
}

func escalation(in *Inputs) (Outcome, string) {
	switch {
	case in.Sensitivity != High:
		return Abstain, "The record is not of HIGH sensitivity."
	case in.asks() && in.Short():
		return NeedsTriage, "A HIGH record needs a higher authority, and too few people hold one."
	case in.asks():
		return Route, "A HIGH record goes to a higher authority."
	case in.Action == Approve && !in.MayApprove():
		return Refuse, "A HIGH record needs a higher authority than this person holds."
	}
	return Abstain, "No higher authority is needed than this person holds."
}

func visibility(in *Inputs) (Outcome, string) {
	switch {
	case in.Rules.Visibility.Admits(in.Level):
		return Abstain, "The requester may see the record's folder."
	case in.Action == Deny:
		return Abstain, "The requester may no longer see the record's folder."
	}
	return Refuse, "The requester lacks the permission on the record's folder."
}

func durationCaps(in *Inputs) (Outcome, string) {
	switch l := in.Rules.Lease; {
	case !in.asks() && in.Action != Approve:
		return Abstain, "No time is being given."
	case in.Minutes > l.MaxMinutes:
		return Refuse, fmt.Sprintf("%d minutes is more than the %d that the policy gives at a time.", in.Minutes, l.MaxMinutes)
	case in.LeasedMinutes > 0 && in.Renewals >= l.MaxRenewals:
		return Refuse, fmt.Sprintf("The lease has had the %d renewals that the policy allows.", l.MaxRenewals)
	case in.LeasedMinutes+in.Minutes > l.MaxTotalMinutes:
		return Refuse, fmt.Sprintf("The lease would pass the %d minutes that the policy allows in all.", l.MaxTotalMinutes)
	}
	return Abstain, "The time is within the policy's caps."
}

func requestState(in *Inputs) (Outcome, string) {
	switch _, legal := in.State.After(in.Action); {
	case !legal:
		return Refuse, fmt.Sprintf("A request that is %s does not take the action %q.", in.State, in.Action)
	case in.OtherLease:
		return Refuse, "The requester already has an open request or lease for this record."
	case in.Action == Approve && slices.Contains(in.Approvers, in.Actor.ID):
		return Refuse, "This person has approved already."
	}
	return Abstain, "The request's state allows it."
}

func routing(in *Inputs) (Outcome, string) {
	switch missing := in.Required() - len(in.Approvers) - 1; {
	case in.asks() && in.automatic():
		return Abstain, "The policy approves records of this sensitivity automatically."
	case in.asks() && in.Short():
		return NeedsTriage, "The record has too few approvers, so it goes to triage."
	case in.asks():
		return Route, fmt.Sprintf("It needs approval by %d of the record's authorities.", in.Required())
	case !in.decides():
		return Abstain, "No approval is needed."
	case !in.MayApprove() && (in.Action == Approve || !in.ActorTriages):
		return Refuse, "This person holds no authority that may decide on the record."
	case in.Action == Approve && missing > 0:
		return Route, fmt.Sprintf("It needs approval by %d more.", missing)
	}
	return Abstain, "This person may decide, and nobody else must."
}
