package signin

import (
	"cmp"
	"context"
	"crypto/rand"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// maxApps bounds one person's apps. Revoked apps count too, because every new app brings a fresh daily quota.
const maxApps = 20

// App is one tenant of the relay.
type App struct {
	ID    string `json:"id"`
	Name  string `json:"name"`
	Owner string `json:"owner"`
	// Type is the kind of key that the app must show to make calls.
	Type      KeyKind   `json:"type"`
	Origins   []Origin  `json:"origins"`
	Keys      []Key     `json:"keys"`
	RateLimit int       `json:"rateLimit"`
	DailyCap  int64     `json:"dailyCap"`
	CreatedAt time.Time `json:"createdAt"`
	RevokedAt time.Time `json:"revokedAt,omitzero"`
}

// Live reports whether the app has not been revoked.
func (a *App) Live() bool { return a.RevokedAt.IsZero() }

// AppInput registers an app.
type AppInput struct {
	Name   string  `json:"name"`
	Origin string  `json:"origin"`
	Type   KeyKind `json:"type,omitempty"`
}

// AppChange changes the parts that it sets. Only the operator may set the limits.
type AppChange struct {
	Name      *string `json:"name,omitempty"`
	RateLimit *int    `json:"rateLimit,omitempty"`
	DailyCap  *int64  `json:"dailyCap,omitempty"`
}

// NewApp is an app with keys that are shown this once.
type NewApp struct {
	*App
	Secret         string `json:"secret,omitempty"`
	PublishableKey string `json:"publishableKey,omitempty"`
}

var errNoApp = fault.New(fault.NotFound, "there is no such app").Try("see them with: keyvalet app list")

func checkName(name string) (string, error) {
	name = strings.TrimSpace(name)
	if n := utf8.RuneCountInString(name); n == 0 || n > 80 || strings.ContainsFunc(name, func(r rune) bool { return !unicode.IsGraphic(r) }) {
		return "", fault.Invalid("an app's name has 1 to 80 printable characters").Try("give the name that its users know")
	}
	return name, nil
}

// CreateApp registers an app for the actor.
func (s *Service) CreateApp(ctx context.Context, actor identity.Actor, in AppInput) (out NewApp, err error) {
	a := &App{ID: "app_" + rand.Text(), Owner: actor.ID, Type: cmp.Or(in.Type, SecretKey), RateLimit: DefaultAppRate, DailyCap: DefaultDailyCap}
	if !s.ManyApps {
		return out, fault.New(fault.Conflict, "this broker serves one app, which needs no registering").Try("start it with --signin apps")
	}
	if a.Name, err = checkName(in.Name); err != nil {
		return out, err
	}
	if err := a.Type.check(); err != nil {
		return out, err
	}
	if err := s.addOrigin(a, in.Origin); err != nil {
		return out, err
	}
	out = NewApp{App: a, PublishableKey: s.addKey(a, PublishableKey)}
	if a.Type == SecretKey {
		out.Secret = s.addKey(a, SecretKey)
	}
	return out, s.log.Change(ctx, actor, "app.create", func(tx *audit.Tx, e *audit.Entry) error {
		n, err := store.One[int](ctx, tx, `SELECT COUNT(*) FROM apps WHERE owner = $1`, actor.ID)
		if err == nil && n >= maxApps && !actor.IsOperator() {
			err = fault.Policy("a person may register %d apps", maxApps).Try("reuse one of them, or ask the operator")
		}
		if err != nil {
			return err
		}
		a.CreatedAt, e.Detail = tx.Now.Truncate(time.Millisecond), map[string]any{"appId": a.ID, "name": a.Name, "type": a.Type, "origin": a.Origins[0].Origin}
		return s.saveApp(tx, a)
	})
}

// saveApp stores an app, and rebuilds the index by which its keys and origins lead to it.
func (s *Service) saveApp(tx *audit.Tx, a *App) error {
	if err := s.apps.Put(tx.Tx, a.ID, a); err != nil {
		return err
	}
	if err := tx.Exec(`DELETE FROM app_names WHERE app_id = $1`, a.ID); err != nil {
		return err
	}
	index := func(name string, proved bool) error {
		rank := 0
		if proved {
			rank = 1
		}
		return tx.Exec(`INSERT INTO app_names (name, app_id, proved) VALUES ($1, $2, $3)`, name, a.ID, rank)
	}
	for _, k := range a.Keys {
		if err := index(k.ID, false); err != nil {
			return err
		}
	}
	for _, o := range a.Origins {
		if !a.opensTo(o.Origin) {
			continue
		}
		if err := index(o.Origin, o.proved()); err != nil {
			return err
		}
	}
	return nil
}

// own returns one of the actor's apps or, to the operator, anyone's.
func (s *Service) own(ctx context.Context, q store.Querier, actor identity.Actor, id string) (*App, error) {
	a, err := s.apps.Get(ctx, q, id)
	if err == nil && (a == nil || a.Owner != actor.ID && !actor.IsOperator() && actor != identity.System) {
		return nil, errNoApp
	}
	return a, err
}

// GetApp returns one app.
func (s *Service) GetApp(ctx context.Context, actor identity.Actor, id string) (*App, error) {
	return s.own(ctx, s.DB, actor, id)
}

// Apps lists the actor's apps or, to the operator, everyone's.
func (s *Service) Apps(ctx context.Context, actor identity.Actor) ([]*App, error) {
	if actor.IsOperator() {
		return s.apps.Where(ctx, s.DB, `ORDER BY owner, id`)
	}
	all, err := s.apps.Where(ctx, s.DB, `WHERE owner = $1 ORDER BY id`, actor.ID)
	return slices.DeleteFunc(all, func(a *App) bool { return a.Owner != actor.ID }), err
}

// editApp changes a live app. What edit puts into detail goes on record.
func (s *Service) editApp(ctx context.Context, actor identity.Actor, event, id string, edit func(tx *audit.Tx, a *App, detail map[string]any) error) (a *App, err error) {
	err = s.log.Change(ctx, actor, event, func(tx *audit.Tx, e *audit.Entry) error {
		if a, err = s.own(ctx, tx, actor, id); err != nil {
			return err
		}
		if !a.Live() {
			return fault.New(fault.Conflict, "the app was revoked").Try("register a new one")
		}
		e.Detail = map[string]any{"appId": a.ID}
		if err := edit(tx, a, e.Detail); err != nil {
			return err
		}
		return s.saveApp(tx, a)
	})
	return a, err
}

// UpdateApp renames an app, or sets its limits.
func (s *Service) UpdateApp(ctx context.Context, actor identity.Actor, id string, in AppChange) (*App, error) {
	return s.editApp(ctx, actor, "app.update", id, func(_ *audit.Tx, a *App, detail map[string]any) (err error) {
		if in.RateLimit != nil || in.DailyCap != nil {
			if err := actor.RequireOperator(); err != nil {
				return err
			}
		}
		a.RateLimit, a.DailyCap = *cmp.Or(in.RateLimit, &a.RateLimit), *cmp.Or(in.DailyCap, &a.DailyCap)
		if a.RateLimit < 0 || a.RateLimit > catalog.MaxRate || a.DailyCap < 0 {
			return fault.Invalid("an app's rate is from 0 to %d a minute, and its daily cap from 0 up", catalog.MaxRate).Try("0 stops its calls")
		}
		a.Name, err = checkName(*cmp.Or(in.Name, &a.Name))
		detail["name"], detail["rateLimit"], detail["dailyCap"] = a.Name, a.RateLimit, a.DailyCap
		return err
	})
}

// RevokeApp ends an app with all of its sign-ins, and frees its origins.
func (s *Service) RevokeApp(ctx context.Context, actor identity.Actor, id string) (*App, error) {
	return s.editApp(ctx, actor, "app.revoke", id, func(tx *audit.Tx, a *App, _ map[string]any) error { return s.endApp(tx, a) })
}

func (s *Service) endApp(tx *audit.Tx, a *App) error {
	tx.Stops()
	a.RevokedAt, a.Keys = tx.Now.Truncate(time.Millisecond), []Key{}
	if err := s.grants.RevokeAll(tx, a.ID); err != nil {
		return err
	}
	return tx.Exec(`DELETE FROM sign_ins WHERE app_id = $1`, a.ID)
}

// RevokeAppsOf ends the apps of a person who is being disabled.
func (s *Service) RevokeAppsOf(tx *audit.Tx, owner string) error {
	all, err := s.apps.Where(tx.Context(), tx, `WHERE owner = $1`, owner)
	if err != nil {
		return err
	}
	for _, a := range all {
		if !a.Live() {
			continue
		}
		if err := s.endApp(tx, a); err != nil {
			return err
		}
		if err := s.saveApp(tx, a); err != nil {
			return err
		}
	}
	return nil
}

// AppUsage returns an app's calls and its users' spend, for each of the last 30 days.
func (s *Service) AppUsage(ctx context.Context, actor identity.Actor, id string) ([]grant.UsageRow, error) {
	a, err := s.GetApp(ctx, actor, id)
	if err != nil {
		return nil, err
	}
	return s.grants.Usage(ctx, identity.Actor{ID: a.ID}, grant.UsageQuery{By: []string{"day"}, Since: time.Now().AddDate(0, 0, -29)})
}
