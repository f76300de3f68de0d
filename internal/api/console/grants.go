package console

import (
	"slices"

	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

// maxGrants bounds a listing, newest first.
const maxGrants = 200

type grantRow struct {
	grant.View
	Providers, Scopes []string
	Budget            money.Amount
	Capped            bool
	// Percent is how much of the budget is spent or reserved.
	Percent int
}

func rowOf(v grant.View) grantRow {
	row := grantRow{View: v, Percent: 100}
	for _, p := range v.Permits {
		row.Scopes = append(row.Scopes, p.Capability)
		if !slices.Contains(row.Providers, p.Provider) {
			row.Providers = append(row.Providers, p.Provider)
		}
	}
	row.Budget, row.Capped = v.Limits.Cap()
	if row.Budget > 0 {
		row.Percent = int(min(100, 100*float64(v.Spent+v.Held)/float64(row.Budget)))
	}
	return row
}

func splitGrants(views []grant.View) (pending, others []grantRow) {
	for _, v := range views {
		if v.Status == grant.Pending {
			pending = append(pending, rowOf(v))
		} else {
			others = append(others, rowOf(v))
		}
	}
	return pending, others
}

func (c *Console) grants(r *request) (any, error) {
	all := r.FormValue("show") == "all"
	views, err := c.Broker.Grants.List(r.Context(), r.actor, all, maxGrants)
	pending, others := splitGrants(views)
	return map[string]any{"All": all, "Pending": pending, "Grants": others, "Cut": len(views) == maxGrants}, err
}

func (c *Console) revokeGrant(r *request) (notice, error) {
	return done("Revoked. The grant's tokens no longer work."), c.Broker.Grants.Revoke(r.Context(), r.actor, r.field("id"), "")
}
