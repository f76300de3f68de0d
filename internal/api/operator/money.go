package operator

import (
	"cmp"
	"strings"

	"github.com/keyvalet/keyvalet/internal/api/route"
	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/price"
)

func (a *API) mountMoney(t route.Table) {
	a.add(t, "GET /api/usage?by&since=TIME&until=TIME&grant&credential", route.Owners, "Sum usage by any of day,grant,credential,model",
		answering(a.usage))
	a.add(t, "GET /api/prices?provider", route.Owners, "List prices, in dollars for a million tokens", answering(a.listPrices))
	a.add(t, "PUT /api/prices", route.OperatorOnly, "Set a price",
		answering(a.setPrice).reads(price.Price{}).needs("provider", "model", "input", "output"))
	a.add(t, "POST /api/prices/import", route.OperatorOnly, "Import prices", taking(a.importPrices))
}

type limitsPatch struct {
	Limits *grant.Limits `json:"limits"`
}

// updateGrant lays the request's limits over the stored ones, so a limit that is left out stays, and null removes one.
func (a *API) updateGrant(r *request) (grant.View, error) {
	patch, err := r.body()
	if err != nil {
		return grant.View{}, err
	}
	err = a.Grants.SetLimits(r.Context(), r.actor, r.id(), func(limits *grant.Limits) error {
		in := limitsPatch{limits}
		if err := wire.Decode(patch, &in); err != nil || in.Limits != nil {
			return err
		}
		*limits = grant.Limits{}
		return nil
	})
	if err != nil {
		return grant.View{}, err
	}
	return a.getGrant(r)
}

func (a *API) usage(r *request) ([]grant.UsageRow, error) {
	since, errSince := r.time("since")
	until, errUntil := r.time("until")
	if err := cmp.Or(errSince, errUntil); err != nil {
		return nil, err
	}
	query := r.URL.Query()
	by := strings.Split(cmp.Or(query.Get("by"), "grant"), ",")
	return a.Grants.Usage(r.Context(), r.actor, grant.UsageQuery{By: by, Since: since, Until: until, GrantID: query.Get("grant"), Credential: query.Get("credential")})
}

func (a *API) listPrices(r *request) (price.Listing, error) {
	provider := r.URL.Query().Get("provider")
	if err := catalog.CheckName("provider", provider); err != nil && provider != "" {
		return price.Listing{}, err
	}
	return a.Broker.Prices.List(r.Context(), provider)
}

// setPrice insists on both rates: one that was forgotten would count as free.
func (a *API) setPrice(r *request) (price.Price, error) {
	var in struct {
		price.Price
		Input  *money.Amount `json:"input"`
		Output *money.Amount `json:"output"`
	}
	if err := r.decode(&in); err != nil {
		return price.Price{}, err
	}
	if in.Input == nil || in.Output == nil {
		return price.Price{}, fault.Invalid("a price needs both input and output").Try("give dollars for a million tokens; 0 is allowed")
	}
	in.Price.Input, in.Price.Output = *in.Input, *in.Output
	_, err := a.Broker.Prices.Store(r.Context(), r.actor, price.Set, &in.Price)
	return in.Price, err
}

// Imported is the answer to importing prices.
type Imported struct {
	Saved int `json:"saved"`
	// Kept counts those that the operator had set, which stay as they are.
	Kept int `json:"kept"`
}

func (a *API) importPrices(r *request, in struct {
	Prices []price.Price `json:"prices"`
}) (Imported, error) {
	prices := make([]*price.Price, len(in.Prices))
	for i := range prices {
		prices[i] = &in.Prices[i]
	}
	saved, err := a.Broker.Prices.Store(r.Context(), r.actor, price.Imported, prices...)
	return Imported{saved, len(prices) - saved}, err
}
