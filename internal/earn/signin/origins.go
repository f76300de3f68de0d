package signin

import (
	"context"
	"encoding/hex"
	"errors"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/egress"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/lazy"
	"github.com/keyvalet/keyvalet/internal/base/rate"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

const (
	maxOrigins = 20
	// A verified origin is checked again after recheckVerified, and any other after recheckOthers.
	recheckVerified = 30 * 24 * time.Hour
	recheckOthers   = 24 * time.Hour
	trustCheck      = time.Minute
	checksPerOwner  = 10
)

// Origin is a site from which an app's pages are served.
type Origin struct {
	Origin string `json:"origin"`
	// Record is the TXT record that proves it, on the origin's own host name. An origin for development has none.
	Record    string    `json:"txtRecord,omitempty"`
	Verified  bool      `json:"verified"`
	CheckedAt time.Time `json:"checkedAt,omitzero"`
	// A HighRisk origin cannot be used until the operator has Approved it. That approval also takes the place of the TXT record.
	HighRisk bool `json:"highRisk,omitempty"`
	Approved bool `json:"approved,omitempty"`
	Disabled bool `json:"disabled,omitempty"`
}

// Status describes the origin in one word: disabled, review, verified, approved or unverified.
func (o Origin) Status() string {
	switch {
	case o.Disabled:
		return "disabled"
	case o.HighRisk && !o.Approved:
		return "review"
	case o.Verified:
		return "verified"
	case o.Approved:
		return "approved"
	}
	return "unverified"
}

func (o Origin) usable() bool { return !o.Disabled && (o.Approved || !o.HighRisk) }
func (o Origin) proved() bool { return o.usable() && (o.Verified || o.Approved) }

func (o Origin) due() time.Time {
	if o.Verified {
		return o.CheckedAt.Add(recheckVerified)
	}
	return o.CheckedAt.Add(recheckOthers)
}

// origin returns the app's origin of that name or, if the app has none, a disabled origin without a name.
func (a *App) origin(name string) Origin {
	if i := slices.IndexFunc(a.Origins, func(o Origin) bool { return o.Origin == name }); i >= 0 {
		return a.Origins[i]
	}
	return Origin{Disabled: true}
}

func (a *App) serves(origin string) bool { return a.Live() && a.origin(origin).usable() }
func (a *App) proves(origin string) bool { return a.origin(origin).proved() }

// opensTo reports whether a page may sign in and out with no key. Its calls still need the secret.
func (a *App) opensTo(origin string) bool { return a != nil && a.Type == SecretKey && a.serves(origin) }

// mainOrigin returns the origin that is assumed for a sign-in that the app's server began, since no page was involved.
func (a *App) mainOrigin() string {
	for _, fits := range []func(Origin) bool{Origin.proved, Origin.usable} {
		if i := slices.IndexFunc(a.Origins, fits); i >= 0 {
			return a.Origins[i].Origin
		}
	}
	return ""
}

// due returns when the first of the app's origins must be checked again.
func (a *App) due() time.Time {
	first := time.Now().AddDate(100, 0, 0)
	for _, o := range a.Origins {
		if a.Live() && o.Record != "" && o.due().Before(first) {
			first = o.due()
		}
	}
	return first
}

var (
	errOrigin = fault.Invalid("an origin is a scheme and a host, with no path").Try("for example https://app.example.com or http://localhost:3000")
	highRisk  = lazy.Regexp(`(^|\.)(bank|insurance|int|gov|mil|(gov|gouv|gob|govt|go|gc|mil|bank)\.[a-z]{2})$`)
)

// NormalizeOrigin returns an origin as a browser writes it.
func NormalizeOrigin(text string) (string, error) {
	u, err := url.Parse(strings.TrimSpace(text))
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.User != nil || u.Path != "" && u.Path != "/" || strings.ContainsAny(text, "?#") {
		return "", errOrigin
	}
	host, err := egress.NormalizeHost(u.Host)
	if err != nil {
		return "", errOrigin
	}
	if u.Scheme == "http" && strings.TrimLeft(u.Port(), "0") == "443" {
		host += ":443"
	} else if u.Scheme == "http" {
		host = strings.TrimSuffix(host, ":80")
	}
	return u.Scheme + "://" + host, nil
}

func hostOf(origin string) string {
	u, _ := url.Parse(origin) // A stored origin always parses.
	return u.Hostname()
}

func isLocal(host string) bool {
	addr, err := netip.ParseAddr(host)
	return host == "localhost" || strings.HasSuffix(host, ".localhost") || strings.HasSuffix(host, ".local") || err == nil && addr.IsLoopback()
}

func (s *Service) addOrigin(a *App, text string) error {
	name, err := NormalizeOrigin(text)
	if err != nil {
		return err
	}
	host := hostOf(name)
	switch {
	case a.origin(name).Origin != "":
		return fault.New(fault.Conflict, "the app has that origin already").Try("enable it, if it is disabled")
	case len(a.Origins) >= maxOrigins:
		return fault.Invalid("an app may have %d origins", maxOrigins).Try("remove one first")
	case a.Type == PublishableKey && (name == s.LinkURL || strings.HasPrefix(name, "http:") && !isLocal(host)):
		return fault.Invalid("a publishable key needs an https origin other than the broker's").Try("only local origins may use http")
	}
	o := Origin{Origin: name, HighRisk: highRisk().MatchString(host)}
	if !isLocal(host) && !strings.HasSuffix(host, ".vercel.app") {
		o.Record = "authai-verify=" + hex.EncodeToString(randomKey()[:16])
	}
	a.Origins = append(a.Origins, o)
	return nil
}

// OriginActions lists what ChangeOrigin does. Only the operator may approve or reject.
var OriginActions = []string{"add", "verify", "enable", "disable", "remove", "approve", "reject"}

// ChangeOrigin does one of the OriginActions.
func (s *Service) ChangeOrigin(ctx context.Context, actor identity.Actor, id, action, text string) (*App, error) {
	name, err := NormalizeOrigin(text)
	switch {
	case !slices.Contains(OriginActions, action):
		return nil, fault.Invalid("the action is not known").Try("use one of %s", strings.Join(OriginActions, ", "))
	case err != nil:
		return nil, err
	case action == "verify":
		return s.verifyOrigin(ctx, actor, id, name)
	}
	return s.editApp(ctx, actor, "app.origin."+action, id, func(_ *audit.Tx, a *App, detail map[string]any) error {
		detail["origin"] = name
		i := slices.IndexFunc(a.Origins, func(o Origin) bool { return o.Origin == name })
		switch {
		case action == "add":
			return s.addOrigin(a, name)
		case i < 0:
			return errNoOrigin
		case action == "remove" && len(a.Origins) == 1:
			return fault.New(fault.Conflict, "an app's last origin cannot be removed").Try("add another first, or disable it")
		case action == "remove":
			a.Origins = slices.Delete(a.Origins, i, i+1)
		case action == "approve" || action == "reject":
			a.Origins[i].Approved = action == "approve"
			return actor.RequireOperator()
		default:
			a.Origins[i].Disabled = action == "disable"
		}
		return nil
	})
}

var errNoOrigin = fault.New(fault.NotFound, "the app has no such origin").Try("add it first")

func (s *Service) verifyOrigin(ctx context.Context, actor identity.Actor, id, name string) (*App, error) {
	a, err := s.GetApp(ctx, actor, id)
	if err != nil {
		return nil, err
	}
	switch o := a.origin(name); {
	case o.Origin == "":
		return nil, errNoOrigin
	case o.Record == "":
		return nil, fault.Invalid("a local or preview origin cannot be verified").Try("it works within %d calls a day, or the operator approves it", UnprovedDailyCap)
	case o.Verified && time.Since(o.CheckedAt) < trustCheck:
		return a, nil
	}
	if err := s.windows.Take(rate.Limit{Key: "checks by " + actor.ID, Of: "checking origins", PerMinute: checksPerOwner}); err != nil {
		return nil, err
	}
	return s.checkOrigin(ctx, actor, id, a.origin(name))
}

// checkOrigin looks up an origin's TXT record and stores the result. It changes nothing if DNS does not answer.
func (s *Service) checkOrigin(ctx context.Context, actor identity.Actor, id string, o Origin) (*App, error) {
	records, err := s.Broker.Egress.TXT(ctx, hostOf(o.Origin))
	if err != nil {
		return nil, fault.New(fault.UpstreamUnreachable, "DNS did not answer for %s", hostOf(o.Origin)).Try("try again later")
	}
	return s.editApp(ctx, actor, "app.origin.verify", id, func(tx *audit.Tx, a *App, detail map[string]any) error {
		i := slices.IndexFunc(a.Origins, func(now Origin) bool { return now.Record == o.Record })
		if i < 0 {
			return errNoOrigin
		}
		a.Origins[i].Verified, a.Origins[i].CheckedAt = slices.Contains(records, o.Record), tx.Now.Truncate(time.Millisecond)
		detail["origin"], detail["verified"] = o.Origin, a.Origins[i].Verified
		return nil
	})
}

func (s *Service) recheckOrigins(ctx context.Context) error {
	// The order is random, so that names for which DNS never answers cannot keep the others from being checked.
	due, err := s.apps.Where(ctx, s.DB, `WHERE due_at < $1 ORDER BY RANDOM() LIMIT 20`, time.Now().UnixMilli())
	for _, a := range due {
		for _, o := range a.Origins {
			if o.Record != "" && time.Now().After(o.due()) && ctx.Err() == nil {
				_, failed := s.checkOrigin(ctx, identity.System, a.ID, o)
				err = errors.Join(err, failed)
			}
		}
	}
	return err
}
