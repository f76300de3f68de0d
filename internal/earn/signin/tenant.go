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
	// origin is the page's, if that counted. shared is set if only it was shown, and other apps have it too.
	origin        string
	keyed, shared bool
}

// Admit refuses a caller that is no app's.
func (s *Service) Admit(ctx context.Context, c Caller) error {
	_, err := s.resolve(ctx, c, false)
	return err
}

// resolve takes the first header that is there, and never falls through to the next. Calls need a key.
func (s *Service) resolve(ctx context.Context, c Caller, forCalls bool) (t tenant, err error) {
	t.origin, _ = NormalizeOrigin(c.Origin) // one that is not valid matches nothing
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
		if t.keyed = true; !t.app.serves(t.origin) || forCalls && t.app.Type != PublishableKey {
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

// byOrigin lets an app that has proved an origin win over those that only claim it.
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

// appOf returns the app with the given id, if the tenant may act for it. A later claim on its origin does not shut its users out.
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
