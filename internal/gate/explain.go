package gate

import (
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
)

// explainUncovered refuses an action that no granted capability covers. It says which rule stopped the action, and what would allow it.
func (t *Ticket) explainUncovered(candidates, granted []*catalog.Capability) error {
	g, action := t.Principal.Grant, t.action
	what := strings.TrimSpace(fault.Clip(action.Verb, 20) + " " + fault.Clip(action.Target, 200))
	if action.Operation != "" {
		what += " (" + fault.Clip(action.Operation, 200) + ")"
	}
	var refusal *fault.Error
	switch {
	case action.Capability == "":
		refusal = fault.Policy("no capability of this token covers %s", what)
	case len(granted) == 0:
		refusal = fault.Policy("the token does not grant %s", action.Capability)
	default:
		refusal = fault.Policy("%s does not cover %s; it allows %s", action.Capability, what, describe(granted[0]))
	}

	var provider string
	if t.Credential != nil {
		provider = t.Credential.Provider
	} else {
		provider = candidates[0].Provider
	}
	needed, _ := t.closest(candidates, t.Credential)
	if needed == nil {
		all, err := t.source.Of(t.ctx, provider)
		if err != nil {
			return err
		}
		needed, _ = t.closest(all, t.Credential)
	}
	switch {
	case needed == nil:
		return refusal.Try("%s", action.Request.Advise(provider, granted))
	case g.Allows(needed.ID, provider, action.Credential):
		return refusal.Try("name the capability %s instead, which this token grants", needed.ID)
	case g.Allows(needed.ID, provider, "") && catalog.ValidName(action.Credential):
		return fault.Policy("the token is pinned to another credential than %q", action.Credential).
			Try("use the token's own credential, or get one for this: keyvalet token mint -c %s --credential %s", needed.ID, action.Credential)
	}

	// The record names the capability that was missing, which is what the owner needs to know.
	t.Capability = needed
	asking := ""
	if g.Minted() {
		asking = `ask the owner with POST $AIVAULT_BASE_URL/aivault/access-requests {"capabilities": ["` + needed.ID + `"], "reason": "…"} and this token, or `
	}
	return refusal.Try("it needs %s: %sadd `-c %s` to `keyvalet run`, or: keyvalet token mint -c %s", needed.ID, asking, needed.ID, needed.ID)
}

func describe(c *catalog.Capability) string {
	if c.Protocol != "" {
		return "no HTTP call; use it with `keyvalet run` or `keyvalet connect`"
	}
	text := strings.Join(c.Allow.Methods, ", ") + " under " + strings.Join(c.Allow.PathPrefixes, ", ")
	if len(c.Deny.PathPrefixes) > 0 {
		text += " but not " + strings.Join(c.Deny.PathPrefixes, ", ")
	}
	return fault.Clip(text, 400)
}
