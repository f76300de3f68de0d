package grant

import (
	"context"
	"sync"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/epoch"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

// Service makes, lists, checks and revokes grants.
type Service struct {
	Book *Book
	// MayOwn refuses someone who was disabled while their request was under way.
	MayOwn func(tx *audit.Tx, owner string) error
	// OnRevoke, if it is set, learns of a grant that was revoked, in the same transaction.
	OnRevoke func(tx *audit.Tx, g *Grant) error

	db      *store.DB
	log     *audit.Log
	vault   *vault.Vault
	catalog *catalog.Catalog
	epochs  *epoch.Register
	hasher  *seal.Hasher
	grants  *seal.Table[Grant]
	tokens  *seal.Table[token]
	// attached has the ids of the runs that are connected now.
	attached sync.Map
	// absent has, for each node that has money reserved, when it was first missed.
	absent map[int64]time.Time
}

// New returns the grants in db.
func New(db *store.DB, keys *seal.Keys, log *audit.Log, v *vault.Vault, c *catalog.Catalog) *Service {
	s := &Service{
		Book: NewBook(), MayOwn: func(*audit.Tx, string) error { return nil },
		db: db, log: log, vault: v, catalog: c, epochs: epoch.New(db, keys), hasher: keys.Hasher("proxy token"),
		grants: seal.OpenTable(db, keys, grantLayout), tokens: seal.OpenTable(db, keys, tokenLayout),
	}
	log.OnClockSetBack(s.lapseExpired)
	return s
}

var errNoGrant = fault.New(fault.NotFound, "there is no such grant").Try("see them with: keyvalet grant list --all")

var grantLayout = seal.Layout[Grant]{
	Name: "grants", Label: "grant", Indexed: []string{"owner", "created_at", "ends_at"},
	Index: func(g *Grant) []any {
		ends := g.ExpiresAt
		if g.Status == Revoked {
			ends = g.RevokedAt
		}
		return []any{g.Owner, g.CreatedAt.UnixMilli(), ends.UnixMilli()}
	},
	Missing: func([]string) error { return errNoGrant },
}

func (s *Service) query(ctx context.Context, q store.Querier, rest string, args ...any) ([]*Grant, error) {
	return s.grants.Where(ctx, q, rest, args...)
}

// load reads a grant that the caller may change.
func (s *Service) load(ctx context.Context, q store.Querier, id string) (*Grant, error) {
	return s.grants.Get(ctx, q, id)
}

// cached returns a grant that is shared with other callers, and so must not be changed.
func (s *Service) cached(ctx context.Context, id string) (*Grant, error) {
	return s.grants.Cached(ctx, id)
}

// owned loads one of the actor's grants. A grant of anyone else is reported as not found.
func (s *Service) owned(ctx context.Context, q store.Querier, actor identity.Actor, id string) (*Grant, error) {
	g, err := s.load(ctx, q, id)
	if err == nil && g.Owner != actor.ID {
		return nil, errNoGrant
	}
	return g, err
}

// Save stores a grant, in the caller's transaction.
func (s *Service) Save(tx *audit.Tx, g *Grant) error {
	if g.Status == Revoked || g.Status == Denied {
		tx.Stops()
	}
	return s.grants.Put(tx.Tx, g.ID, g)
}

func (s *Service) status(g *Grant, now time.Time) string {
	if g.Status != Approved && g.Status != Pending || now.Before(g.ExpiresAt) {
		return g.Status
	}
	// A run that is attached stays live: after a laptop's sleep, its first call can come before its grant is renewed.
	if _, ok := s.attached.Load(g.ID); ok && (g.NotAfter.IsZero() || now.Before(g.NotAfter)) {
		return Approved
	}
	return Expired
}

// View is a grant as its owner sees it.
type View struct {
	Grant
	// Totals are for the current period, and Lifetime for all of them.
	Totals
	Lifetime Totals `json:"lifetime"`
}

func (s *Service) view(ctx context.Context, g *Grant) (View, error) {
	now := time.Now()
	lifetime, err := readTotals(ctx, s.db, accountDay{g.ID, ""})
	v := View{*g, lifetime, lifetime}
	if err == nil && g.Limits.Period != "" {
		v.Totals, err = readTotals(ctx, s.db, accountDay{g.ID, g.Limits.Period.Start(now)})
	}
	v.Status = s.status(g, now)
	return v, err
}

// Get returns one of the actor's grants.
func (s *Service) Get(ctx context.Context, actor identity.Actor, id string) (View, error) {
	_ = s.log.Flush() // so that finished calls are counted; a full disk must not hide the grant
	g, err := s.owned(ctx, s.db, actor, id)
	if err != nil {
		return View{}, err
	}
	return s.view(ctx, g)
}

// List returns up to limit of the actor's grants, newest first: the live ones, or all.
func (s *Service) List(ctx context.Context, actor identity.Actor, all bool, limit int) ([]View, error) {
	_ = s.log.Flush() // as in Get
	var endsAfter int64
	if !all {
		endsAfter = time.Now().UnixMilli()
	}
	grants, err := s.query(ctx, s.db, `WHERE owner = $1 AND ends_at > $2 ORDER BY created_at DESC LIMIT $3`, actor.ID, endsAfter, limit)
	views := []View{}
	for _, g := range grants {
		if err == nil && g.Owner == actor.ID {
			var v View
			v, err = s.view(ctx, g)
			views = append(views, v)
		}
	}
	return views, err
}

// Live counts the grants that can still be used.
func (s *Service) Live(ctx context.Context) (int, error) {
	return store.One[int](ctx, s.db, `SELECT COUNT(*) FROM grants WHERE ends_at > $1`, time.Now().UnixMilli())
}

// Revoke ends a grant or, if tokenID is not empty, one of its tokens. Doing it again changes nothing.
func (s *Service) Revoke(ctx context.Context, actor identity.Actor, id, tokenID string) error {
	return s.log.Change(ctx, actor, "grant.revoke", func(tx *audit.Tx, e *audit.Entry) error {
		g, err := s.owned(ctx, tx, actor, id)
		if err != nil {
			return err
		}
		e.GrantID = g.ID
		if tokenID != "" {
			e.Event, e.Detail = "token.revoke", map[string]any{"tokenId": tokenID}
			return s.RevokeToken(tx, g.ID, tokenID)
		}
		if g.Ask != nil {
			if err := s.takeBack(tx, g); err != nil {
				return err
			}
		}
		if g.Status != Revoked {
			g.Status, g.RevokedAt = Revoked, tx.Now.Truncate(time.Millisecond)
		}
		return s.saveRevoked(tx, g)
	})
}

// RevokeToken ends one of a grant's tokens, in the caller's transaction.
func (s *Service) RevokeToken(tx *audit.Tx, grantID, id string) error {
	t, err := s.tokens.Get(tx.Context(), tx, id)
	if err != nil {
		return err
	}
	if t != nil && t.grantID == grantID {
		tx.Stops()
		t.Revoked = true
		return s.tokens.Save(tx.Tx, t)
	}
	return fault.New(fault.NotFound, "the grant has no such token").Try("use the tokenId that minting returned, or leave it out to revoke the whole grant")
}
