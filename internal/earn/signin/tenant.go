package signin

import (
	"context"
	"slices"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/store"
)

// Caller is what a request shows of who sent it.
type Caller struct{ JWT, Secret, PublishableKey, Origin, Address string }

// ErrConflictingKeys refuses a request that shows both of an app's keys.
var ErrConflictingKeys = fault.Invalid("conflicting_credentials").Try("send x-authai-secret or x-authai-publishable-key, not both")

// unauthorized is every failure to authenticate. Its message is for the log only.
func unauthorized(why string) error {
	return fault.New(fault.TokenInvalid, "%s", why).Try("sign in again")
}

// tenant is the app that a request is for. An origin alone may fit several.
type tenant struct {
	app *App
	// origin is the origin of the page that sent the request. It is empty if the app's secret was shown.
	origin string
	// keyed is set if a key named the app. shared is set if only the origin did, and another app has that origin too.
	keyed, shared bool
}

// Admit refuses a caller that does not belong to any app.
func (s *Service) Admit(ctx context.Context, c Caller) error {
	_, err := s.resolve(ctx, c, false)
	return err
}

// resolve finds a request's app by its secret, its publishable key or its origin, in that order. If the first of those that the
// request shows is wrong, the others are not tried. An origin alone is not enough for making calls.
func (s *Service) resolve(ctx context.Context, c Caller, forCalls bool) (t tenant, err error) {
	t.origin, _ = NormalizeOrigin(c.Origin) // A malformed origin becomes empty, and matches no app.
	switch {
	case !s.ManyApps:
		return tenant{app: &App{Name: s.Name}, origin: t.origin, keyed: true}, nil
	case c.Secret != "" && c.PublishableKey != "":
		return t, ErrConflictingKeys
	case c.Secret != "":
		t.app, err = s.appByKey(ctx, SecretKey, c.Secret)
		return tenant{app: t.app, keyed: true}, err
	case c.PublishableKey != "":
		if t.app, err = s.appByKey(ctx, PublishableKey, c.PublishableKey); err != nil {
			return t, err
		}
		t.keyed = true
		if !t.app.serves(t.origin) || forCalls && t.app.Type != PublishableKey {
			return t, unauthorized("the publishable key is not for this origin, or not for calls")
		}
		return t, nil
	case forCalls || t.origin == "":
		return t, unauthorized("the request has no app key")
	}
	return s.byOrigin(ctx, t.origin)
}

func (s *Service) appByKey(ctx context.Context, kind KeyKind, text string) (*App, error) {
	id, genuine := s.keyID(kind, text)
	if !genuine {
		return nil, unauthorized("the app key is not one of this broker's")
	}
	appID, err := s.byKey.Get(id, func() (string, error) {
		return store.One[string](ctx, s.DB, `SELECT app_id FROM app_names WHERE name = $1`, id)
	})
	if err != nil {
		return nil, err
	}
	app, err := s.apps.Cached(ctx, appID)
	if err == nil && (app == nil || !app.Live() || !slices.ContainsFunc(app.Keys, func(k Key) bool { return k.ID == id })) {
		err = unauthorized("the app key was revoked")
	}
	return app, err
}

// byOrigin finds the app that has an origin. An app that has proved the origin wins over those that only claim it.
func (s *Service) byOrigin(ctx context.Context, origin string) (tenant, error) {
	var found []*App
	var id string
	var ids []string
	err := store.Each(ctx, s.DB, `SELECT app_id FROM app_names WHERE name = $1 ORDER BY proved DESC LIMIT 2`, []any{origin}, []any{&id}, func() error {
		ids = append(ids, id)
		return nil
	})
	if err != nil {
		return tenant{}, err
	}
	for _, id := range ids {
		app, err := s.apps.Cached(ctx, id)
		if err != nil {
			return tenant{}, err
		}
		if app.opensTo(origin) {
			found = append(found, app)
		}
	}
	if found == nil {
		return tenant{}, unauthorized("no app has the request's origin")
	}
	return tenant{app: found[0], origin: origin, shared: len(found) > 1 && found[0].proves(origin) == found[1].proves(origin)}, nil
}

// appOf returns the app with the given id, if the tenant may act for it. A page may act for any app that has
// its origin, so that an app's users are not shut out when another app claims the same origin later.
func (s *Service) appOf(ctx context.Context, t tenant, id string) (*App, error) {
	if t.app.ID == id {
		return t.app, nil
	}
	if !t.keyed && id != "" {
		if app, err := s.apps.Cached(ctx, id); err != nil || app.opensTo(t.origin) {
			return app, err
		}
	}
	return nil, unauthorized("it belongs to another app")
}
