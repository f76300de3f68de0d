package gate

import (
	"slices"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/rule"
)

// checkRules applies the rules of the grant and of the credential. It refuses the action, or notes the rule that makes it await approval.
func (t *Ticket) checkRules() error {
	g, c := t.Principal.Grant, t.Credential
	if g.Empty() && c.Empty() {
		return nil
	}
	for _, owner := range [...]struct {
		name  string
		rules []string
	}{{"the grant", g.DenyIf}, {"the credential", c.DenyIf}} {
		for _, text := range owner.rules {
			matches, err := t.matches(text)
			if err != nil {
				return err
			}
			if matches {
				t.rule = text
				return fault.Policy("a rule of %s refuses this call: %s", owner.name, fault.Clip(text, 600)).Try("do not send it again; only the owner can change the rule")
			}
		}
	}
	// Every rule that asks is evaluated, because one that cannot be decided refuses the action.
	for _, text := range slices.Concat(g.AskIf, c.AskIf) {
		matches, err := t.matches(text)
		if err != nil {
			return err
		}
		if !matches {
			continue
		}
		t.matched = append(t.matched, text)
		// The owner was asked about a rule that was true of the connection already, so its messages do not ask again.
		answered := g.Waives(text, t.Capability.ID, c.ID) || t.outer != nil && slices.Contains(t.outer.matched, text)
		if t.rule == "" && !answered {
			t.rule = text
		}
	}
	return nil
}

func (t *Ticket) matches(text string) (bool, error) {
	r, err := rule.Compile(text)
	matches := false
	if err == nil {
		matches, err = r.Matches(ruleSubject{t})
	}
	if err != nil {
		t.rule = text
	}
	return matches, err
}

// RulesRead reports whether any rule of the grant or the credential, as they are now, reads a variable.
func (t *Ticket) RulesRead(variable string) (bool, error) {
	principal, credential, err := t.recheck()
	if err != nil {
		return false, err
	}
	for _, text := range slices.Concat(principal.Grant.DenyIf, principal.Grant.AskIf, credential.DenyIf, credential.AskIf) {
		if r, err := rule.Compile(text); err != nil || r.Reads(variable) {
			return true, err
		}
	}
	return false, nil
}

// ruleSubject gives a rule the variables that the gate knows, and leaves the others to the protocol.
type ruleSubject struct{ *Ticket }

func (s ruleSubject) Variable(name string, r *rule.Rule) (any, error) {
	switch {
	case name == "host":
		return s.Host, nil
	case name == "capability" && s.outer != nil:
		return s.Capability.ID, nil
	case name == "capability":
		alike, err := s.capabilitiesAlike()
		return rule.Readings(alike), err
	}
	return s.content.Variable(name, r)
}
