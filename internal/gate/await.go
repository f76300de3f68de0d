package gate

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

// awaitApproval makes an action wait for its owner's answer, if its capability or a rule says that they want to be asked.
func (t *Ticket) awaitApproval() (err error) {
	g := t.Principal.Grant
	// A message is not asked about for its capability, because its connection was.
	if t.outer == nil && slices.ContainsFunc(g.Permits, func(p grant.Permit) bool { return p.Ask }) {
		if t.unasked, err = t.capabilitiesAlike(); err != nil {
			return err
		}
	}
	asked := t.needsApproval(g)
	if asked == "" && t.rule == "" {
		return nil
	}
	// The question is about the grant's own permit, narrowed to the credential that the action uses.
	permit := grant.Permit{Capability: cmp.Or(asked, t.Capability.ID), Provider: t.Capability.Provider, Credential: t.Credential.ID, Ask: asked != "", Rule: t.rule}
	for _, own := range g.Permits {
		if own.Capability == permit.Capability {
			permit.Epoch = max(permit.Epoch, own.Epoch)
		}
	}
	once, err := t.ask(permit)
	switch {
	case asked == "":
	case once:
		t.unasked = nil
	default:
		// The owner allowed the capability for a time, so the action must end when that time does.
		t.unasked = []string{asked}
	}
	return err
}

// capabilitiesAlike lists every granted capability that the action could be said to use, the resolved one first.
// Naming a wider capability, or spelling the target in another way, must not get round the owner's question or a rule.
func (t *Ticket) capabilitiesAlike() ([]string, error) {
	all, err := t.source.Of(t.ctx, t.Capability.Provider)
	if err != nil {
		return nil, err
	}
	granted := slices.DeleteFunc(slices.Clone(all), func(c *catalog.Capability) bool {
		return !c.MayGoTo(t.Host) || !t.Principal.Grant.Allows(c.ID, c.Provider, t.Credential.ID)
	})
	best, fit := t.closest(granted, nil)
	alike := []string{t.Capability.ID}
	for _, c := range granted {
		if c.ID != t.Capability.ID && (c == best || t.action.Request.Resembles(c, fit)) {
			alike = append(alike, c.ID)
		}
	}
	return alike, nil
}

// needsApproval returns a capability of the action that the grant allows only with its owner's approval, or "".
func (t *Ticket) needsApproval(g *grant.Grant) string {
	for _, id := range t.unasked {
		if g.NeedsApproval(id, t.Credential.ID) {
			return id
		}
	}
	return ""
}

// ask puts the action before its owner, unless a limit would refuse it whatever they answered.
func (t *Ticket) ask(permit grant.Permit) (once bool, _ error) {
	grantID := t.Principal.Grant.ID
	ahead := t.gate.awaiting.add(grantID, 1) - 1
	defer t.gate.awaiting.add(grantID, -1)
	if err := t.checkLimits(ahead); err != nil {
		return false, err
	}
	// A caller who asks and leaves uses up no limit, but writes to the log and to the owner each time.
	if !t.gate.refusals.lines.Left(grantID) {
		refusal := fault.New(fault.RateLimited, "so many of the grant's calls were refused that its owner is not asked about more just now").Try("wait for Retry-After")
		refusal.RetryAfter = refusalInterval
		return false, refusal
	}
	shown, err := t.content.Show(t)
	if err != nil {
		return false, err
	}
	shown.Rule = permit.Rule
	return t.gate.Approvals.Await(t.ctx, t.Principal.Pass, permit, shown, t.gate.AskTimeout)
}

// checkLimits returns the refusal that the action would get once it and the actions ahead of it were approved. It uses nothing up.
func (t *Ticket) checkLimits(ahead int) error {
	if !t.counted {
		return nil
	}
	claim, rates := t.claim(), t.rates()
	claim.Ahead = int64(ahead)
	var refusal *fault.Error
	err := t.gate.Log.Commit(func(tx *audit.Tx) (err error) {
		_, refusal, err = t.gate.ledger.Check(tx, claim)
		return err
	})
	if err != nil {
		return err
	}
	if refusal == nil {
		refusal = t.gate.windows.Check(time.Now(), rates...)
	}
	if refusal != nil {
		return refusal
	}
	for _, limit := range rates {
		if ahead >= limit.PerMinute {
			return fault.New(fault.RateLimited, "%s allows %d calls a minute, and so many await approval already", limit.Of, limit.PerMinute).
				Try("wait for the owner to answer those")
		}
	}
	return nil
}

// awaiting counts, for each grant, the actions on this node that await approval.
type awaiting struct {
	mu      sync.Mutex
	byGrant map[string]int
}

// add changes a grant's count, and returns the new one.
func (a *awaiting) add(grantID string, change int) int {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.byGrant == nil {
		a.byGrant = map[string]int{}
	}
	count := a.byGrant[grantID] + change
	if count == 0 {
		delete(a.byGrant, grantID)
	} else {
		a.byGrant[grantID] = count
	}
	return count
}
