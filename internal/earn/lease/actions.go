package lease

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/rate"
	"github.com/keyvalet/keyvalet/internal/earn/lease/policy"
	"github.com/keyvalet/keyvalet/internal/gate/approval"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/notify"
)

const (
	defaultMinutes = 60
	maxTextBytes   = 2000
	// actionsPerPerson bounds the decisions and notifications that one person can cause in a minute.
	actionsPerPerson = 300
)

// Ask is a request for a record, or for more time.
type Ask struct {
	RecordID        string `json:"recordId,omitempty"`
	Justification   string `json:"justification"`
	DurationMinutes *int   `json:"durationMinutes,omitempty"`
}

func (a Ask) minutes(otherwise int) (int, error) {
	n := *cmp.Or(a.DurationMinutes, &otherwise)
	if n < 1 || n > 1e9 {
		return 0, fault.Invalid("durationMinutes must be 1 or more").Try("for example 60")
	}
	return n, checkText(a.Justification)
}

// Answer is what someone says beside approving, denying or revoking.
type Answer struct {
	Reason string `json:"reason,omitempty"`
	// FirstOnly marks an answer from a card in Teams. The card showed the first request, so it must not answer a renewal.
	FirstOnly bool `json:"-"`
}

func checkText(text string) error {
	if len(text) > maxTextBytes {
		return fault.Invalid("the text is longer than %d bytes", maxTextBytes).Try("say it in a few sentences")
	}
	return nil
}

func (s *Service) pace(actor identity.Actor) error {
	return s.windows.Take(rate.Limit{Key: actor.ID, Of: "the limit for one person", PerMinute: actionsPerPerson})
}

// Request asks for a record. One that policy denies is stored too, with its trace.
func (s *Service) Request(ctx context.Context, actor identity.Actor, in Ask) (View, error) {
	who, err := s.acting(ctx, actor)
	if err != nil {
		return View{}, err
	}
	minutes, err := in.minutes(defaultMinutes)
	if err != nil {
		return View{}, err
	}
	if err := s.pace(actor); err != nil {
		return View{}, err
	}
	switch {
	case actor.IsOperator():
		return View{}, fault.Policy("a request is a person's, and the operator is none").Try("use a personal token: keyvalet user token EMAIL")
	case strings.TrimSpace(in.Justification) == "":
		return View{}, fault.Invalid("the justification is missing").Try("say why you need it")
	}
	c, err := s.castOf(ctx, who, who.ID)
	if err != nil {
		return View{}, err
	}
	q := &request{Request: Request{
		ID: uuid.NewString(), RecordID: in.RecordID, RequesterID: who.ID, RequesterEmail: who.Email,
		Justification: grant.Redact(in.Justification), DurationMinutes: minutes, Approvers: []string{},
	}}
	err = s.Log.Change(ctx, actor, "request.create", func(tx *audit.Tx, e *audit.Entry) error {
		r, err := s.visible(ctx, tx, who, in.RecordID)
		if err != nil {
			return err
		}
		q.RecordName, q.RecordType, q.CreatedAt = r.Name, r.Source.Type, stamp(tx)
		d, err := s.decide(tx, c, q, policy.Request)
		if err != nil {
			return err
		} else if d.Rule == policy.RequestState {
			return d.refusal()
		}
		q.Reason, q.ApprovalsRequired, q.MaxIssuances = d.Reason, d.Inputs.Required(), d.Inputs.Rules.Lease.MaxIssuances
		switch d.Outcome {
		case policy.Refuse:
			err = s.end(tx, q, policy.Deny, d.Reason)
		case policy.AutoApprove:
			err = s.approve(tx, q, d)
		case policy.NeedsTriage:
			err = s.askApprovers(tx, c, q, d, policy.Triage)
		default:
			err = s.askApprovers(tx, c, q, d, policy.Request)
		}
		if err != nil {
			return err
		}
		return s.save(tx, e, q)
	})
	return s.after(ctx, actor, q.ID, err)
}

// after finishes an action whose result is err. If that succeeded, it does at once what Keeper must do for the lease,
// and returns the request as it then stands.
func (s *Service) after(ctx context.Context, actor identity.Actor, id string, err error) (View, error) {
	if err != nil {
		return View{}, err
	}
	s.attend(context.WithoutCancel(ctx), id)
	return s.Get(ctx, actor, id)
}

// askApprovers applies the action that makes a request await approval, and tells those who may answer it.
func (s *Service) askApprovers(tx *audit.Tx, c cast, q *request, d *Decision, action policy.Action) error {
	if err := q.move(action); err != nil {
		return err
	}
	r, err := need(tx.Context(), tx, s.records, "record", q.RecordID)
	if err != nil {
		return err
	}
	m := notify.Message{
		Event: "request.waiting", Title: fmt.Sprintf("%s asks for %s", q.RequesterEmail, q.RecordName), Path: "/requests/" + q.ID, Decide: q.ID,
		Text: fmt.Sprintf("For %d minutes: %s", d.Inputs.Minutes, cmp.Or(q.RenewalJustification, q.Justification)),
	}
	if q.Status == policy.RenewalPending {
		// A card's buttons carry only the request's id, so they could not be told from those on the first request's card.
		m.Decide, m.Title = "", m.Title+" for longer"
	}
	short := d.Inputs.Short()
	for _, who := range append([]someone{operator}, c.everyone...) {
		if d.Inputs.Qualifies(who.Person) || short && who.ID != q.RequesterID && triages(who, r) {
			m.To = append(m.To, who.ID)
		}
	}
	return s.Approvals.Announce(tx, approval.Notice{Message: m})
}

// act runs an action on a request that the actor may see. If do returns a refusal, the transaction still commits,
// so that the refusal is on record with the decision that led to it. If do returns an error, nothing is stored.
func (s *Service) act(ctx context.Context, actor identity.Actor, event, id string, do func(*audit.Tx, cast, *request) (refusal, err error)) error {
	who, err := s.acting(ctx, actor)
	if err != nil {
		return err
	}
	if err := s.pace(actor); err != nil {
		return err
	}
	q, err := s.load(ctx, s.DB, who, id)
	if err != nil {
		return err
	}
	c, err := s.castOf(ctx, who, q.RequesterID)
	if err != nil {
		return err
	}
	var refusal error
	err = s.Log.Change(ctx, actor, event, func(tx *audit.Tx, e *audit.Entry) error {
		q, err := s.load(ctx, tx, who, id)
		if err != nil {
			return err
		}
		if err := s.endIfOver(tx, q); err != nil {
			return err
		}
		refusal, err = do(tx, c, q)
		if err != nil {
			return err
		}
		if refusal != nil {
			e.Decision = audit.Refused
			e.Fail(refusal)
		}
		return s.save(tx, e, q)
	})
	return cmp.Or(err, refusal)
}

// Approve adds the actor's approval. The last approval that the policy needs starts or extends the lease.
func (s *Service) Approve(ctx context.Context, actor identity.Actor, id string, a Answer) (View, error) {
	return s.answer(ctx, actor, id, policy.Approve, a, func(tx *audit.Tx, q *request, d *Decision) error {
		q.Approvers = append(q.Approvers, actor.ID)
		if d.Outcome == policy.Route {
			q.Reason = d.Reason
			return nil
		}
		q.Reason = a.by(actor, "approved")
		return s.approve(tx, q, d)
	})
}

// Deny refuses a request, or a renewal, after which the lease runs to its old end.
func (s *Service) Deny(ctx context.Context, actor identity.Actor, id string, a Answer) (View, error) {
	return s.answer(ctx, actor, id, policy.Deny, a, func(tx *audit.Tx, q *request, _ *Decision) error {
		if q.Status != policy.RenewalPending {
			return s.end(tx, q, policy.Deny, a.by(actor, "denied"))
		}
		q.Reason, q.RenewalMinutes, q.RenewalJustification = a.by(actor, "denied the renewal"), 0, ""
		if err := q.move(policy.Deny); err != nil {
			return err
		}
		return s.tell(tx, q, "renewal.denied", "was not renewed")
	})
}

// by words an answer for the request's Reason.
func (a Answer) by(actor identity.Actor, did string) string {
	return strings.TrimSuffix(cmp.Or(actor.Email, actor.ID)+" "+did+": "+grant.Redact(a.Reason), ": ")
}

func (s *Service) answer(ctx context.Context, actor identity.Actor, id string, action policy.Action, a Answer, then func(*audit.Tx, *request, *Decision) error) (View, error) {
	if err := checkText(a.Reason); err != nil {
		return View{}, err
	}
	return s.after(ctx, actor, id, s.act(ctx, actor, "request."+string(action), id, func(tx *audit.Tx, c cast, q *request) (refusal, err error) {
		if a.FirstOnly && q.Status == policy.RenewalPending {
			return fault.New(fault.Conflict, "this card is of the first request, and now a renewal waits").Try("open the request in keyvalet"), nil
		}
		d, err := s.decide(tx, c, q, action)
		if err != nil {
			return nil, err
		}
		if refusal := d.refusal(); refusal != nil {
			return refusal, nil
		}
		return nil, then(tx, q, d)
	}))
}

var errNotYours = fault.Policy("only the requester may do this").Try("make a request of your own")

// Renew asks for more time, by default as much as at first. It is decided on like the request.
func (s *Service) Renew(ctx context.Context, actor identity.Actor, id string, in Ask) (View, error) {
	return s.after(ctx, actor, id, s.act(ctx, actor, "request.renew", id, func(tx *audit.Tx, c cast, q *request) (refusal, err error) {
		if actor.ID != q.RequesterID {
			return errNotYours, nil
		}
		asked := *q
		if asked.RenewalMinutes, err = in.minutes(q.DurationMinutes); err != nil {
			return nil, err
		}
		asked.Approvers, asked.RenewalJustification = []string{}, grant.Redact(in.Justification)
		d, err := s.decide(tx, c, &asked, policy.Renew)
		if err != nil {
			return nil, err
		}
		if refusal := d.refusal(); refusal != nil {
			return refusal, nil
		}
		*q = asked
		q.Reason, q.ApprovalsRequired, q.RemindAt = d.Reason, d.Inputs.Required(), time.Time{}
		if d.Outcome != policy.AutoApprove {
			return nil, s.askApprovers(tx, c, q, d, policy.Renew)
		}
		if err := q.move(policy.Renew); err != nil {
			return nil, err
		}
		return nil, s.approve(tx, q, d)
	}))
}

// Release ends a request or lease early: the requester's own, or anyone's for an admin or whoever lends its credential.
func (s *Service) Release(ctx context.Context, actor identity.Actor, id string, a Answer) (View, error) {
	if err := checkText(a.Reason); err != nil {
		return View{}, err
	}
	who, err := s.acting(ctx, actor)
	if err != nil {
		return View{}, err
	}
	// Unlike act, this asks the directory nothing about the requester, so an outage there cannot keep a lease alive.
	return s.after(ctx, actor, id, s.Log.Change(ctx, actor, "request.release", func(tx *audit.Tx, e *audit.Entry) error {
		q, err := s.load(ctx, tx, who, id)
		if err != nil {
			return err
		}
		r, err := need(ctx, tx, s.records, "record", q.RecordID)
		did := "released it"
		switch {
		case err != nil:
			return err
		case who.ID != q.RequesterID && !who.admin && !triages(who, r):
			return fault.Policy("only the requester or an admin may end a lease").Try("ask one of them")
		case !q.current().Status.Open():
			return errState(q.current().Status)
		case who.ID != q.RequesterID:
			e.Event, did = "request.revoke", "revoked it"
		}
		if err := s.end(tx, q, policy.Release, a.by(actor, did)); err != nil {
			return err
		}
		return s.save(tx, e, q)
	}))
}
