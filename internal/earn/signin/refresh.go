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
	"github.com/keyvalet/keyvalet/internal/model/renew"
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

// opened is a sign-in's record together with its unlocked secret.
type opened struct {
	record *record
	secret secret
}

// refresh gives the session a usable token. rejected is an access token that the vendor has just refused, or "".
func (t *tokens) refresh(ctx context.Context, rejected string) error {
	now, err := renew.Do(ctx, t.renewer, renew.Job[opened]{
		Name: "sign-in " + t.session.record.ID, Event: "signin.refresh", Rejected: rejected, Load: t.load, Fetch: t.fetch,
	})
	if err != nil {
		return err
	}
	t.session.secret = now.secret
	return nil
}

func (t *tokens) load(ctx context.Context) (opened, renew.Status, error) {
	r, err := t.records.Get(ctx, t.DB, t.session.record.ID)
	if err != nil {
		return opened{}, renew.Status{}, err
	}
	if r == nil {
		return opened{}, renew.Status{}, unauthorized("the sign-in was revoked")
	}
	v, err := r.unlock(t.session.key)
	if err != nil {
		return opened{}, renew.Status{}, err
	}
	return opened{r, v}, renew.Status{Access: v.Account.Access, RenewAt: v.Account.RenewAt, TrustUntil: v.TrustUntil}, nil
}

func (t *tokens) fetch(ctx context.Context, old opened, trustUntil time.Time) (opened, renew.Save, error) {
	account, err := t.vendor.Refresh(ctx, *old.secret.Account)
	switch {
	case finalRefusal(err):
		return opened{}, nil, unauthorized("the provider refused the refresh: " + err.Error())
	case err != nil:
		slog.Warn("refresh a sign-in", "provider", t.session.Provider, "cause", err)
		return opened{}, nil, fault.New(fault.AuthFailed, "the provider could not renew the sign-in just now").Try("try again; the user is still signed in")
	}
	next := opened{new(*old.record), secret{Account: &account, TrustUntil: trustUntil}}
	if err := next.record.lock(t.session.key, next.secret); err != nil {
		return opened{}, nil, err
	}
	return next, t.saveBox(old.record.ID, old.record.Box, next.record.Box), nil
}

// saveBox takes only what is locked under the user's key, so no token stays readable in memory while storage is down.
func (s *Service) saveBox(id string, old, next []byte) renew.Save {
	return func(tx *audit.Tx, e *audit.Entry) error {
		e.GrantID = id
		r, err := s.records.Get(tx.Context(), tx, id)
		// The sign-in may have been revoked meanwhile, or another node may have stored a later token.
		if err != nil || r == nil || !bytes.Equal(r.Box, old) {
			return err
		}
		r.Box = next
		return s.records.Put(tx.Tx, id, r)
	}
}
