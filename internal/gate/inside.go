package gate

// This file has the actions inside a ticket: the messages on a connection that was admitted with a capability and a credential.

// Admit decides on a message that is an action of its own, with its own record, limits and cost. The message's ticket must be settled.
func (t *Ticket) Admit(message Content) (*Ticket, error) {
	inner, err := t.inside(message)
	if err != nil {
		return nil, inner.refuse(err)
	}
	return inner.decide(inner.prepare, inner.checkRules, inner.checkModels, inner.estimate, inner.awaitApproval)
}

// Screen decides on a message that the connection's own record and limits cover. Only a refusal is recorded.
func (t *Ticket) Screen(message Content) error {
	inner, err := t.inside(message)
	if err == nil {
		err = firstRefusal(inner.prepare, inner.checkRules, inner.checkModels, inner.awaitApproval)
	}
	if err != nil {
		return inner.refuse(err)
	}
	inner.release()
	return nil
}

// Current returns the principal as it is now, or the reason why the connection may carry no more messages.
func (t *Ticket) Current() (Principal, error) {
	principal, _, err := t.recheck()
	return principal, err
}

// inside returns the ticket for a message. It has the grant and the credential as they are now, since their limits may have changed.
func (t *Ticket) inside(message Content) (*Ticket, error) {
	inner := t.gate.newTicket(t.ctx, t.Principal, t.action)
	inner.outer, inner.content = t, message
	inner.Capability, inner.Credential, inner.Host = t.Capability, t.Credential, t.Host
	principal, credential, err := t.recheck()
	if err == nil {
		inner.Principal, inner.Credential = principal, credential
	}
	return inner, err
}
