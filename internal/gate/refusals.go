package gate

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/gate/share"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// A refused action uses up none of its grant's limits, so a flood of them could fill the disk. These bound how many
// get a line of their own. The others are only counted, as requests with a made-up token are.
const (
	refusalBurst    = 600
	refusalInterval = time.Second

	// A token that has ended cannot be revoked to stop its flood, so it gets far fewer lines.
	endedBurst    = 8
	endedInterval = time.Minute
)

// refusals decides which refusals get a line, and counts the others until RecordCounts writes them.
type refusals struct {
	lines, endedLines share.Lines

	mu      sync.Mutex
	counted map[string]*refusalCount
}

type refusalCount struct {
	owner  string
	total  int64
	byCode map[fault.Code]int64
}

// mayWrite reports whether a refusal gets a line of its own. If it does not, it has been counted.
func (r *refusals) mayWrite(g *grant.Grant, refusal error) bool {
	lines := &r.lines
	if fault.Is(refusal, fault.TokenInvalid) {
		lines = &r.endedLines
	}
	if lines.Take(g.ID) {
		return true
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.counted == nil {
		r.counted = map[string]*refusalCount{}
	}
	count := r.counted[g.ID]
	if count == nil {
		count = &refusalCount{owner: g.Owner, byCode: map[fault.Code]int64{}}
		r.counted[g.ID] = count
	}
	count.total++
	count.byCode[fault.From(refusal).Code]++
	return false
}

func (r *refusals) takeCounts() map[string]*refusalCount {
	r.mu.Lock()
	defer r.mu.Unlock()
	counted := r.counted
	r.counted = nil
	return counted
}

// RejectToken notes an action whose token was refused with err. If the token was real and has ended, the action is recorded
// under its grant, so that the owner can see who still tries it. A made-up token is only counted.
func (g *Gate) RejectToken(ctx context.Context, action *Action, err error) {
	if ended, ok := errors.AsType[*grant.Ended](err); ok && ended.Grant != nil {
		// The caller gets the token's refusal whether or not it could be recorded.
		_ = g.Refuse(ctx, Principal{Pass: grant.Pass{Grant: ended.Grant}}, action, err)
	} else if fault.Is(err, fault.TokenInvalid) {
		g.CountBadToken()
	}
}

// CountBadToken notes a request that was refused for its token.
func (g *Gate) CountBadToken() { g.badTokens.Add(1) }

// RecordCounts writes one line for all the bad tokens since it last ran, and one for each grant's refusals that got no line of their own.
func (g *Gate) RecordCounts() {
	g.refusals.lines.Sweep()
	g.refusals.endedLines.Sweep()
	g.tunnelLines.Sweep()
	g.lookUpLines.Sweep()
	if n := g.badTokens.Swap(0); n > 0 {
		g.Log.Later(func(tx *audit.Tx) error {
			return tx.Append(audit.Entry{Event: "token.rejected", Actor: identity.System.ID, Detail: map[string]any{"count": n}})
		})
	}
	for grantID, count := range g.refusals.takeCounts() {
		g.Log.Later(func(tx *audit.Tx) error {
			g.ledger.CountRefusals(tx, grantID, count.total)
			return tx.Append(audit.Entry{Event: "calls.refused", Actor: count.owner, GrantID: grantID, Detail: map[string]any{"count": count.total, "errors": count.byCode}})
		})
	}
}
