package people

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"slices"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// External is what an identity provider says of someone. A person is an issuer and a subject.
type External struct {
	Issuer, Subject string
	Email, Name     string
	EmailVerified   bool
	// Groups are those that the directory's token lists. GroupsAt is when it was issued, or zero if it lists none.
	Groups   []string
	GroupsAt time.Time
}

// externalIdentity says which person an issuer's subject is. All of it is in the row's columns, and the seal only vouches for them.
type externalIdentity struct{ issuer, subject, userID string }

// MarshalJSON returns the value that is sealed, which is always the same.
func (*externalIdentity) MarshalJSON() ([]byte, error) { return []byte("true"), nil }

// UnmarshalJSON accepts the sealed value.
func (*externalIdentity) UnmarshalJSON([]byte) error { return nil }

var identityLayout = seal.Layout[externalIdentity]{
	Name: "identities", Label: "identity", Key: []string{"issuer", "subject"}, Bound: []string{"user_id"},
	Identity: func(who *externalIdentity) []string { return []string{who.issuer, who.subject, who.userID} },
	Opened: func(who *externalIdentity, columns []string) {
		*who = externalIdentity{columns[0], columns[1], columns[2]}
	},
}

var errStranger = fault.Policy("this person may not log in here").Try("an admin adds them with: keyvalet user create EMAIL")

var errLinkedMeanwhile = errors.New("another request has linked this person")

// LogIn returns the id of the person whom a provider vouches for. The first time, a verified email address finds
// their account, unless someone else can already log in to it. If joinsAs is not empty, one is made with that role.
func (s *Service) LogIn(ctx context.Context, who External, joinsAs identity.Role) (userID string, err error) {
	userID, err = s.linked(ctx, s.db, who.Issuer, who.Subject)
	if err == nil && userID == "" {
		err = s.log.Change(ctx, identity.System, "user.link", func(tx *audit.Tx, e *audit.Entry) (err error) {
			userID, err = s.link(tx, e, who, joinsAs)
			return err
		})
	}
	if err != nil && !errors.Is(err, errLinkedMeanwhile) {
		return "", err
	}
	a, err := s.load(ctx, s.db, userID)
	switch {
	case err != nil:
		return "", err
	case a.Disabled:
		return "", errDisabled
	case s.inDirectory(a) && who.GroupsAt.After(a.GroupsAt):
		err = s.storeGroups(ctx, a, who.Groups, who.GroupsAt)
	}
	return userID, err
}

// linked returns the id of the person who is an issuer's subject, or "".
func (s *Service) linked(ctx context.Context, q store.Querier, issuer, subject string) (userID string, err error) {
	who, err := s.identities.Get(ctx, q, issuer, subject)
	if err != nil || who == nil {
		return "", err
	}
	return who.userID, nil
}

func (s *Service) link(tx *audit.Tx, e *audit.Entry, who External, joinsAs identity.Role) (string, error) {
	// A person's first requests may come at the same time, so another one may have linked them already.
	if userID, err := s.linked(tx.Context(), tx, who.Issuer, who.Subject); err != nil || userID != "" {
		return userID, cmp.Or(err, errLinkedMeanwhile)
	}
	if _, ok := normalEmail(who.Email); !ok || !who.EmailVerified || who.Subject == "" {
		return "", errStranger
	}
	a, err := s.load(tx.Context(), tx, who.Email)
	if fault.Is(err, fault.NotFound) {
		err = errStranger
		if joinsAs != "" {
			a, err = s.add(tx, e, Input{Email: who.Email, Name: who.Name, Role: joinsAs})
		}
	}
	if err != nil {
		return "", err
	}
	// An account with a passkey is never linked. An admin could have added that passkey, and would then share the account.
	if a.Disabled || a.Linked || len(a.Passkeys) > 0 {
		return "", errStranger
	}
	a.Claimed, a.Linked = true, true
	if s.Directory != nil && who.Issuer == s.Directory.Issuer() {
		a.Directory, a.DirectoryID = who.Issuer, who.Subject
	}
	e.Detail = map[string]any{"userId": a.ID, "email": a.Email, "issuer": who.Issuer, "subject": who.Subject}
	if err := s.identities.Insert(tx.Tx, &externalIdentity{who.Issuer, who.Subject, a.ID}); err != nil {
		return "", err
	}
	return a.ID, s.save(tx, a)
}

// Passkey is a WebAuthn credential, in its library's own JSON.
type Passkey struct {
	ID   []byte          `json:"id"`
	Data json.RawMessage `json:"data"`
	// Challenged is when the newest challenge that it answered was made.
	Challenged time.Time `json:"challenged,omitzero"`
	AddedAt    time.Time `json:"addedAt,omitzero"`
	// SelfAdded is set if the person invited themselves. A stolen log-in can do that, so it is no second factor by itself.
	SelfAdded bool `json:"selfAdded,omitempty"`
}

// AddPasskey uses up an invitation, and returns the id of the person who now has the passkey.
func (s *Service) AddPasskey(ctx context.Context, invitation string, id []byte, data json.RawMessage) (string, error) {
	actor, err := s.spend(ctx, "user.passkey", Invitation, invitation, func(tx *audit.Tx, k Key) error {
		a, err := s.load(tx.Context(), tx, k.UserID)
		switch {
		case err != nil:
			return err
		case k.Unclaimed && a.Claimed:
			return errClaimed
		case k.Recovers && len(a.Passkeys) > 0:
			a.Passkeys = nil
			if err := s.shutOut(tx, a.ID); err != nil {
				return err
			}
		case len(a.Passkeys) >= 32:
			return fault.Invalid("a person may have at most 32 passkeys").Try("use one of them")
		}
		if k.Unclaimed {
			a.Given.Note(GivenAccount, k.InvitedBy, tx.Now)
			// Any other invitation ends too. It would bring its recipient into an account that an admin may have taken.
			if _, err := s.userKeys.DeleteWhere(tx.Tx, `WHERE user_id = $1`, a.ID); err != nil {
				return err
			}
		}
		a.Claimed, a.Passkeys = true, append(a.Passkeys, Passkey{ID: id, Data: data, AddedAt: tx.Now.Truncate(time.Millisecond), SelfAdded: !k.Unclaimed && !k.Recovers})
		return s.save(tx, a)
	})
	return actor.ID, err
}

// Passkeys returns a person, who must be enabled, and their passkeys.
func (s *Service) Passkeys(ctx context.Context, userID string) (User, []Passkey, error) {
	a, err := s.load(ctx, s.db, userID)
	if err != nil {
		return User{}, nil, err
	}
	if a.Disabled {
		return User{}, nil, errDisabled
	}
	return a.User, a.Passkeys, nil
}

// UsePasskey stores a passkey's state after a log-in, such as its counter. Each challenge must be newer than
// the last, so none works twice, on any node, even for a passkey that keeps no counter.
func (s *Service) UsePasskey(ctx context.Context, userID string, id []byte, data json.RawMessage, challenged time.Time) error {
	return s.log.Change(ctx, identity.Actor{ID: userID}, "user.passkey.use", func(tx *audit.Tx, _ *audit.Entry) error {
		a, err := s.load(tx.Context(), tx, userID)
		if err != nil {
			return err
		}
		i := slices.IndexFunc(a.Passkeys, func(p Passkey) bool { return bytes.Equal(p.ID, id) })
		if i < 0 {
			return errStranger
		}
		if !challenged.After(a.Passkeys[i].Challenged) {
			return fault.Invalid("the challenge has been answered already").Try("log in again")
		}
		a.Passkeys[i].Data, a.Passkeys[i].Challenged = data, challenged
		return s.save(tx, a)
	})
}
