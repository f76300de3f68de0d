package grant

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"time"

	"github.com/google/uuid"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// This file, OnPending and saveNew go once the HTTP pipeline calls approval.Desk.Await in place of Hold.

const (
	maxWaiting     = 16
	answerInterval = 50 * time.Millisecond
)

var errNoAsk = fault.New(fault.NotFound, "there is no such access request").Try("its owner sees them with: keyvalet grant list --all")

// Hold asks the owner about one call and waits for the answer. It returns nil only for a yes, to this call once or to its like for a time.
func (s *Service) Hold(ctx context.Context, pass Pass, permit Permit, call *HeldCall, timeout time.Duration) (once bool, _ error) {
	g := newAsk(pass.Grant, Ask{Call: call}, timeout)
	g.Permits = []Permit{permit}
	if err := s.addAsk(ctx, g); err != nil {
		return false, err
	}
	tick := time.NewTicker(answerInterval)
	defer tick.Stop()
	for {
		now, err := s.cached(ctx, g.ID)
		if err != nil {
			return false, err
		}
		current, err := s.Check(ctx, pass.TokenID)
		switch {
		case now.Status == Approved:
			return now.Permits[0].Until.IsZero(), nil
		case now.Status != Pending && now.Status != Expired:
			return false, fault.Policy("the owner refused this call").Try("do not send it again; ask them what they want instead")
		case err != nil || !current.Grant.Holds(permit.Capability, permit.Credential): // the answer to another call may cover this one
			return false, errors.Join(err, s.withdraw(ctx, g))
		case time.Now().After(g.ExpiresAt):
			return false, fault.Policy("calls of %s wait for the owner, who did not answer within --ask-timeout (%s)", permit.Capability, timeout).
				Try("tell them to answer in the console or with `keyvalet grant approve`, and send it again")
		}
		select {
		case <-tick.C:
		case <-ctx.Done():
			return false, cmp.Or(s.withdraw(ctx, g), error(fault.Invalid("the caller left while the call waited for its owner").Try("send it again, and wait longer")))
		}
	}
}

func newAsk(parent *Grant, ask Ask, lifetime time.Duration) *Grant {
	now := time.Now().UTC().Truncate(time.Millisecond)
	ask.GrantID = parent.ID
	return &Grant{ID: uuid.NewString(), Kind: KindAccess, Owner: parent.Owner, Status: Pending, Context: parent.Context, CreatedAt: now, ExpiresAt: now.Add(lifetime), Ask: &ask}
}

func (s *Service) addAsk(ctx context.Context, g *Grant) error {
	return s.Edit(ctx, identity.Actor{ID: g.Owner}, "access.ask", g.Ask.GrantID, func(tx *audit.Tx, e *audit.Entry, parent *Grant) error {
		if parent.Status != Approved {
			return fault.New(fault.TokenInvalid, "the token's grant is %s", parent.Status).Try("get a new token")
		}
		maps.DeleteFunc(parent.Waiting, func(_ string, until time.Time) bool { return !tx.Now.Before(until) })
		if len(parent.Waiting) >= maxWaiting {
			return &fault.Error{Code: fault.RateLimited, RetryAfter: time.Minute, Message: "too many of this token's requests are waiting for an answer", Hint: "wait for the owner to answer those"}
		}
		if parent.Waiting == nil {
			parent.Waiting = map[string]time.Time{}
		}
		parent.Waiting[g.ID] = g.ExpiresAt
		e.Detail = map[string]any{"accessRequest": g.ID, "permits": g.Permits, "heldCall": g.Ask.Call != nil}
		return s.saveNew(tx, g)
	})
}

func (s *Service) withdraw(ctx context.Context, g *Grant) error {
	_, err := s.answer(context.WithoutCancel(ctx), identity.Actor{ID: g.Owner}, "access.withdraw", g.ID, func(tx *audit.Tx, g, _ *Grant) error {
		g.Status, g.RevokedAt = Revoked, tx.Now
		return nil
	})
	if fault.Is(err, fault.Conflict) {
		return nil
	}
	return err
}

// answer closes a pending request, and saves it with its caller's grant.
func (s *Service) answer(ctx context.Context, actor identity.Actor, event, id string, decide func(tx *audit.Tx, g, parent *Grant) error) (answered *Grant, _ error) {
	err := s.log.Change(ctx, actor, event, func(tx *audit.Tx, e *audit.Entry) error {
		g, err := s.owned(tx.Context(), tx, actor, id)
		if fault.Is(err, fault.NotFound) || err == nil && g.Ask == nil {
			return errNoAsk
		} else if err != nil {
			return err
		}
		if status := s.status(g, tx.Now); status != Pending {
			return fault.New(fault.Conflict, "the request is %s", status).Try("the caller can ask again")
		}
		parent, err := s.load(tx.Context(), tx, g.Ask.GrantID)
		if err != nil {
			return err
		}
		delete(parent.Waiting, g.ID)
		if err := decide(tx, g, parent); err != nil {
			return err
		}
		answered, e.GrantID, e.Detail = g, parent.ID, map[string]any{"accessRequest": g.ID, "permits": g.Permits}
		return errors.Join(s.Save(tx, g), s.Save(tx, parent))
	})
	return answered, err
}
