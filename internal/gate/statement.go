package gate

import (
	"context"
	"time"
)

// AdmitStatement decides on a statement or a command on a database connection that was admitted with OnlyOpens.
// It is a call of its own: rules apply to it, it may await approval, it counts against the grant's limits, and it is on record
// when AdmitStatement returns. It costs nothing and its result is not recorded, so there is nothing to settle.
// ctx is the ticket's Context or one derived from it, and ends the wait for an approval.
func (t *Ticket) AdmitStatement(ctx context.Context, action *Action, content Content) error {
	principal, credential, ended := t.recheck()
	if ended != nil {
		principal, credential = t.Principal, t.Credential
	}
	s := t.gate.newTicket(ctx, principal, action)
	defer s.release()
	s.content, s.Capability, s.Credential, s.Host, s.counted = content, t.Capability, credential, t.Host, true
	if ended != nil {
		return s.record(ended)
	}
	began := time.Now()
	if err := s.record(firstRefusal(s.prepare, s.checkRules, s.awaitApproval)); err != nil {
		return err
	}
	// An approval or the record may have taken long, and the grant may have ended meanwhile.
	if time.Since(began) > watchInterval {
		_, _, ended = t.recheck()
	}
	return ended
}
