package lease

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/earn/lease/policy"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// Policy is one version of a policy. Of its Rules, only the one of its Kind is set.
type Policy struct {
	Name    string `json:"name"`
	Kind    string `json:"kind"`
	Version int    `json:"version"`
	policy.Rules
	By        string    `json:"by"`
	CreatedAt time.Time `json:"createdAt,omitzero"`
}

func (p *Policy) id() string { return fmt.Sprint(p.Name, "@", p.Version) }

// PolicyNames are a record's policies.
type PolicyNames struct {
	Visibility string `json:"visibility,omitempty"`
	Access     string `json:"access,omitempty"`
	Lease      string `json:"lease,omitempty"`
}

var systemPolicies = PolicyNames{"system.visibility.vault-access", "system.access.default", "system.lease.default"}

func (n PolicyNames) or(other PolicyNames) PolicyNames {
	return PolicyNames{cmp.Or(n.Visibility, other.Visibility), cmp.Or(n.Access, other.Access), cmp.Or(n.Lease, other.Lease)}
}

func builtInPolicies() []*Policy {
	d := policy.Defaults()
	return []*Policy{
		{Name: systemPolicies.Visibility, Kind: "visibility", Version: 1, Rules: policy.Rules{Visibility: d.Visibility}, By: identity.OperatorID},
		{Name: systemPolicies.Access, Kind: "access", Version: 1, Rules: policy.Rules{Access: d.Access}, By: identity.OperatorID},
		{Name: systemPolicies.Lease, Kind: "lease", Version: 1, Rules: policy.Rules{Lease: d.Lease}, By: identity.OperatorID},
	}
}

// allPolicies returns every version, by name and with the newest first.
func (s *Service) allPolicies(ctx context.Context) ([]*Policy, error) {
	stored, err := s.policies.All(ctx)
	all := append(builtInPolicies(), stored...)
	slices.SortFunc(all, func(a, b *Policy) int { return cmp.Or(cmp.Compare(a.Name, b.Name), b.Version-a.Version) })
	return all, err
}

// newest returns a policy's newest version, or nil if there is no policy of that name and kind.
func newest(all []*Policy, kind, name string) *Policy {
	if i := slices.IndexFunc(all, func(p *Policy) bool { return p.Name == name && p.Kind == kind }); i >= 0 {
		return all[i]
	}
	return nil
}

// rulesFor returns a record's rules, and their versions.
func (s *Service) rulesFor(ctx context.Context, r *Record) (_ policy.Rules, version string, _ error) {
	all, err := s.allPolicies(ctx)
	if err != nil {
		return policy.Rules{}, "", err
	}
	// An admin cannot change the terms on which someone else lends a credential; see lender.go.
	if owner := r.Source.Owner; owner != "" {
		all = slices.DeleteFunc(all, func(p *Policy) bool {
			return p.By != owner && p.By != identity.OperatorID && p.CreatedAt.After(r.UpdatedAt)
		})
	}
	v, a, l := newest(all, "visibility", r.Policies.Visibility), newest(all, "access", r.Policies.Access), newest(all, "lease", r.Policies.Lease)
	if v == nil || a == nil || l == nil {
		return policy.Rules{}, "", fault.Invalid("the record names a policy that does not exist, or one of another kind").Try("see them with: keyvalet access policy list")
	}
	return policy.Rules{Visibility: v.Visibility, Access: a.Access, Lease: l.Lease}, v.id() + " " + a.id() + " " + l.id(), nil
}

// Policies lists every version of every policy, to an admin.
func (s *Service) Policies(ctx context.Context, actor identity.Actor) ([]*Policy, error) {
	if err := actor.RequireAdmin(); err != nil {
		return nil, err
	}
	return s.allPolicies(ctx)
}

// SavePolicy stores a policy's next version. edit gets a copy of its rules or, for a new name, of the defaults of that kind.
func (s *Service) SavePolicy(ctx context.Context, actor identity.Actor, name, kind string, edit func(*policy.Rules) error) (p *Policy, err error) {
	if err := cmp.Or(actor.RequireAdmin(), catalog.CheckName("policy's name", name)); err != nil {
		return nil, err
	}
	err = s.Log.Change(ctx, actor, "policy.update", func(tx *audit.Tx, e *audit.Entry) error {
		all, err := s.allPolicies(ctx)
		if err != nil {
			return err
		}
		base := newest(all, kind, name)
		if base == nil {
			i := slices.IndexFunc(builtInPolicies(), func(p *Policy) bool { return p.Kind == kind })
			if i < 0 || slices.ContainsFunc(all, func(p *Policy) bool { return p.Name == name }) {
				return fault.Invalid("a policy has one kind, which cannot change").Try("give one of visibility, access and lease")
			}
			base = &Policy{Rules: builtInPolicies()[i].Rules}
		}
		p = &Policy{Name: name, Kind: kind, Version: base.Version + 1, By: actor.ID, CreatedAt: stamp(tx)}
		copied, _ := json.Marshal(base.Rules) // The rules are plain data, which cannot fail to encode.
		if err := json.Unmarshal(copied, &p.Rules); err != nil {
			return err
		}
		if err := edit(&p.Rules); err != nil {
			return err
		}
		if err := p.Check(); err != nil {
			return err
		}
		if (p.Visibility == nil) != (base.Visibility == nil) || (p.Access == nil) != (base.Access == nil) || (p.Lease == nil) != (base.Lease == nil) {
			return fault.Invalid("a %s policy has only %[1]s rules", kind).Try("leave the others out")
		}
		e.Detail = map[string]any{"policy": p.id(), "rules": p.Rules}
		return s.policies.Append(tx.Tx, p.id(), p)
	})
	return p, err
}
