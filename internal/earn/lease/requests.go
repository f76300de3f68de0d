package lease

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/earn/lease/policy"
	"github.com/keyvalet/keyvalet/internal/gate/approval"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

const (
	// requestLifetime is how long a request waits for an answer.
	requestLifetime = 7 * 24 * time.Hour
	maxListed       = 500
)

// Request is a request and, once it is approved, its lease.
type Request struct {
	ID              string       `json:"id"`
	Status          policy.State `json:"status"`
	RecordID        string       `json:"recordId"`
	RecordName      string       `json:"recordName"`
	RecordType      string       `json:"recordType"`
	RequesterID     string       `json:"requesterId"`
	RequesterEmail  string       `json:"requesterEmail"`
	Justification   string       `json:"justification"`
	DurationMinutes int          `json:"durationMinutes"`
	// Reason explains the request's present status.
	Reason string `json:"reason,omitempty"`
	// Approvers are the ids of those who have approved the request, or its latest renewal.
	Approvers         []string `json:"approvers"`
	ApprovalsRequired int      `json:"approvalsRequired"`

	LeaseStartedAt time.Time `json:"leaseStartedAt,omitzero"`
	LeaseExpiresAt time.Time `json:"leaseExpiresAt,omitzero"`
	LeasedMinutes  int       `json:"leasedMinutes"`
	Renewals       int       `json:"renewals"`
	// RenewalMinutes and RenewalJustification describe a renewal that awaits approval.
	RenewalMinutes       int    `json:"renewalMinutes,omitempty"`
	RenewalJustification string `json:"renewalJustification,omitempty"`

	Claimed       bool   `json:"claimed"`
	IssuanceCount int    `json:"issuanceCount"`
	MaxIssuances  int    `json:"maxIssuances"`
	GrantID       string `json:"grantId,omitempty"`

	CreatedAt time.Time `json:"createdAt"`
	EndedAt   time.Time `json:"endedAt,omitzero"`
}

// request is a Request as it is stored, with what the API never shows.
type request struct {
	Request
	TokenHash []byte `json:"tokenHash,omitempty"`
	// Attempts counts how often Keeper failed to make a share for the new lease.
	Attempts int       `json:"attempts,omitempty"`
	RetryAt  time.Time `json:"retryAt,omitzero"`
	RemindAt time.Time `json:"remindAt,omitzero"`
}

// ends returns when the lease ends or, before approval, when the request stops waiting.
func (q *request) ends() time.Time {
	if q.Status.Leased() {
		return q.LeaseExpiresAt
	}
	return q.CreatedAt.Add(requestLifetime)
}

func (q *request) standing() approval.Standing {
	return approval.Standing{Status: q.Status.Status(), Deadline: q.ends()}
}

func (q *request) overdue() bool { return q.standing().Overdue(time.Now()) }

// due returns when a job must next look at the request, or the zero time if it has ended.
func (q *request) due() time.Time {
	if !q.Status.Open() {
		return time.Time{}
	}
	return slices.MinFunc(slices.DeleteFunc([]time.Time{q.ends(), q.RetryAt, q.RemindAt}, time.Time.IsZero), time.Time.Compare)
}

// current returns the request as it stands now, which is expired even if the sweep has not yet stored that.
func (q *request) current() Request {
	now := q.Request
	if q.overdue() {
		now.Status, now.EndedAt = policy.Expired, q.ends()
	}
	return now
}

// View is a request as someone sees it.
type View struct {
	Request
	// MayDecide is set if the viewer is one of those whose answer the request awaits.
	MayDecide bool       `json:"mayDecide"`
	Issuances []Issuance `json:"issuances,omitempty"`
}

// sees reports whether a request is someone's own, or theirs to decide on or to look after.
func (s *Service) sees(ctx context.Context, db store.Querier, who someone, q *request) (bool, error) {
	if who.ID == q.RequesterID || who.admin || slices.Contains(q.Approvers, who.ID) {
		return true, nil
	}
	history, err := s.history(ctx, db, q.RecordID)
	if err != nil || slices.ContainsFunc(history, func(a Authority) bool { return a.Valid() && a.Principal.Names(who.Person) }) {
		return err == nil, err
	}
	r, err := need(ctx, db, s.records, "record", q.RecordID)
	return err == nil && triages(who, r), err
}

func (s *Service) load(ctx context.Context, db store.Querier, who someone, id string) (*request, error) {
	q, err := need(ctx, db, s.requests, "request", id)
	if err != nil {
		return nil, err
	}
	if sees, err := s.sees(ctx, db, who, q); !sees {
		return nil, cmp.Or(err, missing("request"))
	}
	return q, nil
}

func (s *Service) view(ctx context.Context, c cast, q *request) (View, error) {
	v := View{Request: q.current()}
	if !v.Status.Waiting() || c.actor.ID == q.RequesterID || slices.Contains(q.Approvers, c.actor.ID) {
		return v, nil
	}
	c.requester = someone{Person: policy.Person{ID: q.RequesterID}}
	d, err := s.evaluate(ctx, s.DB, c, q, policy.Approve)
	v.MayDecide = err == nil && d.Inputs.MayApprove()
	return v, err
}

// Get returns one request, with its issuances.
func (s *Service) Get(ctx context.Context, actor identity.Actor, id string) (View, error) {
	who, err := s.acting(ctx, actor)
	if err != nil {
		return View{}, err
	}
	q, err := s.load(ctx, s.DB, who, id)
	if err != nil {
		return View{}, err
	}
	c, err := s.castOf(ctx, who, who.ID)
	if err != nil {
		return View{}, err
	}
	v, err := s.view(ctx, c, q)
	issued, issuedErr := s.issuancesOf(ctx, s.DB, id)
	for _, i := range issued {
		v.Issuances = append(v.Issuances, i.Issuance)
	}
	return v, cmp.Or(err, issuedErr)
}

// Listings names what List takes: the actor's own, those that wait for them, all that are open, and all.
var Listings = []string{"mine", "waiting", "open", "all"}

// List returns the newest requests of a listing that the actor may see.
func (s *Service) List(ctx context.Context, actor identity.Actor, listing string) ([]View, error) {
	who, err := s.acting(ctx, actor)
	if err != nil {
		return nil, err
	}
	where, args := `WHERE due_at IS NOT NULL ORDER BY created_at DESC`, []any{}
	switch listing {
	case "mine":
		where, args = `WHERE requester = $1 ORDER BY created_at DESC LIMIT $2`, []any{who.ID, maxListed}
	case "all":
		where, args = `ORDER BY created_at DESC LIMIT $1`, []any{10 * maxListed}
	case "waiting", "open":
	default:
		return nil, fault.Invalid("the listing is not known").Try("use %s", strings.Join(Listings, ", "))
	}
	found, err := s.requests.Where(ctx, s.DB, where, args...)
	views := []View{}
	if err != nil || len(found) == 0 {
		return views, err
	}
	c, err := s.castOf(ctx, who, who.ID)
	for _, q := range found {
		if err != nil || len(views) == maxListed {
			break
		}
		sees := listing != "waiting" || q.Status.Waiting()
		if sees {
			sees, err = s.sees(ctx, s.DB, who, q)
		}
		if sees {
			var v View
			v, err = s.view(ctx, c, q)
			if listing != "waiting" || v.MayDecide {
				views = append(views, v)
			}
		}
	}
	return views, err
}
