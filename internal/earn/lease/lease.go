package lease

import (
	"maps"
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

// save stores a request, and describes it in the audit entry.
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

// note adds a second audit entry for something that follows from an action, such as the start of a lease.
func note(tx *audit.Tx, event string, q *request) error {
	return tx.Append(audit.Entry{Event: event, Actor: identity.System.ID, GrantID: q.GrantID, Detail: q.forAudit()})
}

// tell notifies the requester of what became of their request.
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
		return s.extend(tx, q)
	}
	if err := note(tx, "lease.start", q); err != nil {
		return err
	}
	if err := s.tell(tx, q, "request.approved", "was approved"); err != nil {
		return err
	}
	return s.fulfil(tx, q)
}

// extend makes a renewed lease's grant last as long as the lease.
func (s *Service) extend(tx *audit.Tx, q *request) error {
	if err := s.editGrant(tx, q, func(g *grant.Grant) { g.ExpiresAt = q.LeaseExpiresAt }); err != nil {
		return err
	}
	if err := note(tx, "lease.renew", q); err != nil {
		return err
	}
	return s.tell(tx, q, "lease.renewed", "was renewed")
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
		if err := s.Grants.CanLend(tx, g); err != nil {
			if fault.From(err).Cause != nil { // Storage failed, which says nothing about the credential.
				return err
			}
			return s.end(tx, q, policy.Fail, "its credential cannot be used: "+err.Error())
		}
		if err := s.Grants.Save(tx, g); err != nil {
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
	if err != nil {
		return err
	}
	if err := s.revokeAll(tx, q); err != nil {
		return err
	}
	return note(tx, "lease.end", q)
}

// endWhere releases the open requests for which fits returns true.
func (s *Service) endWhere(tx *audit.Tx, reason string, fits func(*request) bool) error {
	open, err := s.requests.Where(tx.Context(), tx, `WHERE due_at IS NOT NULL`)
	if err != nil {
		return err
	}
	for _, q := range open {
		if !fits(q) {
			continue
		}
		if err := s.release(tx, q, reason); err != nil {
			return err
		}
	}
	return nil
}

// release ends a request early and stores it, as part of some other change that has its own audit entry.
func (s *Service) release(tx *audit.Tx, q *request, reason string) error {
	if err := s.end(tx, q, policy.Release, reason); err != nil {
		return err
	}
	return s.requests.Put(tx.Tx, q.ID, q)
}

// EndRequestsOf ends the requests and leases of a person who is being shut out.
func (s *Service) EndRequestsOf(tx *audit.Tx, userID string) error {
	return s.endWhere(tx, "the requester was disabled, or their account recovered", func(q *request) bool { return q.RequesterID == userID })
}
