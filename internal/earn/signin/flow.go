package signin

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/google/uuid"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/rate"
	"github.com/keyvalet/keyvalet/internal/earn/signin/device"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// Limits on signing in.
const (
	attemptLifetime  = 15 * time.Minute
	startsPerAddress = 60
	pollsPerAddress  = 1200
	// pollLease is how long one poll may wait for the vendor before another poll may ask in its place.
	pollLease = 2 * time.Minute
)

// attempt is a sign-in under way. Nothing in it can be used without its session id.
type attempt struct {
	ID, Code, GrantID    string
	App, Origin, Address string
	Provider             string
	Pasted               bool
	PublicKey            []byte
	// ShownTo identifies the client that last saw the consent page of a device flow.
	ShownTo string `json:",omitempty"`
	// Box contains the progress, encrypted to PublicKey. It is nil until the user has consented.
	Box                 []byte
	Limits              grant.Limits
	WrongKeys           int
	Failure             string
	NextPoll, ExpiresAt time.Time
}

// progress is either a device flow that is under way, or the secret with which the sign-in ended.
type progress struct {
	Flow   *device.Flow `json:"flow,omitempty"`
	Secret *secret      `json:"secret,omitempty"`
}

// Started is the answer to starting a sign-in.
type Started struct {
	SessionID       string `json:"sessionId"`
	Provider        string `json:"provider"`
	UserCode        string `json:"userCode"`
	VerificationURL string `json:"verificationUrl"`
	ExpiresInMs     int64  `json:"expiresInMs"`
	PollIntervalMs  int64  `json:"pollIntervalMs"`
}

// Start begins a sign-in. With a single tenant, whose app the operator trusts, a device flow goes straight to the vendor.
// Every other sign-in goes to the consent page first.
func (s *Service) Start(ctx context.Context, c Caller, providerID string) (Started, error) {
	if err := s.windows.Take(rate.Address("start", c.Address, startsPerAddress)); err != nil {
		return Started{}, err
	}
	t, err := s.resolve(ctx, c, false)
	if err != nil {
		return Started{}, err
	}
	if t.shared {
		return Started{}, fault.New(fault.Conflict, "several apps have this origin, so the app must send its publishable key").Try("give it to the client as appId, or verify the origin")
	}
	p, err := s.offered(providerID)
	if err == nil {
		err = s.allowStart(ctx)
	}
	if err != nil {
		return Started{}, err
	}
	out := Started{SessionID: uuid.NewString(), Provider: p.ID, UserCode: newCode(), VerificationURL: s.LinkURL + "/device", PollIntervalMs: 1000}
	key, err := attemptKey(out.SessionID)
	if err != nil {
		return Started{}, err
	}
	a := &attempt{
		ID: attemptID(out.SessionID), Code: s.codeID(out.UserCode), GrantID: uuid.NewString(), App: t.app.ID, Origin: t.origin, Address: c.Address,
		Provider: p.ID, Pasted: p.Pasted, PublicKey: key.PublicKey().Bytes(), ExpiresAt: time.Now().Add(attemptLifetime),
	}
	if !p.Pasted && !s.ManyApps {
		flow, err := s.beginFlow(ctx, a)
		if err != nil {
			return Started{}, err
		}
		out.UserCode, out.VerificationURL, out.PollIntervalMs = flow.UserCode, flow.VerificationURL, flow.Interval.Milliseconds()
	}
	out.ExpiresInMs = time.Until(a.ExpiresAt).Milliseconds()
	return out, s.log.Commit(func(tx *audit.Tx) error { return s.attempts.Put(tx.Tx, a.ID, a) })
}

func (s *Service) vendor(id string) (device.Vendor, error) {
	if v := s.Vendors[id]; v != nil {
		return v, nil
	}
	return nil, fault.New(fault.AuthFailed, "the broker no longer has a client id for %s", id).Try("the operator gives one with --signin-client")
}

func (s *Service) beginFlow(ctx context.Context, a *attempt) (*device.Flow, error) {
	vendor, err := s.vendor(a.Provider)
	if err != nil {
		return nil, err
	}
	flow, err := vendor.Start(ctx)
	if err != nil {
		return nil, fault.New(fault.AuthFailed, "the provider did not begin the sign-in: %v", err).Try("try again later")
	}
	if flow.ExpiresAt.Before(a.ExpiresAt) {
		a.ExpiresAt = flow.ExpiresAt
	}
	return flow, a.lock(progress{Flow: flow})
}

// Polled is the state of a sign-in.
type Polled struct {
	Status string `json:"status"`
	JWT    string `json:"jwt,omitempty"`
	Error  string `json:"error,omitempty"`
}

// Pending is the state of a sign-in that is not finished. It is also the answer to a temporary fault, since clients give up on any other answer.
var Pending = Polled{Status: "pending"}

var errNoAttempt = fault.New(fault.NotFound, "session not found").Try("start again")

// Poll says how a sign-in stands. It hands out the JWT once.
func (s *Service) Poll(ctx context.Context, c Caller, sessionID string) (Polled, error) {
	if err := s.windows.Take(rate.Address("poll", c.Address, pollsPerAddress)); err != nil {
		return Pending, err
	}
	t, err := s.resolve(ctx, c, false)
	if err != nil {
		return Pending, err
	}
	a, err := s.attempts.Get(ctx, s.DB, attemptID(sessionID))
	if err == nil && a != nil {
		_, err = s.appOf(ctx, t, a.App)
	}
	switch {
	case fault.Is(err, fault.TokenInvalid) || err == nil && a == nil:
		return Pending, errNoAttempt
	case err != nil:
		return Pending, err
	case a.Failure == string(device.Expired) || a.Failure == "" && time.Now().After(a.ExpiresAt):
		return Polled{Status: "expired"}, nil
	case a.Failure != "":
		return Polled{Status: "error", Error: a.Failure}, nil
	case a.Box == nil || time.Now().Before(a.NextPoll):
		return Pending, nil
	}
	return s.advance(context.WithoutCancel(ctx), a.ID, sessionID)
}

// advance lets one poll at a time ask the vendor, and no more often than the vendor allows.
func (s *Service) advance(ctx context.Context, id, sessionID string) (Polled, error) {
	var a *attempt
	err := s.log.Commit(func(tx *audit.Tx) error {
		a = nil
		now, _ := s.attempts.Get(ctx, tx, id) // A damaged row must not fail the calls that share the transaction.
		if now == nil || tx.Now.Before(now.NextPoll) {
			return nil
		}
		a, now.NextPoll = now, tx.Now.Add(pollLease)
		return s.attempts.Put(tx.Tx, id, a)
	})
	if err != nil || a == nil {
		return Pending, err
	}
	p, err := a.unlock(sessionID)
	if err != nil {
		return Pending, err
	}
	a.NextPoll = time.Time{}
	if p.Secret == nil {
		s.pollVendor(ctx, a, &p)
	}
	if p.Secret != nil {
		jwt, err := s.complete(ctx, a, *p.Secret)
		if err == nil {
			return Polled{Status: "complete", JWT: jwt}, nil
		}
		slog.Error("complete a sign-in", "cause", err)
	}
	if err := a.lock(p); err != nil {
		return Pending, err
	}
	// Later repeats the write until it succeeds, because the vendor may have handed out tokens that it will not hand out again.
	s.log.Later(func(tx *audit.Tx) error { return s.attempts.Put(tx.Tx, id, a) })
	if err := s.log.Flush(); err != nil || a.Failure == "" {
		return Pending, err
	}
	if a.Failure == string(device.Expired) {
		return Polled{Status: "expired"}, nil
	}
	return Polled{Status: "error", Error: a.Failure}, nil
}

func (s *Service) pollVendor(ctx context.Context, a *attempt, p *progress) {
	began := time.Now()
	vendor, err := s.vendor(a.Provider)
	var account *device.Account
	if err == nil {
		account, err = vendor.Poll(ctx, p.Flow)
	}
	if refusal, final := errors.AsType[device.Refusal](err); final {
		a.Failure = string(refusal)
	} else if err != nil {
		slog.Warn("poll a provider for a sign-in", "provider", a.Provider, "cause", err)
	}
	if account != nil {
		*p = progress{Secret: &secret{Account: account}}
	} else {
		a.NextPoll = began.Add(p.Flow.Interval)
	}
}

// complete turns an attempt into a grant and its record, and returns the JWT that carries the only key to that record.
func (s *Service) complete(ctx context.Context, a *attempt, v secret) (string, error) {
	now, key, p := time.Now().UTC().Truncate(time.Second), randomKey(), providerOf(a.Provider, a.Pasted)
	r := &record{
		ID: a.GrantID, App: a.App, Origin: a.Origin, Provider: a.Provider, Pasted: a.Pasted,
		Account: s.digest("account", a.Provider, v.accountID()), ExpiresAt: now.Add(s.Lifetime),
	}
	var err error
	if r.User, err = s.userID(a.App, a.Provider, v.accountID()); err != nil {
		return "", err
	}
	g := &grant.Grant{
		ID: r.ID, Kind: grant.KindSignIn, Owner: ownerOf(a.App), Status: grant.Approved, Limits: a.Limits,
		Context: map[string]string{"user": r.User}, CreatedAt: now, ExpiresAt: r.ExpiresAt,
	}
	for _, name := range p.scope {
		g.Permits = append(g.Permits, grant.Permit{Capability: p.Upstream + "/" + name, Provider: p.Upstream})
	}
	jwt, err := s.sign(ctx, r, key)
	if err != nil {
		return "", err
	}
	if err := r.lock(key, v); err != nil {
		return "", err
	}
	return jwt, s.log.Change(ctx, identity.Actor{ID: g.Owner}, "signin.create", func(tx *audit.Tx, e *audit.Entry) error {
		if taken, err := s.records.Get(ctx, tx, r.ID); err != nil || taken != nil {
			return errors.Join(err, errNoAttempt)
		}
		e.GrantID, e.Context, e.Detail = g.ID, g.Context, map[string]any{"provider": p.Upstream, "origin": a.Origin, "limits": g.Limits}
		if err := s.grants.Save(tx, g); err != nil {
			return err
		}
		if err := s.grants.AddToken(tx, g.ID, g.ID, time.Time{}); err != nil {
			return err
		}
		if err := s.records.Put(tx.Tx, r.ID, r); err != nil {
			return err
		}
		return s.attempts.Delete(tx.Tx, a.ID)
	})
}
