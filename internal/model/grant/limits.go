package grant

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/price"
)

// Limits cap a grant. A limit that is nil does not apply. If the budget has a period, MaxRequests also starts afresh in each period.
type Limits struct {
	money.Budget
	MaxRequests *int64 `json:"maxRequests,omitempty"`
	// RateLimit is requests in any one minute.
	RateLimit *int `json:"rateLimit,omitempty"`
	// Models lists exact names of models, or the beginnings of names followed by *. An empty list allows every model.
	Models []string `json:"models,omitempty"`
	// AllowUnbounded admits calls whose cost has no upper bound. It is the one way to pass a cap.
	AllowUnbounded bool `json:"allowUnbounded,omitempty"`
}

// Validate refuses limits that cannot be applied.
func (l *Limits) Validate() error {
	switch {
	case l.MaxRequests != nil && *l.MaxRequests < 0:
		return fault.Invalid("maxRequests cannot be negative").Try("leave it out for no limit")
	case l.RateLimit != nil && (*l.RateLimit < 0 || *l.RateLimit > catalog.MaxRate):
		return fault.Invalid("rateLimit must be from 0 to %d calls a minute", catalog.MaxRate).Try("leave it out for no limit")
	case len(l.Models) > 256 || slices.ContainsFunc(l.Models, func(m string) bool { return !price.ValidModel(strings.TrimSuffix(m, "*")) }):
		return fault.Invalid("models must list at most 256 models' names").Try("for example gpt-4o-mini, or claude-haiku-* for all that begin so")
	}
	return l.Check()
}

// AllowsModel reports whether a call may name the model.
func (l *Limits) AllowsModel(model string) bool {
	return len(l.Models) == 0 || price.ValidModel(model) && slices.ContainsFunc(l.Models, func(allowed string) bool {
		start, open := strings.CutSuffix(price.Name(allowed), "*")
		return price.Name(model) == start || open && strings.HasPrefix(price.Name(model), start)
	})
}

// SetLimits lets edit change a live grant's limits. What the grant has used so far still counts against them.
func (s *Service) SetLimits(ctx context.Context, actor identity.Actor, id string, edit func(*Limits) error) error {
	return s.log.Change(ctx, actor, "grant.update", func(tx *audit.Tx, e *audit.Entry) error {
		g, err := s.owned(ctx, tx, actor, id)
		if err != nil {
			return err
		}
		if status := s.status(g, time.Now()); status != Approved {
			return fault.New(fault.Conflict, "the grant is %s", status).Try("make a new one with: keyvalet token mint")
		}
		if err := edit(&g.Limits); err != nil {
			return err
		}
		if err := g.Limits.Validate(); err != nil {
			return err
		}
		e.GrantID, e.Detail = g.ID, map[string]any{"limits": g.Limits}
		return s.Save(tx, g)
	})
}
