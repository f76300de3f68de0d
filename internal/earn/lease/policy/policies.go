package policy

import (
	"slices"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// Bounds on what a policy may say.
const (
	MaxApprovals = 10
	maxMinutes   = 366 * 24 * 60
)

// Visibility says who sees a record.
type Visibility struct {
	// MinLevel is the least level in the record's folder.
	MinLevel string `json:"minLevel"`
}

// Access says who must approve. AutoApprove and SecondFactor list the sensitivities to which they apply.
type Access struct {
	AutoApprove  []string `json:"autoApprove"`
	SecondFactor []string `json:"secondFactor"`
	// Approvals is how many people must approve, where that is more than one.
	Approvals map[string]int `json:"approvals"`
	// HighAuthority lists the kinds of authority that may approve a HIGH record.
	HighAuthority []string `json:"highAuthority"`
}

// Lease caps a lease.
type Lease struct {
	// MaxMinutes caps a request and each renewal, and MaxTotalMinutes their sum.
	MaxMinutes      int `json:"maxMinutes"`
	MaxTotalMinutes int `json:"maxTotalMinutes"`
	MaxRenewals     int `json:"maxRenewals"`
	// RemindMinutes is how long before the lease's end its requester is reminded to renew.
	RemindMinutes int `json:"remindMinutes"`
	MaxIssuances  int `json:"maxIssuances"`
}

// Rules is one policy of each kind, or one of them alone.
type Rules struct {
	Visibility *Visibility `json:"visibility,omitempty"`
	Access     *Access     `json:"access,omitempty"`
	Lease      *Lease      `json:"lease,omitempty"`
}

// Defaults returns the rules that apply until an admin changes them.
func Defaults() Rules {
	return Rules{
		&Visibility{MinLevel: "VIEWER"},
		&Access{AutoApprove: []string{}, SecondFactor: []string{}, Approvals: map[string]int{}, HighAuthority: []string{"OWNER", "CUSTODIAN"}},
		&Lease{MaxMinutes: 480, MaxTotalMinutes: 1440, MaxRenewals: 2, RemindMinutes: 10, MaxIssuances: 3},
	}
}

// Admits reports whether a level in a folder is enough to see its records.
func (v *Visibility) Admits(level string) bool {
	return level != "" && slices.Index(Levels, level) >= slices.Index(Levels, v.MinLevel)
}

func within(values, allowed []string) bool {
	return !slices.ContainsFunc(values, func(v string) bool { return !slices.Contains(allowed, v) })
}

// Check refuses rules that cannot be applied.
func (r Rules) Check() error {
	if v := r.Visibility; v != nil && !slices.Contains(Levels, v.MinLevel) {
		return fault.Invalid("minLevel is not a level").Try("use VIEWER, EDITOR, MANAGER or OWNER")
	}
	if l := r.Lease; l != nil && (l.MaxMinutes < 1 || l.MaxTotalMinutes < l.MaxMinutes || l.MaxTotalMinutes > maxMinutes ||
		l.MaxRenewals < 0 || l.RemindMinutes < 0 || l.RemindMinutes > maxMinutes || l.MaxIssuances < 1 || l.MaxIssuances > 1000) {
		return fault.Invalid("a lease policy needs 1 ≤ maxMinutes ≤ maxTotalMinutes ≤ a year, and 1 to 1000 maxIssuances").Try("and no negative number")
	}
	a := r.Access
	if a == nil {
		return nil
	}
	for sensitivity, n := range a.Approvals {
		if !slices.Contains(Sensitivities, sensitivity) || n < 1 || n > MaxApprovals {
			return fault.Invalid("approvals gives a sensitivity a number from 1 to %d", MaxApprovals).Try(`for example {"HIGH": 2}`)
		}
	}
	switch {
	case !within(a.AutoApprove, Sensitivities[:2]) || !within(a.SecondFactor, Sensitivities):
		return fault.Invalid("autoApprove and secondFactor list sensitivities, and HIGH is never approved automatically").Try(`for example ["LOW"]`)
	case len(a.HighAuthority) == 0 || !within(a.HighAuthority, AuthorityKinds):
		return fault.Invalid("highAuthority must list kinds of authority").Try(`for example ["OWNER", "CUSTODIAN"]`)
	}
	return nil
}
