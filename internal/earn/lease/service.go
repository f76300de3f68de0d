// Package lease governs who may borrow a secret: a colleague asks, policy and an approver decide, and the lease ends by itself.
package lease

import (
	"context"
	"encoding/json"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/rate"
	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/earn/lease/policy"
	"github.com/keyvalet/keyvalet/internal/gate/approval"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/notify"
	"github.com/keyvalet/keyvalet/internal/model/people"
	"github.com/keyvalet/keyvalet/internal/outside/keeper"
	"github.com/keyvalet/keyvalet/internal/outside/twilio"
)

// Config is what the service is made of.
type Config struct {
	// Rates is nil without Redis.
	Rates *rate.Shared

	DB        *store.DB
	Keys      *seal.Keys
	Log       *audit.Log
	Grants    *grant.Service
	Approvals *approval.Desk
	People    *people.Service
	Notify    *notify.Service
	Passkeys  Passkeys
	// SMS and Keeper are nil unless they are set up.
	SMS    *twilio.Client
	Keeper *keeper.Client
	// LinkURL is the broker's address for people, and Version its release.
	LinkURL, Version string
}

// Passkeys has a person prove that they have one of the given passkeys.
type Passkeys interface {
	BeginProof(ctx context.Context, userID string, passkeyIDs [][]byte) (options, session json.RawMessage, err error)
	FinishProof(ctx context.Context, userID string, session, response json.RawMessage) error
}

// Service runs governed access.
type Service struct {
	Config
	hasher  *seal.Hasher
	windows rate.Windows

	folders     *seal.Table[Folder]
	records     *seal.Table[Record]
	secrets     *seal.Table[string]
	policies    *seal.Table[Policy]
	authorities *seal.Table[authorityRow]
	requests    *seal.Table[request]
	decisions   *seal.Table[Decision]
	issuances   *seal.Table[issuance]
	factors     *seal.Table[factors]
}

// New returns the service. From then on the desk sweeps its requests, and revoking a lease's grant ends the lease.
func New(config Config) *Service {
	db, keys := config.DB, config.Keys
	s := &Service{
		Config: config, windows: config.Rates.Windows("access"), hasher: keys.Hasher("access"),
		folders: seal.NewTable[Folder](db, keys, "folders", nil), records: seal.NewTable[Record](db, keys, "records", nil),
		secrets: seal.NewTable[string](db, keys, "record_secrets", nil), policies: seal.NewTable[Policy](db, keys, "policies", nil),
		factors:     seal.NewTable[factors](db, keys, "factors", nil),
		authorities: seal.NewTable(db, keys, "authorities", func(a *authorityRow) []any { return []any{a.RecordID} }, "record_id"),
		decisions:   seal.NewTable(db, keys, "decisions", func(d *Decision) []any { return []any{d.RequestID} }, "request_id"),
		issuances:   seal.NewTable(db, keys, "issuances", func(i *issuance) []any { return []any{i.RequestID, orNull(i.RevokeAt)} }, "request_id", "due_at"),
		requests: seal.NewTable(db, keys, "requests", func(r *request) []any {
			return []any{r.RequesterID, r.CreatedAt.UnixMilli(), orNull(r.due())}
		}, "requester", "created_at", "due_at"),
	}
	config.Approvals.Track(dueRequests{s})
	config.Log.OnClockSetBack(s.lapseExpired)
	config.Grants.OnRevoke = s.endWithGrant
	return s
}

// orNull returns a time as a column's value, which is NULL for the zero time.
func orNull(t time.Time) any {
	if t.IsZero() {
		return nil
	}
	return t.UnixMilli()
}

// stamp returns the transaction's time with the precision that the API shows.
func stamp(tx *audit.Tx) time.Time { return tx.Now.Truncate(time.Millisecond) }

func missing(what string) error {
	return fault.New(fault.NotFound, "there is no such %s", what).Try("see those that you may see with: keyvalet access")
}

type getter[T any] interface {
	Get(ctx context.Context, q store.Querier, key ...string) (*T, error)
}

// need reads a row that must exist. If it does not, the error says that there is no such thing as what names.
func need[T any](ctx context.Context, q store.Querier, table getter[T], what, id string) (*T, error) {
	v, err := table.Get(ctx, q, id)
	if err == nil && v == nil {
		err = missing(what)
	}
	return v, err
}

// someone is a person as they are now. One who is disabled or a builder has only their id, and so matches no group or role.
type someone struct {
	policy.Person
	active, admin, manyLeases bool
	given                     people.Gifts
}

var operator = someone{Person: policy.Person{ID: identity.OperatorID}, active: true, admin: true}

func fromUser(u people.User) someone {
	if u.Disabled || u.Role == identity.Builder {
		return someone{Person: policy.Person{ID: u.ID}}
	}
	return someone{policy.Person{ID: u.ID, Email: u.Email, Role: string(u.Role), Groups: u.AllGroups()}, true, u.Role == identity.Admin, u.AllowMultipleLeases, u.Given}
}

// person returns someone by id. It may ask the directory, so it must not be called inside a transaction.
func (s *Service) person(ctx context.Context, id string) (someone, error) {
	if id == identity.OperatorID {
		return operator, nil
	}
	u, err := s.People.Current(ctx, id)
	if fault.Is(err, fault.PolicyViolation) { // The person has left the directory.
		return someone{Person: policy.Person{ID: id}}, nil
	}
	return fromUser(u), err
}

// acting returns the actor, who must be an active person or the operator.
func (s *Service) acting(ctx context.Context, actor identity.Actor) (someone, error) {
	if err := actor.RequireOwner(); err != nil {
		return someone{}, err
	}
	who, err := s.person(ctx, actor.ID)
	if err == nil && !who.active {
		err = fault.Policy("this person is disabled, or has left the directory").Try("ask an admin")
	}
	return who, err
}

// everyone returns all active people.
func (s *Service) everyone(ctx context.Context) (all []someone, _ error) {
	users, err := s.People.Everyone(ctx)
	for _, u := range users {
		if p := fromUser(u); p.active {
			all = append(all, p)
		}
	}
	return all, err
}
