package signin

import (
	"bytes"
	"context"
	"log/slog"
	"net/http"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/earn/signin/device"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/inject"
)

// tokens is the auth strategy of a device flow's sign-in, for one call.
type tokens struct {
	*Service
	session *Session
	vendor  device.Vendor
}

func (t *tokens) Needs() inject.Needs {
	return inject.Needs{Renew: func(ctx context.Context, rejected []string) (bool, error) {
		err := t.refresh(ctx, rejected[0])
		return t.session.secret.Account.Access != rejected[0], err
	}}
}

func (t *tokens) Inject(r *http.Request) ([]string, error) {
	if !time.Now().Before(t.session.secret.Account.RenewAt) {
		if err := t.refresh(r.Context(), ""); err != nil {
			return nil, err
		}
	}
	account := *t.session.secret.Account
	t.vendor.Authorize(r.Header, account)
	return []string{account.Access, account.Refresh}, nil
}

// refresh runs once at a time for a sign-in, finishes even if its caller leaves, and saves before anyone uses the outcome:
// a vendor may accept a refresh token only once.
func (t *tokens) refresh(ctx context.Context, rejected string) error {
	id, key := t.session.record.ID, t.session.key
	ctx = context.WithoutCancel(ctx)
	err := t.DB.Exclusive(ctx, "sign-in "+id, func() error {
		r, err := t.records.Get(ctx, t.DB, id)
		if err != nil {
			return err
		} else if r == nil {
			return unauthorized("the sign-in was revoked")
		}
		stored, unsaved := r.Box, false
		if boxes, ok := t.unsaved.Load(id); ok && bytes.Equal(boxes.([2][]byte)[0], stored) { // or another node has gone further
			r.Box, unsaved = boxes.([2][]byte)[1], true
		}
		v, err := r.unlock(key)
		if err != nil {
			return err
		}
		if now := time.Now(); !now.Before(v.Account.RenewAt) || v.Account.Access == rejected && now.After(v.TrustUntil) {
			if v, err = t.renewed(ctx, v, rejected != ""); err != nil {
				return err
			}
			if unsaved, err = true, r.lock(key, v); err != nil {
				return err
			}
			t.unsaved.Store(id, [2][]byte{stored, r.Box})
		}
		if t.session.secret = v; unsaved {
			return t.saveRefreshed(ctx, r)
		}
		return nil
	})
	if err != nil {
		return fault.From(err)
	}
	return nil
}

func (t *tokens) renewed(ctx context.Context, v secret, afterRejection bool) (secret, error) {
	account, err := t.vendor.Refresh(ctx, *v.Account)
	switch {
	case finalRefusal(err):
		return v, unauthorized("the provider refused the refresh: " + err.Error())
	case err != nil:
		slog.Warn("refresh a sign-in", "provider", t.session.Provider, "cause", err)
		return v, fault.New(fault.AuthFailed, "the provider could not renew the sign-in just now").Try("try again; the user is still signed in")
	}
	if v.Account = &account; afterRejection {
		v.TrustUntil = time.Now().Add(time.Minute)
	}
	return v, nil
}

func (s *Service) saveRefreshed(ctx context.Context, r *record) error {
	return s.log.Change(ctx, identity.System, "signin.refresh", func(tx *audit.Tx, e *audit.Entry) error {
		e.GrantID = r.ID
		tx.AfterCommit(func() { s.unsaved.Delete(r.ID) })
		if now, err := s.records.Get(ctx, tx, r.ID); err != nil || now == nil { // a revoked one stays gone
			return err
		}
		return s.records.Put(tx.Tx, r.ID, r)
	})
}
