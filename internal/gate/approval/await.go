package approval

import (
	"context"
	"errors"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// answerInterval is how often a waiting action looks for its answer. It reads the cache, and not the database.
const answerInterval = 50 * time.Millisecond

// Await asks the grant's owner about one action and waits for the answer. It returns nil only if the action may go ahead.
// once reports that the approval was for this action alone, and not for others like it.
//
// The permit says why the action waits: Ask is set if its capability needs approval, and Rule if a rule asks.
// The wait also ends when the owner allows the same for a time, in answer to another action.
func (d *Desk) Await(ctx context.Context, pass grant.Pass, permit grant.Permit, shown *grant.HeldCall, timeout time.Duration) (once bool, err error) {
	// The request carries the permit that an approval for a time would add to the caller's grant.
	allowed := permit
	allowed.Ask, allowed.Until, allowed.From = false, time.Time{}, ""
	permits := []grant.Permit{allowed}
	if permit.Ask && permit.Rule != "" {
		// A permit that waives a rule allows nothing, so the capability needs one of its own.
		allowed.Rule = ""
		permits = append(permits, allowed)
	}
	request := newAccessRequest(pass.Grant, grant.Ask{Call: shown}, permits, timeout)
	if err := d.submitAccessRequest(ctx, request); err != nil {
		return false, err
	}

	tick := time.NewTicker(answerInterval)
	defer tick.Stop()
	for {
		stored, err := d.Grants.Shared(ctx, request.ID)
		if err != nil {
			return false, err
		}
		// The stored status is read first, because an approval for one action expires at the moment it is given.
		if Status(stored.Status) == Approved {
			return stored.Ask.Once, nil
		}
		switch StandingOf(stored).At(time.Now()) {
		case Pending:
		case Expired:
			return false, fault.Policy("calls of %s wait for the owner, who did not answer within --ask-timeout (%s)", permit.Capability, timeout).
				Try("tell them to answer in the console or with `keyvalet grant approve`, and send it again")
		default:
			return false, fault.Policy("the owner refused this call").Try("do not send it again; ask them what they want instead")
		}

		current, err := d.Grants.Check(ctx, pass.TokenID)
		if err != nil {
			// The request is withdrawn in any case, and the caller learns first of all why its token was refused.
			withdrawErr := d.withdraw(ctx, request)
			return false, errors.Join(err, withdrawErr)
		}
		if answeredByAnother(current.Grant, permit) {
			return false, d.withdraw(ctx, request)
		}

		select {
		case <-tick.C:
		case <-ctx.Done():
			if err := d.withdraw(ctx, request); err != nil {
				return false, err
			}
			return false, fault.Invalid("the caller left while the call waited for its owner").Try("send it again, and wait longer")
		}
	}
}

func answeredByAnother(g *grant.Grant, asked grant.Permit) bool {
	capabilityAllowed := !asked.Ask || !g.NeedsApproval(asked.Capability, asked.Credential)
	ruleWaived := asked.Rule == "" || g.Waives(asked.Rule, asked.Capability, asked.Credential)
	return (asked.Ask || asked.Rule != "") && capabilityAllowed && ruleWaived
}

// withdraw takes back a request that nobody waits for any longer. It is no failure if the owner has answered meanwhile.
func (d *Desk) withdraw(ctx context.Context, request *grant.Grant) error {
	_, err := d.answerAccessRequest(context.WithoutCancel(ctx), identity.Actor{ID: request.Owner}, request.ID, Withdraw, nil)
	if fault.Is(err, fault.Conflict) {
		return nil
	}
	return err
}
