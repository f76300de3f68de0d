package signin

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/rand"
	"math/big"
	"net/http"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/base/rate"
	"github.com/keyvalet/keyvalet/internal/base/textfile"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/inject"
)

// The budget of a sign-in whose user does not choose one.
const (
	DefaultBudget     = 5 * money.Dollar
	DefaultDailyCalls = 200
)

const (
	// codeLetters has no vowels, so a code spells nothing (RFC 8628, section 6.1).
	codeLetters       = "BCDFGHJKLMNPQRSTVWXZ"
	guessesPerAddress = 10
	guessesInAll      = 3000
	maxWrongKeys      = 5
	maxKeyBytes       = 1 << 10
)

func newCode() string {
	code := []byte("XXXX-XXXX")
	for i := range code {
		if code[i] == 'X' {
			n, _ := rand.Int(rand.Reader, big.NewInt(int64(len(codeLetters)))) // The system's source of randomness does not fail.
			code[i] = codeLetters[n.Int64()]
		}
	}
	return string(code)
}

func (s *Service) codeID(code string) string {
	return s.digest("code", strings.ToUpper(strings.Join(strings.Fields(strings.ReplaceAll(code, "-", " ")), "")))
}

// Asked is what the consent page shows.
type Asked struct {
	// AppName is the app's own claim. Origin is the page that began the sign-in, or else the app's, and Verified whether the app has proved it.
	AppName, Origin string
	Verified        bool
	Provider        Provider
	// Elsewhere is set if the sign-in was begun from another address than the user's.
	Elsewhere bool
	Lifetime  time.Duration
}

var errNoCode = fault.New(fault.NotFound, "the code is wrong, used or expired").Try("check it against the app, or begin the sign-in again there")

// waits reports whether the attempt exists and still awaits its user's answer.
func (a *attempt) waits() bool {
	return a != nil && a.Box == nil && a.Failure == "" && time.Now().Before(a.ExpiresAt)
}

// guess runs a look-up by something that a stranger might try to guess. Only look-ups that find nothing count against the limits.
// One address has one look-up at a time, so that parallel guesses cannot pass a limit before they are counted.
func (s *Service) guess(ctx context.Context, address string, find func() (bool, error)) error {
	limits := []rate.Limit{rate.Address("guess", address, guessesPerAddress), {Of: "the limit for wrong codes", PerMinute: guessesInAll}}
	return s.DB.Exclusive(ctx, limits[0].Key, func() error {
		// The overall limit binds only those who have missed, so that strangers cannot shut everyone out.
		missed := s.windows.Check(time.Now(), rate.Address("guess", address, 1)) != nil
		refusal := s.windows.Check(time.Now(), limits...)
		if missed && refusal != nil {
			refusal.Message = "there were too many wrong tries"
			return refusal.Try("wait a minute")
		}
		found, err := find()
		if err == nil && !found {
			s.windows.Count(time.Now(), limits...)
		}
		return err
	})
}

func (s *Service) byCode(ctx context.Context, code, address string) (a *attempt, _ error) {
	err := s.guess(ctx, address, func() (bool, error) {
		id := s.codeID(code)
		found, err := s.attempts.Where(ctx, s.DB, `WHERE code = $1`, id)
		if err == nil && len(found) == 1 && found[0].Code == id && found[0].waits() {
			a = found[0]
		}
		return a != nil, err
	})
	if err == nil && a == nil {
		err = errNoCode
	}
	return a, err
}

func (s *Service) app(ctx context.Context, id string) (*App, error) {
	if id == "" {
		return &App{Name: s.Name}, nil
	}
	app, err := s.apps.Cached(ctx, id)
	if err == nil && app == nil {
		err = errNoApp
	}
	return app, err
}

// Find returns the sign-in that waits under a code.
func (s *Service) Find(ctx context.Context, code, address string) (Asked, error) {
	a, err := s.byCode(ctx, code, address)
	if err != nil {
		return Asked{}, err
	}
	app, err := s.app(ctx, a.App)
	if err != nil {
		return Asked{}, err
	}
	origin := cmp.Or(a.Origin, app.mainOrigin())
	elsewhere := rate.Address("", a.Address, 0) != rate.Address("", address, 0) && (!isLocal(a.Address) || !isLocal(address))
	return Asked{cmp.Or(app.Name, origin, "An app"), origin, app.proves(origin), providerOf(a.Provider, a.Pasted), elsewhere, s.Lifetime}, nil
}

// errPageNotSeen refuses consent that did not come from the page on which the app is named.
var errPageNotSeen = fault.New(fault.Conflict, "nothing was given yet").Try("check which app asks, then answer again on this page")

// visitor identifies a client's address, or its network in IPv6, without storing it. On this machine, all addresses are one.
func (s *Service) visitor(purpose, address string) string {
	if isLocal(address) {
		address = "localhost"
	}
	return s.digest(purpose, rate.Address("", address, 0).Key)
}

// FormKey returns the hidden field that the consent page's forms carry for a client.
func (s *Service) FormKey(address string) string { return s.visitor("form", address) }

// NoteShown records that a client is being shown the consent page for a device flow's code. Only that client can then consent.
func (s *Service) NoteShown(ctx context.Context, code, address string) error {
	a, err := s.byCode(ctx, code, address)
	if err != nil {
		return err
	}
	visitor := s.visitor("shown", address)
	if a.ShownTo == visitor {
		return nil
	}
	return s.answer(ctx, "signin.show", a, func(stored *attempt) { stored.ShownTo = visitor })
}

// cameFromPage reports whether an answer was sent with the page's own form, by the client that was shown which app asks.
// A pasted key needs no such check, since only its user has it. A device flow has nothing else that an app could not supply.
func (s *Service) cameFromPage(a *attempt, in Answer) bool {
	return a.ShownTo == s.visitor("shown", in.Address) && hmac.Equal([]byte(in.FormKey), []byte(s.FormKey(in.Address)))
}

// Budget is what a user allows one sign-in: dollars in all or, on a subscription, calls a day. A nil field takes the default.
type Budget struct {
	Amount     *money.Amount
	DailyCalls *int64
}

func (b Budget) limits(p Provider) grant.Limits {
	if p.Subscription {
		return grant.Limits{Budget: money.Budget{Period: money.Day}, MaxRequests: cmp.Or(b.DailyCalls, new(int64(DefaultDailyCalls)))}
	}
	return grant.Limits{Budget: money.Budget{MaxBudgetCents: (*money.Cents)(cmp.Or(b.Amount, new(DefaultBudget)))}}
}

// Answer is a user's consent, with the budget that they chose.
type Answer struct {
	Code, Address, APIKey string
	// FormKey is the hidden field of the page that sent the answer.
	FormKey string
	Budget
}

// Consented tells the user how to go on.
type Consented struct {
	// ManageKey lets the user see, change and end the sign-in. The app never gets it.
	ManageKey string
	// For a device flow, UserCode is the vendor's code, and VerificationURL the vendor's page at which to enter it.
	UserCode, VerificationURL string
}

// Consent takes a user's consent: it checks their key with the provider, or begins the vendor's device flow.
func (s *Service) Consent(ctx context.Context, in Answer) (out Consented, _ error) {
	a, err := s.byCode(ctx, in.Code, in.Address)
	if err != nil {
		return out, err
	}
	if !a.Pasted && !s.cameFromPage(a, in) {
		return out, errPageNotSeen
	}
	a.Limits, out.ManageKey = in.limits(providerOf(a.Provider, a.Pasted)), s.manageKey(a.GrantID)
	if err := a.Limits.Validate(); err != nil {
		return out, err
	}
	if a.Pasted {
		err = s.takeKey(ctx, a, textfile.Value(in.APIKey))
	} else if flow, failed := s.beginFlow(ctx, a); failed == nil {
		out.UserCode, out.VerificationURL = flow.UserCode, flow.VerificationURL
	} else {
		err = failed
	}
	if err != nil {
		return Consented{}, err
	}
	return out, s.answer(ctx, "signin.consent", a, func(now *attempt) { *now = *a })
}

// Decline ends a sign-in that its user refused.
func (s *Service) Decline(ctx context.Context, code, address string) error {
	a, err := s.byCode(ctx, code, address)
	if err != nil {
		return err
	}
	return s.answer(ctx, "signin.decline", a, func(now *attempt) { now.Failure = "the user declined" })
}

// answer changes an attempt that still waits for its user.
func (s *Service) answer(ctx context.Context, event string, a *attempt, change func(*attempt)) error {
	return s.log.Change(ctx, identity.Actor{ID: ownerOf(a.App)}, event, func(tx *audit.Tx, e *audit.Entry) error {
		now, err := s.attempts.Get(ctx, tx, a.ID)
		if err != nil || !now.waits() {
			return cmp.Or(err, error(errNoCode))
		}
		change(now)
		e.GrantID, e.Detail = a.GrantID, map[string]any{"provider": a.Provider}
		return s.attempts.Put(tx.Tx, a.ID, now)
	})
}

func (s *Service) takeKey(ctx context.Context, a *attempt, key string) error {
	p := catalog.BuiltIn(a.Provider)
	if key == "" || len(key) > maxKeyBytes || strings.ContainsFunc(key, func(r rune) bool { return r <= ' ' || r > '~' || r == '{' }) {
		return fault.Invalid("the API key is missing, or has characters that no key has").Try("copy it again from %s, as one line", p.Name)
	}
	// The page must not become a way to test stolen keys, so a try counts before it is made.
	spent := false
	err := s.answer(ctx, "signin.check-key", a, func(now *attempt) {
		if now.WrongKeys++; now.WrongKeys > maxWrongKeys {
			spent, now.Failure = true, "too many keys were refused"
		}
	})
	if err != nil || spent {
		return cmp.Or(err, error(errNoCode))
	}
	if err := s.checkKey(ctx, p, key); err != nil {
		return err
	}
	return a.lock(progress{Secret: &secret{Key: key}})
}

func (s *Service) checkKey(ctx context.Context, p *catalog.Provider, key string) error {
	probe := p.Credential.Test
	strategy, err := inject.New(p.Credential.Auth, key, inject.Env{})
	if err != nil {
		return err
	}
	r, err := http.NewRequestWithContext(ctx, probe.Method, "https://"+p.Credential.Hosts[0]+probe.Path, nil)
	if err != nil {
		return err
	}
	for name, value := range probe.Headers {
		r.Header.Set(name, value)
	}
	if _, err := strategy.Inject(r); err != nil {
		return err
	}
	resp, err := s.Broker.Egress.HTTP(false).Do(r)
	if err == nil {
		_ = resp.Body.Close() // Only the status matters.
	}
	switch {
	case err != nil || resp.StatusCode >= 500 || resp.StatusCode == http.StatusTooManyRequests:
		return fault.New(fault.UpstreamUnreachable, "%s could not be asked about the key", p.Name).Try("try again in a moment")
	case resp.StatusCode/100 != 2:
		return fault.Invalid("%s refused the key", p.Name).Try("copy it again, and check that it may list models")
	}
	return nil
}
