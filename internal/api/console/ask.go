package console

import (
	"strconv"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

type askPage struct {
	grantRow
	Caller    grantRow
	Needs     []need
	Lifetimes []lifetime
}

// need is one capability of a request. Held is set if the caller has the capability already,
// but each of its calls awaits approval. Approving the request would then let those calls through without asking.
type need struct {
	*catalog.Capability
	Credential string
	Held       bool
}

func (c *Console) ask(r *request) (any, error) {
	v, err := c.Broker.Grants.Get(r.Context(), r.actor, r.PathValue("id"))
	if fault.Is(err, fault.NotFound) || err == nil && v.Ask == nil {
		return nil, fault.New(fault.NotFound, "there is no such request").Try("it may be for someone else's credentials")
	} else if err != nil {
		return nil, err
	}
	caller, err := c.Broker.Grants.Get(r.Context(), r.actor, v.Ask.GrantID)
	p := askPage{grantRow: rowOf(v), Caller: rowOf(caller), Lifetimes: lifetimes}
	for _, permit := range v.Permits {
		if capability, err := c.Broker.Catalog.For(r.actor.ID).Get(r.Context(), permit.Capability); err == nil { // A deleted capability allows nothing, so it is not shown.
			held := caller.Allows(permit.Capability, permit.Provider, permit.Credential) && caller.NeedsApproval(permit.Capability, permit.Credential)
			p.Needs = append(p.Needs, need{capability, permit.Credential, held})
		}
	}
	return p, err
}

func (c *Console) allow(r *request) (notice, error) {
	a := grant.Allowance{Once: r.field("once") != ""}
	if !a.Once {
		seconds, _ := strconv.ParseInt(r.field("seconds"), 10, 64) // A malformed number becomes zero, which Allow refuses.
		a.ExpiresInSeconds = &seconds
	}
	_, err := c.Approvals.Allow(r.Context(), r.actor, r.PathValue("id"), a)
	return done("Allowed."), err
}

func (c *Console) refuse(r *request) (notice, error) {
	_, err := c.Approvals.Refuse(r.Context(), r.actor, r.PathValue("id"))
	return done("Refused."), err
}
