// Package renew replaces a stored access token with a new one, for credentials and for sign-ins alike.
//
// A provider may accept a refresh token only once, and may end the whole log-in if it sees one twice. So one renewal of a token
// runs at a time on all nodes, it finishes even if its caller leaves, and its outcome is saved before anyone uses it.
package renew

import (
	"context"
	"sync"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

const (
	// TrustPeriod is how long a token that replaced a rejected one is kept even if it is rejected too.
	// Without it, a caller who provokes 401s could cause one refresh after another.
	TrustPeriod = time.Minute
	// An outcome that storage did not take is offered to it again at saveInterval, for up to saveTries times.
	saveInterval = time.Second
	saveTries    = 3600
)

// Status is what decides whether a token needs renewing.
type Status struct {
	Access              string
	RenewAt, TrustUntil time.Time
}

// Usable reports whether the token can still be sent. rejected is an access token that the upstream has just refused, or "".
func (s Status) Usable(rejected string) bool {
	now := time.Now()
	return s.Access != "" && now.Before(s.RenewAt) && (s.Access != rejected || now.Before(s.TrustUntil))
}

// Save stores a renewed token and fills in its audit entry. It may run more than once, and long after the renewal. So it must
// store nothing, and return nil, if the token's owner is gone or the token that it replaces is no longer the stored one.
type Save func(*audit.Tx, *audit.Entry) error

// Job describes how to renew one token, which is stored inside a value of type T.
type Job[T any] struct {
	// Name is the same for all renewals of one token. Event is the audit event that records a renewal.
	Name, Event string
	// Rejected is an access token that the upstream has just refused, or "".
	Rejected string
	// Load returns what is stored now.
	Load func(context.Context) (T, Status, error)
	// Fetch gets a new token from the provider, and sets its TrustUntil.
	Fetch func(ctx context.Context, old T, trustUntil time.Time) (T, Save, error)
}

// Renewer runs renewals.
type Renewer struct {
	db      *store.DB
	log     *audit.Log
	claims  claims
	running singleflight.Group
	// unsaved has, by name, each *outcome that storage has not taken yet. Its refresh token may be the only one that works.
	unsaved sync.Map
}

// outcome is how a renewal ended.
type outcome struct {
	name, event string
	// save is nil if the renewal got no token.
	save Save

	storing sync.Mutex
	stored  bool
}

// New returns a renewer.
func New(db *store.DB, keys *seal.Keys, log *audit.Log) *Renewer {
	return &Renewer{db: db, log: log, claims: newClaims(db, keys, db.Engine() == "postgres")}
}

// Do returns the value with a usable token. It renews the token unless another caller or node has done so meanwhile.
func Do[T any](ctx context.Context, r *Renewer, job Job[T]) (T, error) {
	ctx = context.WithoutCancel(ctx)
	shared, err, _ := r.running.Do(job.Name, func() (any, error) {
		var value T
		err := r.db.Exclusive(ctx, job.Name, func() (err error) {
			value, err = job.run(ctx, r)
			return err
		})
		return value, err
	})
	if err != nil {
		return shared.(T), fault.From(err)
	}
	return shared.(T), nil
}

func (job Job[T]) run(ctx context.Context, r *Renewer) (value T, _ error) {
	if earlier, ok := r.unsaved.Load(job.Name); ok {
		if err := r.store(ctx, earlier.(*outcome)); err != nil {
			return value, err
		}
	}
	value, status, err := job.Load(ctx)
	if err != nil || status.Usable(job.Rejected) {
		return value, err
	}
	if err := r.claims.take(ctx, job.Name); err != nil {
		return value, err
	}
	value, save, err := job.fetchIfDue(ctx)
	saveErr := r.finish(ctx, &outcome{name: job.Name, event: job.Event, save: save})
	if err != nil {
		return value, err
	}
	return value, saveErr
}

// fetchIfDue loads the token again, because the node that had the claim before may have saved a new one.
func (job Job[T]) fetchIfDue(ctx context.Context) (T, Save, error) {
	value, status, err := job.Load(ctx)
	if err != nil || status.Usable(job.Rejected) {
		return value, nil, err
	}
	var trustUntil time.Time
	if job.Rejected != "" {
		trustUntil = time.Now().Add(TrustPeriod)
	}
	return job.Fetch(ctx, value, trustUntil)
}

// finish stores an outcome. If storage fails, it goes on trying in the background, since other nodes are waiting for the outcome
// and this node may get no further call for the token.
func (r *Renewer) finish(ctx context.Context, o *outcome) error {
	r.unsaved.Store(o.name, o)
	err := r.store(ctx, o)
	if err != nil {
		go func() {
			for range saveTries {
				time.Sleep(saveInterval)
				if r.store(ctx, o) == nil {
					return
				}
			}
		}()
	}
	return err
}

// store saves an outcome's token, if it has one, and gives up the claim in the same transaction.
func (r *Renewer) store(ctx context.Context, o *outcome) (err error) {
	o.storing.Lock()
	defer o.storing.Unlock()
	if o.stored {
		return nil
	}
	if o.save == nil {
		err = r.claims.releaseAlone(ctx, o.name)
	} else {
		err = r.log.Change(ctx, identity.System, o.event, func(tx *audit.Tx, e *audit.Entry) error {
			if err := o.save(tx, e); err != nil {
				return err
			}
			return r.claims.release(tx.Tx, o.name)
		})
	}
	if err != nil {
		return err
	}
	o.stored = true
	r.unsaved.CompareAndDelete(o.name, o)
	return nil
}
