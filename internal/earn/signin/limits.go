package signin

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/rate"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// An app's limits, unless the operator has set others.
const (
	DefaultAppRate  = 60
	DefaultDailyCap = 1000
	// UnprovedDailyCap is shared by an app's sign-ins from origins that it has not proved.
	UnprovedDailyCap = 100
)

// State is a position of the kill switch.
type State string

// The states. In ReadOnly a user can still ask who they are and sign out, but can make no calls.
const (
	Healthy   State = "healthy"
	PausedNew State = "paused-new"
	ReadOnly  State = "read-only"
)

var states = []State{Healthy, PausedNew, ReadOnly}

const (
	pauseID = "kill switch"
	// allCalls is the ledger's account for the whole relay.
	allCalls = "sign-in calls"
)

// Switch describes the kill switch. State is the stricter of what the operator set and what today's calls have caused.
type Switch struct {
	State      State `json:"state"`
	Set        State `json:"set"`
	CallsToday int64 `json:"callsToday"`
	DailyCap   int64 `json:"dailyCap"`
}

// automatic returns the state that so many calls in a day cause. It is stored nowhere, so it clears with the day.
func (s *Service) automatic(calls int64) State {
	switch {
	case s.DailyCap == 0 || calls*10 < s.DailyCap*8:
		return Healthy
	case calls < s.DailyCap:
		return PausedNew
	}
	return ReadOnly
}

// setState returns the state that the operator has set.
func (s *Service) setState(ctx context.Context) (State, error) {
	set, err := s.pause.Cached(ctx, pauseID)
	return *cmp.Or(set, new(Healthy)), err
}

func (s *Service) readSwitch(ctx context.Context) (Switch, error) {
	set, err := s.setState(ctx)
	calls, countErr := s.grants.CallsToday(ctx, allCalls)
	return Switch{states[max(slices.Index(states, set), slices.Index(states, s.automatic(calls)))], set, calls, s.DailyCap}, cmp.Or(err, countErr)
}

// Switch returns the kill switch to the operator.
func (s *Service) Switch(ctx context.Context, actor identity.Actor) (Switch, error) {
	if err := actor.RequireOperator(); err != nil {
		return Switch{}, err
	}
	return s.readSwitch(ctx)
}

// Pause sets the kill switch. A console log-in cannot, so a stolen one cannot lift it.
func (s *Service) Pause(ctx context.Context, actor identity.Actor, to State) (Switch, error) {
	switch {
	case !actor.IsOperator() || actor.Console:
		return Switch{}, fault.Policy("only the operator token sets the kill switch").Try("run on the broker's machine: keyvalet pause")
	case !slices.Contains(states, to):
		return Switch{}, fault.Invalid("the state is not known").Try("use healthy, paused-new or read-only")
	}
	err := s.log.Change(ctx, actor, "signin.pause", func(tx *audit.Tx, e *audit.Entry) error {
		e.Detail = map[string]any{"state": to}
		if to != Healthy {
			tx.Stops()
		}
		return s.pause.Put(tx.Tx, pauseID, &to)
	})
	if err != nil {
		return Switch{}, err
	}
	return s.readSwitch(ctx)
}

var errReadOnly = fault.New(fault.VaultUnavailable, "the relay is paused (read-only) and makes no calls").Try("try again later; the user is still signed in")

func (s *Service) allowStart(ctx context.Context) error {
	now, err := s.readSwitch(ctx)
	if err == nil && now.State != Healthy {
		return fault.New(fault.VaultUnavailable, "new sign-ins are paused").Try("try again later")
	}
	return err
}

// allowCall refuses calls while the operator has paused them. The daily cap is checked by the ledger, which counts exactly.
func (s *Service) allowCall(ctx context.Context) error {
	set, err := s.setState(ctx)
	if set == ReadOnly {
		return errReadOnly
	}
	return err
}

// userShare returns how much of a limit that users have in common one of them may use: half, rounded up.
// Whatever one user does, the others are left with the rest.
func userShare[N int | int64](limit N) N { return limit - limit/2 }

// rates returns the limits on a sign-in's calls in one minute.
func (s *Service) rates(session *Session) (all []rate.Limit) {
	if s.ManyApps {
		all = append(all, rate.Limit{Key: session.app.ID, Of: "the app's limit", PerMinute: session.app.RateLimit})
	}
	if s.UserRate > 0 {
		perMinute := s.UserRate
		if s.ManyApps {
			perMinute = min(perMinute, userShare(session.app.RateLimit))
		}
		all = append(all, rate.Limit{Key: "user " + session.UserID, Of: "the limit for one user", PerMinute: perMinute})
	}
	if s.AddressRate > 0 {
		all = append(all, rate.Address("calls of "+session.app.ID, session.address, s.AddressRate))
	}
	return all
}

// caps returns the limits on a sign-in's calls in one day: those that it shares with others, and its user's share of each.
func (s *Service) caps(session *Session) []grant.Cap {
	shared := s.sharedCaps(session)
	if s.UserRate == 0 { // The operator has turned the limits for one user off.
		return shared
	}
	all := slices.Clone(shared)
	for _, c := range shared {
		all = append(all, dailyCap(c.Account+" by "+session.UserID, userShare(c.PerDay), "one user", "the rest is kept for other users"))
	}
	return all
}

func (s *Service) sharedCaps(session *Session) (all []grant.Cap) {
	if s.DailyCap > 0 {
		all = append(all, grant.Cap{Account: allCalls, PerDay: s.DailyCap, Refusal: func() *fault.Error { return errReadOnly }, Counted: s.recordThreshold})
	}
	if s.ManyApps {
		app := session.app
		all = append(all, dailyCap(app.ID, app.DailyCap, "the app", "its builder can ask the operator for more"))
		if app.Owner != identity.OperatorID && s.DailyCap > 0 { // Without this cap, one builder's apps together could pause the relay.
			all = append(all, dailyCap("apps of "+app.Owner, max(app.DailyCap, s.DailyCap/2), "one builder's apps", "they can ask the operator for more"))
		}
		if !app.proves(cmp.Or(session.record.Origin, app.mainOrigin())) {
			all = append(all, dailyCap("unproved "+app.ID, UnprovedDailyCap, "an origin that is not verified", "its builder can verify the origin"))
		}
	}
	return all
}

func dailyCap(account string, calls int64, whose, hint string) grant.Cap {
	return grant.Cap{Account: account, PerDay: calls, Refusal: func() *fault.Error {
		refusal := fault.New(fault.RateLimited, "%s may make %d calls a day, and has made them", whose, calls).Try("wait until midnight UTC; %s", hint)
		refusal.RetryAfter = time.Until(time.Now().Truncate(24 * time.Hour).Add(24 * time.Hour))
		return refusal
	}}
}

// recordThreshold writes an audit entry when the latest call has tripped the kill switch.
func (s *Service) recordThreshold(tx *audit.Tx, calls int64) error {
	if state := s.automatic(calls); state != s.automatic(calls-1) {
		return tx.Append(audit.Entry{Event: "signin.pause", Actor: identity.System.ID, Detail: map[string]any{"state": state, "callsToday": calls}})
	}
	return nil
}
