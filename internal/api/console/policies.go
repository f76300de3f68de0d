package console

import (
	"github.com/keyvalet/keyvalet/internal/earn/lease"
	"github.com/keyvalet/keyvalet/internal/earn/lease/policy"
)

// policyHistory is a policy's newest version, and those before it.
type policyHistory struct {
	*lease.Policy
	Older []*lease.Policy
}

func (c *Console) policyHistories(r *request) (histories []policyHistory, _ error) {
	all, err := c.Access.Policies(r.Context(), r.actor)
	for _, p := range all {
		if last := len(histories) - 1; last >= 0 && histories[last].Name == p.Name {
			histories[last].Older = append(histories[last].Older, p)
		} else {
			histories = append(histories, policyHistory{Policy: p})
		}
	}
	return histories, err
}

func (c *Console) policies(r *request) (any, error) {
	all, err := c.policyHistories(r)
	return map[string]any{"Policies": all, "Names": names{c, r}}, err
}

func (c *Console) savePolicy(r *request) (notice, error) {
	p, err := c.Access.SavePolicy(r.Context(), r.actor, r.field("name"), r.field("kind"), r.editRules)
	if err != nil {
		return notice{}, err
	}
	return done("Saved version %d of %s.", p.Version, p.Name), nil
}

// editRules copies the form's values into a policy's rules. The form for a new policy has none, so that policy keeps the defaults.
func (r *request) editRules(rules *policy.Rules) (err error) {
	ticked := func(name string) []string { return append([]string{}, r.PostForm[name]...) }
	switch a, l := rules.Access, rules.Lease; {
	case !r.PostForm.Has("rules"):
	case a != nil:
		a.AutoApprove, a.SecondFactor, a.HighAuthority, a.Approvals = ticked("autoApprove"), ticked("secondFactor"), ticked("highAuthority"), map[string]int{}
		for _, sensitivity := range policy.Sensitivities {
			if a.Approvals[sensitivity], err = r.count(sensitivity + " approvals"); err != nil {
				return err
			}
		}
	case l != nil:
		for name, n := range map[string]*int{
			"minutes": &l.MaxMinutes, "minutes in all": &l.MaxTotalMinutes, "renewals": &l.MaxRenewals, "minutes of warning": &l.RemindMinutes, "reveals": &l.MaxIssuances,
		} {
			if *n, err = r.count(name); err != nil {
				return err
			}
		}
	default:
		rules.Visibility.MinLevel = r.field("level")
	}
	return nil
}
