package approval

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/notify"
)

// Limits on a program's requests.
const (
	// DefaultAllowance is how long an approval lasts unless the owner says otherwise.
	DefaultAllowance      = time.Hour
	accessRequestLifetime = 15 * time.Minute
	maxPendingPerGrant    = 16
	maxScopes             = 32
	maxReasonBytes        = 1 << 10
	programNoticesPerHour = 60
)

var errNoAccessRequest = fault.New(fault.NotFound, "there is no such access request").Try("its owner sees them with: keyvalet grant list --all")

// Ask puts a program's request for more capabilities before the owner of its grant.
func (d *Desk) Ask(ctx context.Context, pass grant.Pass, in grant.AskInput) (*grant.Grant, error) {
	switch {
	case !pass.Grant.Minted():
		return nil, fault.Policy("this kind of grant cannot be widened").Try("ask for a new one, in the way that this one was asked for")
	case len(in.Capabilities) == 0 || len(in.Capabilities) > maxScopes:
		return nil, fault.Invalid("capabilities must list 1 to %d scopes", maxScopes).Try(`for example {"capabilities": ["github/issues-write"], "reason": "…"}`)
	case len(in.Reason) > maxReasonBytes:
		return nil, fault.Invalid("the reason is longer than %d bytes", maxReasonBytes).Try("say it in a sentence or two")
	}
	permits, err := d.Grants.PermitsBeside(ctx, pass.Grant, in.Capabilities)
	if err != nil {
		return nil, err
	}
	request := newAccessRequest(pass.Grant, grant.Ask{Reason: grant.Redact(in.Reason)}, permits, accessRequestLifetime)
	if err := d.submitAccessRequest(ctx, request); err != nil {
		return nil, err
	}
	return request, nil
}

func newAccessRequest(caller *grant.Grant, ask grant.Ask, permits []grant.Permit, lifetime time.Duration) *grant.Grant {
	now := time.Now().UTC().Truncate(time.Millisecond)
	ask.GrantID = caller.ID
	return &grant.Grant{
		ID: uuid.NewString(), Kind: grant.KindAccess, Owner: caller.Owner, Context: caller.Context,
		Ask: &ask, Permits: permits, CreatedAt: now, ExpiresAt: now.Add(lifetime),
	}
}

// submitAccessRequest stores a request, and counts it among the pending ones of the grant that it would widen.
func (d *Desk) submitAccessRequest(ctx context.Context, request *grant.Grant) error {
	owner := identity.Actor{ID: request.Owner}
	return d.Grants.Edit(ctx, owner, "access.ask", request.Ask.GrantID, func(tx *audit.Tx, entry *audit.Entry, caller *grant.Grant) error {
		if caller.Status != grant.Approved {
			return fault.New(fault.TokenInvalid, "the token's grant is %s", caller.Status).Try("get a new token, and ask again")
		}
		maps.DeleteFunc(caller.Waiting, func(_ string, deadline time.Time) bool { return !tx.Now.Before(deadline) })
		if len(caller.Waiting) >= maxPendingPerGrant {
			return &fault.Error{
				Code: fault.RateLimited, RetryAfter: time.Minute,
				Message: "too many of this token's requests are waiting for an answer", Hint: "wait for the owner to answer those",
			}
		}
		if caller.Waiting == nil {
			caller.Waiting = map[string]time.Time{}
		}
		caller.Waiting[request.ID] = request.ExpiresAt
		entry.Detail = map[string]any{"accessRequest": request.ID, "permits": request.Permits, "heldCall": request.Ask.Call != nil}
		return d.Submit(tx, request, accessNotice(request))
	})
}

// accessNotice only links to the request, whose page shows what the owner must see before they answer.
// The program's reason and the call's path and body stay out of it, because a notice leaves the broker.
func accessNotice(request *grant.Grant) Notice {
	var capabilities []string
	for _, permit := range request.Permits {
		capabilities = append(capabilities, permit.Capability)
	}
	message := notify.Message{
		Event: "ask.pending", Title: "A program asks for more access",
		Text: "It needs " + strings.Join(capabilities, ", ") + ".", Path: "/access-requests/" + request.ID,
	}
	if request.Ask.Call != nil {
		message.Event, message.Title = "call.held", "A program's call waits for you"
	}
	return Notice{Message: message, PerHour: programNoticesPerHour}
}

// Asked returns one of a program's own requests.
func (d *Desk) Asked(ctx context.Context, pass grant.Pass, id string) (*grant.Grant, error) {
	stored, err := d.Grants.Shared(ctx, id)
	if fault.Is(err, fault.NotFound) {
		return nil, errNoAccessRequest
	}
	if err != nil {
		return nil, err
	}
	if stored.Ask == nil || stored.Ask.GrantID != pass.Grant.ID {
		return nil, errNoAccessRequest
	}
	request := *stored
	request.Status = string(StandingOf(stored).At(time.Now()))
	return &request, nil
}

// Allow approves a program's request. Its token then has the request's permits for the time given.
// An action that awaits approval is allowed once, unless a time is given.
func (d *Desk) Allow(ctx context.Context, actor identity.Actor, id string, allowance grant.Allowance) (*grant.Grant, error) {
	lifetime := DefaultAllowance
	if seconds := allowance.ExpiresInSeconds; seconds != nil {
		if *seconds <= 0 || *seconds > int64(grant.MaxTTL/time.Second) || allowance.Once {
			return nil, fault.Invalid("expiresInSeconds must be above 0 and at most 366 days, and does not go with once").Try("for example --ttl 30m")
		}
		lifetime = time.Duration(*seconds) * time.Second
	}
	return d.answerAccessRequest(ctx, actor, id, Approve, func(tx *audit.Tx, request, caller *grant.Grant) error {
		if status := d.Grants.StatusAt(caller, tx.Now); status != grant.Approved {
			return fault.New(fault.Conflict, "the caller's own grant is %s", status).Try("there is nothing left to approve")
		}
		if request.Ask.Call != nil && allowance.ExpiresInSeconds == nil {
			request.ExpiresAt, request.Ask.Once = tx.Now, true
			return nil
		}
		if allowance.Once {
			return fault.Invalid("only a held call can be allowed once").Try("allow it for a time, with --ttl")
		}
		request.ExpiresAt = tx.Now.Add(lifetime).Truncate(time.Millisecond)
		for i := range request.Permits {
			request.Permits[i].Until, request.Permits[i].From = request.ExpiresAt, request.ID
		}
		caller.Permits = slices.DeleteFunc(caller.Permits, func(p grant.Permit) bool { return !p.Live() })
		caller.Permits = append(caller.Permits, request.Permits...)
		return nil
	})
}

// Refuse denies a program's request.
func (d *Desk) Refuse(ctx context.Context, actor identity.Actor, id string) (*grant.Grant, error) {
	return d.answerAccessRequest(ctx, actor, id, Deny, nil)
}

// answerAccessRequest applies an event to one of the actor's requests, and saves it with the grant of the program that asked.
// give, which may be nil, changes the two grants further.
func (d *Desk) answerAccessRequest(
	ctx context.Context, actor identity.Actor, id string, event Event, give func(tx *audit.Tx, request, caller *grant.Grant) error,
) (*grant.Grant, error) {
	var request *grant.Grant
	err := d.Log.Change(ctx, actor, "access."+string(event), func(tx *audit.Tx, entry *audit.Entry) (err error) {
		request, err = d.ownAccessRequest(tx, actor, id)
		if err != nil {
			return err
		}
		if err := Answer(request, event, tx.Now); err != nil {
			return err
		}
		caller, err := d.Grants.Load(tx, request.Ask.GrantID)
		if err != nil {
			return err
		}
		delete(caller.Waiting, request.ID)
		if give != nil {
			if err := give(tx, request, caller); err != nil {
				return err
			}
		}
		entry.GrantID, entry.Detail = caller.ID, map[string]any{"accessRequest": request.ID, "permits": request.Permits}
		if err := d.Grants.Save(tx, request); err != nil {
			return err
		}
		return d.Grants.Save(tx, caller)
	})
	if refused, ok := errors.AsType[*StatusError](err); ok {
		return nil, fault.New(fault.Conflict, "the request is %s", refused.Status).Try("the caller can ask again")
	}
	if err != nil {
		return nil, err
	}
	return request, nil
}

// ownAccessRequest loads a request that awaits the actor. Anyone else's does not exist for them.
func (d *Desk) ownAccessRequest(tx *audit.Tx, actor identity.Actor, id string) (*grant.Grant, error) {
	request, err := d.Grants.Load(tx, id)
	if fault.Is(err, fault.NotFound) || err == nil && (request.Owner != actor.ID || request.Ask == nil) {
		return nil, errNoAccessRequest
	}
	return request, err
}
