package lease

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/earn/lease/policy"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// Decision is one evaluation, with all that is needed to make it again.
type Decision struct {
	ID        string        `json:"id,omitempty"`
	RequestID string        `json:"requestId,omitempty"`
	Stage     policy.Action `json:"stage"`
	policy.Result
	PolicyVersion string        `json:"policyVersion"`
	InputsHash    string        `json:"inputsHash"`
	CodeVersion   string        `json:"codeVersion"`
	Inputs        policy.Inputs `json:"inputs"`
	CreatedAt     time.Time     `json:"createdAt"`
}

// cast lists the people who matter to one decision. It is read before the transaction, because that may ask the directory.
type cast struct {
	actor, requester someone
	everyone         []someone
}

func (s *Service) castOf(ctx context.Context, actor someone, requesterID string) (c cast, err error) {
	c.actor, c.requester = actor, actor
	if requesterID != actor.ID {
		if c.requester, err = s.person(ctx, requesterID); err != nil {
			return c, err
		}
	}
	c.everyone, err = s.everyone(ctx)
	return c, err
}

// triages reports whether someone stands in for a record's missing approvers: an admin, or a credential's own owner.
func triages(who someone, r *Record) bool {
	return who.active && (who.ID == r.Source.Owner || who.admin && r.Source.Owner == "")
}

// evaluate gathers the inputs for an action on a request, as things are now, and decides.
func (s *Service) evaluate(ctx context.Context, db store.Querier, c cast, q *request, action policy.Action) (*Decision, error) {
	r, err := need(ctx, db, s.records, "record", q.RecordID)
	if err != nil {
		return nil, err
	}
	folder, err := s.folders.Get(ctx, db, r.FolderID)
	history, historyErr := s.history(ctx, db, r.ID)
	rules, version, policyErr := s.rulesFor(ctx, r)
	if err := cmp.Or(err, historyErr, policyErr); err != nil {
		return nil, err
	}
	in := policy.Inputs{
		Action: action, State: q.Status, Requester: c.requester.Person, Actor: c.actor.Person, ActorTriages: triages(c.actor, r),
		Sensitivity: r.Sensitivity, Level: folder.levelOf(c.requester),
		Minutes: cmp.Or(q.RenewalMinutes, q.DurationMinutes), LeasedMinutes: q.LeasedMinutes, Renewals: q.Renewals, Rules: rules,
	}
	lender, lent := lenderOf(r)
	if lent {
		in.Unconfirmed = !rules.Visibility.Admits(lender.levelOf(folder, c.requester))
	}
	for _, a := range history {
		if a.Valid() {
			authority := policy.Authority{Kind: a.Kind, Principal: a.Principal}
			if lent {
				authority.Excluded = lender.excluded(a, c)
			}
			authority.Holders = holders(authority, c.everyone)
			in.Authorities = append(in.Authorities, authority)
		}
	}
	// An earlier approval counts only while the person who gave it still has the authority.
	for _, who := range append([]someone{operator}, c.everyone...) {
		if slices.Contains(q.Approvers, who.ID) && (in.Qualifies(who.Person) || triages(who, r)) {
			in.Approvers = append(in.Approvers, who.ID)
		}
	}
	if action == policy.Request && !c.requester.manyLeases {
		open, err := s.requests.Where(ctx, db, `WHERE requester = $1 AND due_at IS NOT NULL`, q.RequesterID)
		if err != nil {
			return nil, err
		}
		in.OtherLease = slices.ContainsFunc(open, func(other *request) bool {
			return other.RecordID == r.ID && other.ID != q.ID && other.current().Status.Open()
		})
	}
	return s.decision(in, version), nil
}

// holders returns the ids of the people who have an authority, but no more of them than any policy could require.
func holders(a policy.Authority, everyone []someone) (ids []string) {
	for _, who := range everyone {
		if len(ids) <= policy.MaxApprovals && a.Names(who.Person) {
			ids = append(ids, who.ID)
		}
	}
	return ids
}

func (s *Service) decision(in policy.Inputs, policyVersion string) *Decision {
	canonical, _ := json.Marshal(in) // Plain data cannot fail to encode, and map keys come out sorted.
	sum := sha256.Sum256(canonical)
	return &Decision{
		Stage: in.Action, Result: policy.Evaluate(&in), Inputs: in, CreatedAt: time.Now().UTC(),
		PolicyVersion: policyVersion, InputsHash: hex.EncodeToString(sum[:]), CodeVersion: s.Version,
	}
}

// decide evaluates an action and stores the decision.
func (s *Service) decide(tx *audit.Tx, c cast, q *request, action policy.Action) (*Decision, error) {
	d, err := s.evaluate(tx.Context(), tx, c, q, action)
	if err != nil {
		return nil, err
	}
	d.ID, d.RequestID = uuid.NewString(), q.ID
	return d, s.decisions.Append(tx.Tx, d.ID, d)
}

// refusal returns nil unless the decision is a denial.
func (d *Decision) refusal() error {
	switch {
	case d.Outcome != policy.Refuse:
		return nil
	case d.Rule == policy.RequestState || d.Rule == policy.DurationCaps:
		return fault.New(fault.Conflict, "%s", d.Reason).Try("see where your requests stand with: keyvalet access list")
	}
	return fault.Policy("%s", d.Reason).Try("see why with: keyvalet access trace %s", d.RequestID)
}

// Trace returns a request's decisions, oldest first.
func (s *Service) Trace(ctx context.Context, actor identity.Actor, id string) ([]*Decision, error) {
	if _, err := s.Get(ctx, actor, id); err != nil {
		return nil, err
	}
	all, err := s.decisions.Where(ctx, s.DB, `WHERE request_id = $1`, id)
	all = slices.DeleteFunc(all, func(d *Decision) bool { return d.RequestID != id })
	slices.SortFunc(all, func(a, b *Decision) int { return a.CreatedAt.Compare(b.CreatedAt) })
	return all, err
}

// Replay compares a request's decisions with what would be decided now.
type Replay struct {
	// Matches is set if this release decides each one alike from its stored inputs, and MatchesToday if it also does under today's policies.
	Matches      bool       `json:"matches"`
	MatchesToday bool       `json:"matchesToday"`
	Differences  []string   `json:"differences"`
	Decisions    []Replayed `json:"decisions"`
}

// Replayed is one decision as it was stored, as this release makes it from the stored inputs, and as today's policies make it.
type Replayed struct {
	Original *Decision `json:"original"`
	Replayed *Decision `json:"replayed"`
	Today    *Decision `json:"today"`
}

// Replay evaluates a request's decisions again. It changes nothing.
func (s *Service) Replay(ctx context.Context, actor identity.Actor, id string) (Replay, error) {
	out := Replay{Matches: true, MatchesToday: true, Differences: []string{}}
	stored, err := s.Trace(ctx, actor, id)
	if err != nil {
		return out, err
	}
	err = s.Log.Change(ctx, actor, "request.replay", func(tx *audit.Tx, e *audit.Entry) error {
		q, err := need(ctx, tx, s.requests, "request", id)
		if err != nil {
			return err
		}
		r, err := need(ctx, tx, s.records, "record", q.RecordID)
		if err != nil {
			return err
		}
		rules, version, err := s.rulesFor(ctx, r)
		for _, d := range stored {
			today := d.Inputs
			today.Rules = rules
			if err == nil {
				again := Replayed{d, s.decision(d.Inputs, d.PolicyVersion), s.decision(today, version)}
				same, sameToday := out.compare(d, again.Replayed, "from its stored inputs"), out.compare(d, again.Today, "under today's policies")
				out.Matches = out.Matches && same && d.InputsHash == again.Replayed.InputsHash
				out.MatchesToday, out.Decisions = out.MatchesToday && sameToday, append(out.Decisions, again)
			}
		}
		e.Detail = map[string]any{"request": id, "matches": out.Matches, "matchesToday": out.MatchesToday}
		return err
	})
	return out, err
}

func (r *Replay) compare(was, now *Decision, how string) bool {
	same := was.Outcome == now.Outcome && slices.EqualFunc(was.Trace, now.Trace, func(a, b policy.Step) bool { return a.Rule == b.Rule && a.Outcome == b.Outcome })
	if !same {
		r.Differences = append(r.Differences, fmt.Sprintf("The %s step was %s, and %s is %s. %s", was.Stage, was.Outcome, how, now.Outcome, now.Reason))
	}
	return same
}

// ProbeInput asks what would happen if a person, named by id or email address, made a request.
type ProbeInput struct {
	User            string `json:"user"`
	RecordID        string `json:"recordId"`
	DurationMinutes int    `json:"durationMinutes,omitempty"`
}

// Probe tells an admin how a request would be decided. It makes no request, but the audit log records the question.
func (s *Service) Probe(ctx context.Context, actor identity.Actor, in ProbeInput) (d *Decision, _ error) {
	if err := actor.RequireAdmin(); err != nil {
		return nil, err
	}
	u, err := s.People.Get(ctx, actor, in.User)
	if err != nil {
		return nil, err
	}
	c, err := s.castOf(ctx, someone{}, u.ID)
	if err != nil {
		return nil, err
	}
	c.actor = c.requester
	err = s.Log.Change(ctx, actor, "access.probe", func(tx *audit.Tx, e *audit.Entry) (err error) {
		q := &request{Request: Request{RecordID: in.RecordID, RequesterID: u.ID, DurationMinutes: cmp.Or(max(in.DurationMinutes, 0), defaultMinutes)}}
		if d, err = s.evaluate(ctx, tx, c, q, policy.Request); err == nil {
			e.Detail = map[string]any{"userId": u.ID, "recordId": in.RecordID, "outcome": d.Outcome, "policyVersion": d.PolicyVersion, "inputsHash": d.InputsHash}
		}
		return err
	})
	return d, err
}
