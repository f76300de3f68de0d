package lease

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/earn/lease/policy"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/notify"
)

func errState(state policy.State) error {
	return fault.New(fault.Conflict, "the request is %s", state).Try("see where your requests stand with: keyvalet access list")
}

// move is the only way in which a request's state changes.
func (q *request) move(action policy.Action) error {
	next, legal := q.Status.After(action)
	if !legal {
		return errState(q.Status)
	}
	q.Status = next
	return nil
}

func (s *Service) save(tx *audit.Tx, e *audit.Entry, q *request) error {
	e.GrantID, e.Detail = q.GrantID, q.forAudit()
	return s.requests.Put(tx.Tx, q.ID, q)
}

func (q *request) forAudit() map[string]any {
	detail := map[string]any{"request": q.ID, "recordId": q.RecordID, "requester": q.RequesterID, "status": q.Status, "issuances": q.IssuanceCount}
	if !q.LeaseExpiresAt.IsZero() {
		detail["leaseExpiresAt"] = q.LeaseExpiresAt
	}
	return detail
}

// note records something that follows from an action.
func note(tx *audit.Tx, event string, q *request) error {
	return tx.Append(audit.Entry{Event: event, Actor: identity.System.ID, GrantID: q.GrantID, Detail: q.forAudit()})
}

// tell lets the requester know.
func (s *Service) tell(tx *audit.Tx, q *request, event, what string) error {
	return s.Notify.Send(tx.Tx, notify.Message{To: []string{q.RequesterID}, Event: event, Title: "Your access to " + q.RecordName + " " + what, Text: q.Reason, Path: "/requests/" + q.ID})
}

// approve starts a lease, or extends it.
func (s *Service) approve(tx *audit.Tx, q *request, d *Decision) error {
	renewal, rules := q.Status == policy.RenewalPending, d.Inputs.Rules.Lease
	if err := q.move(policy.Approve); err != nil {
		return err
	}
	if !renewal {
		q.LeaseStartedAt = stamp(tx)
	}
	q.LeasedMinutes, q.RenewalMinutes, q.RenewalJustification = q.LeasedMinutes+d.Inputs.Minutes, 0, ""
	q.LeaseExpiresAt = q.LeaseStartedAt.Add(time.Duration(q.LeasedMinutes) * time.Minute)
	if renewal {
		q.Renewals++
	}
	if at := q.LeaseExpiresAt.Add(-time.Duration(rules.RemindMinutes) * time.Minute); rules.RemindMinutes > 0 && at.After(tx.Now) && q.Renewals < rules.MaxRenewals {
		q.RemindAt = at
	}
	if renewal {
		return cmp.Or(s.editGrant(tx, q, func(g *grant.Grant) { g.ExpiresAt = q.LeaseExpiresAt }), note(tx, "lease.renew", q), s.tell(tx, q, "lease.renewed", "was renewed"))
	}
	if err := cmp.Or(note(tx, "lease.start", q), s.tell(tx, q, "request.approved", "was approved")); err != nil {
		return err
	}
	return s.fulfil(tx, q)
}

// fulfil makes a new lease ready to be issued. Keeper is asked afterwards, outside the transaction.
func (s *Service) fulfil(tx *audit.Tx, q *request) error {
	r, err := need(tx.Context(), tx, s.records, "record", q.RecordID)
	if err != nil {
		return err
	}
	switch source := r.Source; source.Type {
	case FromKeeper:
		q.RetryAt = tx.Now
		return nil
	case FromCredential:
		g := &grant.Grant{
			ID: uuid.NewString(), Kind: grant.KindLease, Owner: source.Owner, Status: grant.Approved, Permits: source.Permits, Limits: source.Limits,
			Context: map[string]string{"lease": q.ID, "holder": q.RequesterEmail}, CreatedAt: stamp(tx), ExpiresAt: q.LeaseExpiresAt,
		}
		maps.Copy(g.Context, source.Context)
		if err := s.Grants.CanLend(tx, g); err != nil && fault.From(err).Cause == nil {
			return s.end(tx, q, policy.Fail, "its credential cannot be used: "+err.Error())
		} else if err = cmp.Or(err, s.Grants.Save(tx, g)); err != nil {
			return err
		}
		q.GrantID = g.ID
	}
	return q.move(policy.Fulfil)
}

func (s *Service) editGrant(tx *audit.Tx, q *request, edit func(*grant.Grant)) error {
	if q.GrantID == "" {
		return nil
	}
	return s.Grants.Amend(tx, q.GrantID, edit)
}

// end takes a request to a final state, and revokes all that its lease gave out. Its caller saves it.
func (s *Service) end(tx *audit.Tx, q *request, action policy.Action, reason string) error {
	leased := q.Status.Leased()
	if err := q.move(action); err != nil {
		return err
	}
	if action != policy.Expire { // an expiry is in force whether it is stored or not
		tx.Stops()
	}
	q.Reason, q.EndedAt, q.TokenHash = reason, stamp(tx), nil
	state := strings.ToLower(string(q.Status))
	if err := s.tell(tx, q, "request."+state, "has ended: "+state); err != nil || !leased {
		return err
	}
	err := s.editGrant(tx, q, func(g *grant.Grant) {
		if action != policy.Expire {
			g.Status, g.RevokedAt = grant.Revoked, stamp(tx)
		}
	})
	return cmp.Or(err, s.revokeAll(tx, q), note(tx, "lease.end", q))
}

// endWhere releases the open requests that fit.
func (s *Service) endWhere(tx *audit.Tx, reason string, fits func(*request) bool) error {
	open, err := s.requests.Where(tx.Context(), tx, `WHERE due_at IS NOT NULL`)
	for _, q := range slices.DeleteFunc(open, func(q *request) bool { return !fits(q) }) {
		if err == nil {
			err = cmp.Or(s.end(tx, q, policy.Release, reason), s.requests.Put(tx.Tx, q.ID, q))
		}
	}
	return err
}

// EndRequestsOf ends the requests and leases of a person who is being shut out.
func (s *Service) EndRequestsOf(tx *audit.Tx, userID string) error {
	return s.endWhere(tx, "the requester was disabled, or their account recovered", func(q *request) bool { return q.RequesterID == userID })
}
