package price

import (
	"cmp"
	"context"
	_ "embed"
	"encoding/json"
	"maps"
	"slices"
	"sync"

	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

//go:embed table.json
var tableFile []byte

// Listing is prices, with the date and sources of the built-in ones.
type Listing struct {
	Date    string            `json:"date"`
	Sources map[string]string `json:"sources"`
	Prices  []*Price          `json:"prices"`
}

var builtIn = sync.OnceValue(func() (l Listing) {
	if err := json.Unmarshal(tableFile, &l); err != nil {
		panic(err) // a test parses it
	}
	return l
})

// Table serves prices. The operator's come before the built-in ones.
type Table struct {
	db     *store.DB
	stored *seal.Table[Price]
	log    *audit.Log
	cache  *store.Shared[Models]
}

var priceLayout = seal.Layout[Price]{
	Name: "prices", Label: "price", DerivedTopic: "prices", Key: []string{"provider", "model"},
	Identity: func(p *Price) []string { return []string{p.Provider, p.Model} },
}

// New returns the table in db.
func New(db *store.DB, keys *seal.Keys, log *audit.Log) *Table {
	return &Table{db: db, log: log, stored: seal.OpenTable(db, keys, priceLayout), cache: store.NewShared[Models](db, priceLayout.DerivedTopic, 1024)}
}

// Models maps the names of one provider's models to their prices.
type Models map[string]*Price

// Find returns a model's own price, or else its family's, or nil.
func (m Models) Find(model string) *Price {
	if p := m[Name(model)]; p != nil || len(m) == 0 {
		return p
	}
	return m[Family(Name(model))]
}

// load returns the built-in prices and then the stored ones, of one provider or of all.
func (t *Table) load(ctx context.Context, q store.Querier, only string) ([]*Price, error) {
	all := slices.DeleteFunc(slices.Clone(builtIn().Prices), func(p *Price) bool { return only != "" && p.Provider != only })
	stored, err := t.stored.Where(ctx, q, `WHERE provider = $1 OR $1 = ''`, only)
	return append(all, stored...), err
}

// Of returns a provider's prices.
func (t *Table) Of(ctx context.Context, provider string) (Models, error) {
	return t.cache.Get(provider, func() (Models, error) {
		all, err := t.load(ctx, t.db, provider)
		models := Models{}
		for _, p := range all {
			models[p.Model] = p
		}
		return models, err
	})
}

func byName(all []*Price) map[[2]string]*Price {
	named := map[[2]string]*Price{}
	for _, p := range all {
		named[[2]string{p.Provider, p.Model}] = p
	}
	return named
}

// List returns the prices in force, of one provider or of all.
func (t *Table) List(ctx context.Context, provider string) (Listing, error) {
	all, err := t.load(ctx, t.db, provider)
	l := builtIn()
	l.Prices = slices.AppendSeq([]*Price{}, maps.Values(byName(all)))
	slices.SortFunc(l.Prices, func(a, b *Price) int {
		return cmp.Or(cmp.Compare(a.Provider, b.Provider), cmp.Compare(a.Model, b.Model))
	})
	return l, err
}

// Store saves all of the prices or none, and returns how many it saved. source is Set or Imported. An import does not replace a price
// that the operator set.
func (t *Table) Store(ctx context.Context, actor identity.Actor, source string, prices ...*Price) (saved int, err error) {
	if err := actor.RequireOperator(); err != nil {
		return 0, err
	}
	err = t.log.Change(ctx, actor, "price."+source, func(tx *audit.Tx, e *audit.Entry) error {
		all, err := t.load(tx.Context(), tx, "")
		if err != nil {
			return err
		}
		current := byName(all)
		for _, p := range prices {
			p.Model, p.Source = Name(p.Model), source
			if old := current[[2]string{p.Provider, p.Model}]; old != nil && source == Imported && old.Source == Set {
				continue
			} else if old != nil { // a price that gives no token limits keeps the old ones
				p.MaxInputTokens, p.MaxOutputTokens = cmp.Or(p.MaxInputTokens, old.MaxInputTokens), cmp.Or(p.MaxOutputTokens, old.MaxOutputTokens)
			}
			if err := t.save(tx, p); err != nil {
				return err
			}
			saved++
		}
		e.Detail = map[string]any{"prices": saved}
		if len(prices) == 1 {
			e.Detail["price"] = prices[0]
		}
		return nil
	})
	return saved, err
}

func (t *Table) save(tx *audit.Tx, p *Price) error {
	if err := p.check(); err != nil {
		return err
	}
	return t.stored.Save(tx.Tx, p)
}
