// Package people keeps users and all that proves who they are.
package people

import (
	"cmp"
	"context"
	"net/mail"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// User is a person.
type User struct {
	ID       string        `json:"id"`
	Email    string        `json:"email"`
	Name     string        `json:"name,omitempty"`
	Role     identity.Role `json:"role"`
	Groups   []string      `json:"groups"`
	Disabled bool          `json:"disabled"`
	// Claimed is set once someone can act as this person. From then on an admin cannot invite anyone into the account.
	Claimed   bool      `json:"claimed"`
	CreatedAt time.Time `json:"createdAt"`
	// AllowMultipleLeases lets the person have several leases on one record at a time.
	AllowMultipleLeases bool `json:"allowMultipleLeases,omitempty"`
	// DirectoryID is their object id in Entra ID, and DirectoryGroups are their groups' object ids there.
	DirectoryID     string   `json:"directoryId,omitempty"`
	DirectoryGroups []string `json:"directoryGroups,omitempty"`
	// Given says which admin gave the person their role, each of their groups, or their account.
	Given Gifts `json:"given,omitempty"`
}

// account is a person as they are stored, with what the API never shows.
type account struct {
	User
	Passkeys []Passkey `json:"passkeys,omitempty"`
	// Linked is set once the person has logged in through an identity provider.
	Linked bool `json:"linked,omitempty"`
	// Directory is the issuer of DirectoryID, and GroupsAt is when the directory last confirmed DirectoryGroups.
	Directory string    `json:"directory,omitempty"`
	GroupsAt  time.Time `json:"groupsAt,omitzero"`
}

// Input adds a person, or changes the parts that it sets.
type Input struct {
	Email    string        `json:"email,omitempty"`
	Name     string        `json:"name,omitempty"`
	Role     identity.Role `json:"role,omitempty"`
	Groups   []string      `json:"groups,omitzero"`
	Disabled *bool         `json:"disabled,omitempty"`

	AllowMultipleLeases *bool `json:"allowMultipleLeases,omitempty"`
}

// Service manages people.
type Service struct {
	// OnDisable lists the functions that end what else a person has when they are disabled, in the same transaction.
	OnDisable []func(tx *audit.Tx, userID string) error
	// OnShutOut ends what must not outlast a person's log-ins, whether they are disabled or their account is recovered.
	OnShutOut func(tx *audit.Tx, userID string) error
	// Directory is nil unless one is set up.
	Directory Directory

	db     *store.DB
	log    *audit.Log
	grants *grant.Service
	hasher *seal.Hasher

	accounts   *seal.Table[account]
	identities *seal.Table[externalIdentity]
	userKeys   *seal.Table[Key]
}

// New returns the people in db.
func New(db *store.DB, keys *seal.Keys, log *audit.Log, grants *grant.Service) *Service {
	s := &Service{db: db, log: log, grants: grants, hasher: keys.Hasher("user key")}
	s.accounts = seal.OpenTable(db, keys, seal.Layout[account]{
		Name: "users", Label: "user", Bound: []string{"email"},
		Identity: func(a *account) []string { return []string{a.ID, a.Email} },
		Opened:   func(a *account, _ []string) { s.distrust(a) },
	})
	s.identities = seal.OpenTable(db, keys, identityLayout)
	s.userKeys = seal.OpenTable(db, keys, keyLayout)
	log.OnClockSetBack(s.lapseExpired)
	return s
}

var errNoUser = fault.New(fault.NotFound, "there is no such person").Try("see them with: keyvalet user list")

// distrust takes from a stored account what can no longer be vouched for.
func (s *Service) distrust(a *account) {
	// Groups from a directory that is no longer set up would never be taken away.
	if !s.inDirectory(a) {
		a.DirectoryGroups, a.GroupsAt = nil, time.Time{}
	}
	// A passkey with no record of who added it counts as added by the account's own user.
	for i, p := range a.Passkeys {
		a.Passkeys[i].SelfAdded = p.SelfAdded || p.AddedAt.IsZero()
	}
}

func (s *Service) query(ctx context.Context, q store.Querier, rest string, args ...any) ([]*account, error) {
	return s.accounts.Where(ctx, q, rest, args...)
}

func normalEmail(text string) (string, bool) {
	text = strings.TrimSpace(text)
	address, err := mail.ParseAddress(text)
	// Only ASCII is accepted, because lower-casing other letters could turn one address into another.
	ascii := !strings.ContainsFunc(text, func(r rune) bool { return r > '~' })
	return strings.ToLower(text), err == nil && address.Address == text && len(text) <= 254 && ascii
}

// load finds a person by id or by email address.
func (s *Service) load(ctx context.Context, q store.Querier, ref string) (*account, error) {
	email, isEmail := normalEmail(ref)
	if !isEmail && uuid.Validate(ref) != nil {
		return nil, errNoUser
	}
	found, err := s.query(ctx, q, `WHERE id = $1 OR email = $1`, email)
	if err != nil {
		return nil, err
	}
	if len(found) == 0 {
		return nil, errNoUser
	}
	return found[0], nil
}

// visible loads the actor's own account or, for an admin, anyone's. "me" is the actor's.
func (s *Service) visible(ctx context.Context, q store.Querier, actor identity.Actor, ref string) (*account, error) {
	if ref == "me" {
		ref = actor.ID
	}
	a, err := s.load(ctx, q, ref)
	if err == nil && a.ID != actor.ID && !actor.IsAdmin() {
		return nil, errNoUser
	}
	return a, err
}

func (s *Service) save(tx *audit.Tx, a *account) error {
	return s.accounts.Save(tx.Tx, a)
}

// apply changes a person for the actor of the audit entry, and describes the result in that entry.
func (in Input) apply(u *User, e *audit.Entry, now time.Time) error {
	before := *u
	if in.Role != "" {
		u.Role = identity.Role(strings.ToUpper(string(in.Role)))
	}
	if in.Name != "" {
		u.Name = fault.Clip(in.Name, 200)
	}
	if in.Groups != nil {
		u.Groups = in.Groups
	}
	if in.Disabled != nil {
		u.Disabled = *in.Disabled
	}
	if in.AllowMultipleLeases != nil {
		u.AllowMultipleLeases = *in.AllowMultipleLeases
	}
	if !slices.Contains(identity.Roles, u.Role) {
		return fault.Invalid("the role is not known").Try("use REQUESTER, APPROVER, ADMIN or BUILDER")
	}
	if len(u.Groups) > 256 || slices.ContainsFunc(u.Groups, func(g string) bool { return !catalog.ValidName(g) }) {
		return fault.Invalid("groups must list at most 256 names").Try("use letters, digits, dots, dashes and underscores")
	}
	u.noteGifts(before, e.Actor, now)
	e.Detail = map[string]any{"userId": u.ID, "email": u.Email, "role": u.Role, "groups": u.Groups, "disabled": u.Disabled, "allowMultipleLeases": u.AllowMultipleLeases}
	return nil
}

func (s *Service) add(tx *audit.Tx, e *audit.Entry, in Input) (*account, error) {
	email, ok := normalEmail(in.Email)
	if !ok {
		return nil, fault.Invalid("the email address is missing or not valid").Try("give it bare, like name@example.com")
	}
	if _, err := s.load(tx.Context(), tx, email); err == nil {
		return nil, fault.New(fault.Conflict, "%s has been added already", email).Try("change them with: keyvalet user update")
	} else if !fault.Is(err, fault.NotFound) {
		return nil, err
	}
	a := &account{User: User{ID: uuid.NewString(), Email: email, Groups: []string{}, CreatedAt: tx.Now.Truncate(time.Millisecond)}}
	in.Role = cmp.Or(in.Role, identity.Requester)
	if err := in.apply(&a.User, e, tx.Now); err != nil {
		return nil, err
	}
	return a, s.save(tx, a)
}

// Create adds a person, who can then log in.
func (s *Service) Create(ctx context.Context, actor identity.Actor, in Input) (u User, err error) {
	if err := actor.RequireAdmin(); err != nil {
		return u, err
	}
	err = s.log.Change(ctx, actor, "user.create", func(tx *audit.Tx, e *audit.Entry) error {
		a, err := s.add(tx, e, in)
		if err == nil {
			u = a.User
		}
		return err
	})
	return u, err
}

// Update changes a person. Disabling ends their log-ins, tokens and grants, for good.
func (s *Service) Update(ctx context.Context, actor identity.Actor, ref string, in Input) (u User, err error) {
	if err := actor.RequireAdmin(); err != nil {
		return u, err
	}
	err = s.log.Change(ctx, actor, "user.update", func(tx *audit.Tx, e *audit.Entry) error {
		a, err := s.load(ctx, tx, ref)
		if err != nil {
			return err
		}
		if email, _ := normalEmail(in.Email); email != "" && email != a.Email {
			return fault.Invalid("a person's email address cannot change").Try("add them again under the new one")
		}
		if err := in.apply(&a.User, e, tx.Now); err != nil {
			return err
		}
		u = a.User
		if a.Disabled {
			if err := s.endAccess(tx, a.ID); err != nil {
				return err
			}
		}
		return s.save(tx, a)
	})
	return u, err
}

// endAccess ends everything that a disabled person may no longer have.
func (s *Service) endAccess(tx *audit.Tx, userID string) error {
	for _, end := range s.OnDisable {
		if err := end(tx, userID); err != nil {
			return err
		}
	}
	return s.shutOut(tx, userID)
}

// shutOut ends a person's log-ins, tokens and grants.
func (s *Service) shutOut(tx *audit.Tx, userID string) error {
	tx.Stops()
	if _, err := s.userKeys.DeleteWhere(tx.Tx, `WHERE user_id = $1`, userID); err != nil {
		return err
	}
	if s.OnShutOut != nil {
		if err := s.OnShutOut(tx, userID); err != nil {
			return err
		}
	}
	return s.grants.RevokeAll(tx, userID)
}

// Get returns the actor or, to an admin, anyone.
func (s *Service) Get(ctx context.Context, actor identity.Actor, ref string) (User, error) {
	a, err := s.visible(ctx, s.db, actor, ref)
	if err != nil {
		return User{}, err
	}
	return a.User, nil
}

// List returns everyone, to an admin.
func (s *Service) List(ctx context.Context, actor identity.Actor) ([]User, error) {
	if err := actor.RequireAdmin(); err != nil {
		return nil, err
	}
	return s.Everyone(ctx)
}

// Enabled refuses a disabled person, inside a transaction that is about to give them a grant.
func (s *Service) Enabled(tx *audit.Tx, userID string) error {
	_, err := s.actor(tx.Context(), tx, userID)
	return err
}

var errDisabled = fault.New(fault.TokenInvalid, "this person is disabled").Try("ask an admin")

func (s *Service) actor(ctx context.Context, q store.Querier, userID string) (identity.Actor, error) {
	if userID == identity.OperatorID {
		return identity.Actor{ID: userID}, nil
	}
	a, err := s.load(ctx, q, userID)
	if err != nil {
		return identity.Actor{}, err
	}
	if a.Disabled {
		return identity.Actor{}, errDisabled
	}
	return identity.Actor{ID: a.ID, Role: a.Role, Email: a.Email}, nil
}
