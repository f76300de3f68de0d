package grant

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// Limits on asking.
const (
	DefaultAllowance = time.Hour
	askLifetime      = 15 * time.Minute
	maxWaiting       = 16
	maxAskScopes     = 32
	maxReasonBytes   = 1 << 10
	// answerInterval is how often a held call looks for its answer, in the cache.
	answerInterval = 50 * time.Millisecond
)

// Ask is a caller's request for more: a grant without a token, whose permits go to the caller's own once it is approved.
type Ask struct {
	GrantID string `json:"grantId"`
	// Reason is the caller's own claim.
	Reason string `json:"reason,omitempty"`
	// Call is set if one is waiting for the answer.
	Call *HeldCall `json:"call,omitempty"`
	// Once is set when that call alone was allowed.
	Once bool `json:"once,omitempty"`
}

// HeldCall is what an owner sees of a call that waits for them.
type HeldCall struct {
	Method  string   `json:"method"`
	Host    string   `json:"host"`
	Path    string   `json:"path"`
	Headers []string `json:"headers"`
	// Body is all of it, or its start if Cut is set.
	Body   string `json:"body"`
	Cut    bool   `json:"cut"`
	Bytes  int64  `json:"bytes"`
	Socket bool   `json:"socket,omitempty"`
}

// AskInput names what a caller lacks.
type AskInput struct {
	Capabilities []string `json:"capabilities"`
	Reason       string   `json:"reason"`
}

// Allowance is an owner's yes. With neither field, a held call is allowed once and anything else for DefaultAllowance.
type Allowance struct {
	ExpiresInSeconds *int64 `json:"expiresInSeconds,omitempty"`
	Once             bool   `json:"once,omitempty"`
}

var errNoAsk = fault.New(fault.NotFound, "there is no such access request").Try("its owner sees them with: keyvalet grant list --all")

// Ask puts a caller's request for more scopes before its owner.
func (s *Service) Ask(ctx context.Context, pass Pass, in AskInput) (*Grant, error) {
	parent := pass.Grant
	switch {
	case !parent.Minted():
		return nil, fault.Policy("this kind of grant cannot be widened").Try("ask for a new one, in the way that this one was asked for")
	case len(in.Capabilities) == 0 || len(in.Capabilities) > maxAskScopes:
		return nil, fault.Invalid("capabilities must list 1 to %d scopes", maxAskScopes).Try(`for example {"capabilities": ["github/issues-write"], "reason": "…"}`)
	case len(in.Reason) > maxReasonBytes:
		return nil, fault.Invalid("the reason is longer than %d bytes", maxReasonBytes).Try("say it in a sentence or two")
	}
	g := newAsk(parent, Ask{Reason: Redact(in.Reason)}, askLifetime)
	for _, scope := range in.Capabilities {
		capabilities, pin, err := s.resolveScope(ctx, g.Owner, scope)
		if err != nil {
			return nil, err
		}
		r := Request{Capabilities: []string{scope}, Run: parent.Kind == KindRun}
		if i := slices.IndexFunc(parent.Permits, func(p Permit) bool { return p.Provider == capabilities[0].Provider }); i >= 0 && pin == "" {
			r.Credential = parent.Permits[i].Credential
		}
		if err := s.expand(ctx, g, r); err != nil {
			return nil, err
		}
	}
	return g, s.addAsk(ctx, g)
}

func newAsk(parent *Grant, ask Ask, lifetime time.Duration) *Grant {
	now := time.Now().UTC().Truncate(time.Millisecond)
	ask.GrantID = parent.ID
	return &Grant{ID: uuid.NewString(), Kind: KindAccess, Owner: parent.Owner, Status: Pending, Context: parent.Context, CreatedAt: now, ExpiresAt: now.Add(lifetime), Ask: &ask}
}

func (s *Service) addAsk(ctx context.Context, g *Grant) error {
	return s.Edit(ctx, identity.Actor{ID: g.Owner}, "access.ask", g.Ask.GrantID, func(tx *audit.Tx, e *audit.Entry, parent *Grant) error {
		if parent.Status != Approved {
			return invalidToken(GrantIs + parent.Status)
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

// Asked returns one of a caller's own requests.
func (s *Service) Asked(ctx context.Context, pass Pass, id string) (*Grant, error) {
	g, err := s.load(ctx, s.db, id)
	if fault.Is(err, fault.NotFound) || err == nil && (g.Ask == nil || g.Ask.GrantID != pass.Grant.ID) {
		return nil, errNoAsk
	} else if err != nil {
		return nil, err
	}
	g.Status = s.status(g, time.Now())
	return g, nil
}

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
		case now.Status != Pending:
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

// Allow approves a request. The caller's token then has its permits, for the time given.
func (s *Service) Allow(ctx context.Context, actor identity.Actor, id string, a Allowance) (*Grant, error) {
	lifetime := DefaultAllowance
	if n := a.ExpiresInSeconds; n != nil {
		if *n <= 0 || *n > int64(MaxTTL/time.Second) || a.Once {
			return nil, fault.Invalid("expiresInSeconds must be above 0 and at most 366 days, and does not go with once").Try("for example --ttl 30m")
		}
		lifetime = time.Duration(*n) * time.Second
	}
	return s.answer(ctx, actor, "access.approve", id, func(tx *audit.Tx, g, parent *Grant) error {
		switch status := s.status(parent, tx.Now); {
		case status != Approved:
			return fault.New(fault.Conflict, "the caller's own grant is %s", status).Try("there is nothing left to approve")
		case g.Ask.Call != nil && a.ExpiresInSeconds == nil:
			g.Status, g.ExpiresAt, g.Ask.Once = Approved, tx.Now, true
			return nil
		case a.Once:
			return fault.Invalid("only a held call can be allowed once").Try("allow it for a time, with --ttl")
		}
		g.Status, g.ExpiresAt = Approved, tx.Now.Add(lifetime).Truncate(time.Millisecond)
		parent.Permits = slices.DeleteFunc(parent.Permits, func(p Permit) bool { return !p.Live() })
		for i := range g.Permits {
			g.Permits[i].Until, g.Permits[i].From = g.ExpiresAt, g.ID
		}
		parent.Permits = append(parent.Permits, g.Permits...)
		return nil
	})
}

// Refuse denies a request.
func (s *Service) Refuse(ctx context.Context, actor identity.Actor, id string) (*Grant, error) {
	return s.answer(ctx, actor, "access.deny", id, func(tx *audit.Tx, g, _ *Grant) error {
		g.Status, g.ExpiresAt = Denied, tx.Now
		return nil
	})
}

// takeBack removes from a caller's grant what a revoked request gave it.
func (s *Service) takeBack(tx *audit.Tx, g *Grant) error {
	parent, err := s.load(tx.Context(), tx, g.Ask.GrantID)
	if err != nil {
		return err
	}
	delete(parent.Waiting, g.ID)
	parent.Permits = slices.DeleteFunc(parent.Permits, func(p Permit) bool { return p.From == g.ID })
	return s.Save(tx, parent)
}
