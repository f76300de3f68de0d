package lease

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/lazy"
	"github.com/keyvalet/keyvalet/internal/base/rate"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/notify"
)

// The kinds of second factor.
const (
	BySMS     = "sms"
	ByPasskey = "passkey"
)

const (
	challengeLifetime = 5 * time.Minute
	triesPerChallenge = 5
	// maxFailures counts wrong answers in a row. A new challenge does not reset it.
	maxFailures     = 20
	textsPerMinute  = 3
	phoneDigitsSeen = 3
)

// factors is what is stored about one person's second factors. A person has at most one open challenge.
type factors struct {
	Phone string
	// Trusted lists the passkeys that the person added themselves and that have since been trusted as a second factor.
	Trusted  []string
	Failures int
	Open     *openChallenge
}

type openChallenge struct {
	ID, Purpose string
	CodeHash    []byte
	Session     json.RawMessage `json:",omitempty"`
	Tries       int
	ExpiresAt   time.Time
}

// Challenge asks for a second factor. Options are for the browser's WebAuthn API.
type Challenge struct {
	ID        string          `json:"challengeId"`
	Method    string          `json:"method"`
	Options   json.RawMessage `json:"options,omitempty"`
	ExpiresAt time.Time       `json:"expiresAt"`
}

// Factors describes a person's second factors.
type Factors struct {
	UserID string `json:"userId"`
	// Phone shows only its last digits.
	Phone    string          `json:"phone,omitempty"`
	Passkeys []FactorPasskey `json:"passkeys"`
	Locked   bool            `json:"locked"`
}

// FactorPasskey is a passkey. One that was added with nothing but a log-in does not count until it is trusted.
type FactorPasskey struct {
	ID      string    `json:"id"`
	AddedAt time.Time `json:"addedAt,omitzero"`
	Counts  bool      `json:"counts"`
}

// Factors returns the actor's own or, to an admin, anyone's.
func (s *Service) Factors(ctx context.Context, actor identity.Actor, user string) (Factors, error) {
	u, err := s.People.Get(ctx, actor, user)
	if err != nil {
		return Factors{}, err
	}
	f, err := s.factors.Get(ctx, s.DB, u.ID)
	_, passkeys, passkeyErr := s.People.Passkeys(ctx, u.ID)
	f = cmp.Or(f, &factors{})
	out := Factors{UserID: u.ID, Passkeys: []FactorPasskey{}, Locked: f.Failures >= maxFailures}
	if f.Phone != "" {
		out.Phone = "…" + f.Phone[len(f.Phone)-phoneDigitsSeen:]
	}
	for _, p := range passkeys {
		id := base64.RawURLEncoding.EncodeToString(p.ID)
		out.Passkeys = append(out.Passkeys, FactorPasskey{id, p.AddedAt, !p.SelfAdded || slices.Contains(f.Trusted, id)})
	}
	if u.Disabled {
		return out, err
	}
	return out, cmp.Or(err, passkeyErr)
}

func (s *Service) editFactors(ctx context.Context, actor identity.Actor, event, userID string, edit func(*audit.Tx, *factors) error) error {
	return s.Log.Change(ctx, actor, event, func(tx *audit.Tx, e *audit.Entry) error {
		f, err := s.factors.Get(ctx, tx, userID)
		if err != nil {
			return err
		}
		f, e.Detail = cmp.Or(f, &factors{}), map[string]any{"userId": userID}
		if err := edit(tx, f); err != nil {
			return err
		}
		return s.factors.Put(tx.Tx, userID, f)
	})
}

var errLocked = fault.Policy("there were too many wrong answers, so the second factor is locked").Try("an admin unlocks it: keyvalet access factor EMAIL --unlock")

// challenge asks for a passkey if the actor has one, and else for a code, unless method says which.
func (s *Service) challenge(ctx context.Context, actor identity.Actor, purpose, method string) (*Challenge, error) {
	has, err := s.Factors(ctx, actor, actor.ID)
	if err != nil {
		return nil, err
	}
	var passkeys [][]byte
	for _, p := range has.Passkeys {
		if p.Counts {
			id, _ := base64.RawURLEncoding.DecodeString(p.ID) // Factors has just encoded it.
			passkeys = append(passkeys, id)
		}
	}
	c := &Challenge{ID: rand.Text(), ExpiresAt: time.Now().UTC().Add(challengeLifetime).Truncate(time.Second)}
	open, code := &openChallenge{ID: c.ID, Purpose: purpose, ExpiresAt: c.ExpiresAt}, ""
	switch {
	case has.Locked:
		return nil, errLocked
	case passkeys != nil && (method == "" || method == ByPasskey):
		c.Method = ByPasskey
		c.Options, open.Session, err = s.Passkeys.BeginProof(ctx, actor.ID, passkeys)
	case has.Phone != "" && s.SMS != nil && (method == "" || method == BySMS):
		n, _ := rand.Int(rand.Reader, big.NewInt(1e6)) // The system's source of randomness does not fail.
		c.Method, code = BySMS, fmt.Sprintf("%06d", n)
		open.CodeHash, err = s.hasher.Sum([]byte(c.ID+code)), s.windows.Take(rate.Limit{Key: "texts to " + actor.ID, Of: "the limit for codes", PerMinute: textsPerMinute})
	default:
		return nil, fault.Policy("this needs a second factor, and you have none of that kind that the broker can use").Try("an admin adds one: keyvalet access factor %s --phone +…", actor.Email)
	}
	var phone string
	if err == nil {
		err = s.editFactors(ctx, actor, "factor.challenge", actor.ID, func(_ *audit.Tx, f *factors) error {
			phone, f.Open = f.Phone, open
			return nil
		})
	}
	if err == nil && code != "" {
		err = s.SMS.Send(ctx, phone, "Your keyvalet code is "+code+". Give it to nobody.", challengeLifetime)
	}
	return c, err
}

// prove uses up a challenge. A try counts as a failure before it is checked, so trying many at once gains nothing.
func (s *Service) prove(ctx context.Context, actor identity.Actor, purpose string, p Proof) error {
	wrong := fault.Policy("the challenge or its answer is wrong, used or expired").Try("answer again, or begin again for a new one")
	var open openChallenge
	err := s.editFactors(ctx, actor, "factor.try", actor.ID, func(tx *audit.Tx, f *factors) error {
		switch c := f.Open; {
		case f.Failures >= maxFailures:
			return errLocked
		case c == nil || c.ID != p.ChallengeID || c.Purpose != purpose || c.Tries >= triesPerChallenge || tx.Now.After(c.ExpiresAt):
			return wrong
		}
		f.Open.Tries, f.Failures, open = f.Open.Tries+1, f.Failures+1, *f.Open
		return nil
	})
	switch {
	case err != nil:
		return err
	case open.CodeHash != nil && !hmac.Equal(open.CodeHash, s.hasher.Sum([]byte(open.ID+strings.TrimSpace(p.Code)))),
		open.CodeHash == nil && s.Passkeys.FinishProof(ctx, actor.ID, open.Session, p.Passkey) != nil:
		return wrong
	}
	return s.editFactors(ctx, actor, "factor.pass", actor.ID, func(_ *audit.Tx, f *factors) error {
		if f.Open == nil || f.Open.ID != open.ID {
			return wrong
		}
		f.Open, f.Failures = nil, 0
		return nil
	})
}

// FactorChange changes the parts that it sets. An empty phone removes it.
type FactorChange struct {
	Phone        *string `json:"phone,omitempty"`
	TrustPasskey string  `json:"trustPasskey,omitempty"`
	Unlock       bool    `json:"unlock,omitempty"`
	Proof
}

var phoneNumber = lazy.Regexp(`^(\+[1-9]\d{6,14})?$`)

// ChangeFactors changes a person's second factors. An admin may change someone else's at once. A person who changes their own
// first gets a challenge for one of their present factors, and then sends the same change again with the answer.
func (s *Service) ChangeFactors(ctx context.Context, actor identity.Actor, user string, in FactorChange) (*Challenge, error) {
	u, err := s.People.Get(ctx, actor, user)
	if err != nil {
		return nil, err
	}
	if err := s.pace(actor); err != nil {
		return nil, err
	}
	if in.Phone != nil {
		if *in.Phone = strings.NewReplacer(" ", "", "-", "", "(", "", ")", "").Replace(*in.Phone); !phoneNumber().MatchString(*in.Phone) {
			return nil, fault.Invalid("the phone number is not in international form").Try("write it like +14155550123")
		}
	}
	if u.ID == actor.ID {
		change, _ := json.Marshal([]any{in.Phone, in.TrustPasskey}) // Two strings cannot fail to encode.
		if in.ChallengeID == "" {
			return s.challenge(ctx, actor, "change "+string(change), in.Method)
		}
		if err := s.prove(ctx, actor, "change "+string(change), in.Proof); err != nil {
			return nil, err
		}
	}
	has, err := s.Factors(ctx, actor, u.ID)
	if err != nil || in.TrustPasskey != "" && !slices.ContainsFunc(has.Passkeys, func(p FactorPasskey) bool { return p.ID == in.TrustPasskey }) {
		return nil, cmp.Or(err, missing("passkey"))
	}
	return nil, s.editFactors(ctx, actor, "factor.change", u.ID, func(tx *audit.Tx, f *factors) error {
		f.Phone, f.Open = *cmp.Or(in.Phone, &f.Phone), nil
		if in.Unlock {
			f.Failures = 0
		}
		if in.TrustPasskey != "" && !slices.Contains(f.Trusted, in.TrustPasskey) {
			f.Trusted = append(f.Trusted, in.TrustPasskey)
		}
		return s.Notify.Send(tx.Tx, notify.Message{
			To: []string{u.ID}, Event: "factor.changed", Title: "Your second factor was changed", Text: "By " + cmp.Or(actor.Email, actor.ID) + ".", Path: "/console/people",
		})
	})
}
