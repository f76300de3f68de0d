package lease

import (
	"context"
	"encoding/base64"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// ErrGone is the answer to a share that was opened, or whose lease has ended.
var ErrGone = fault.New(fault.NotFound, "the share was opened already, or its lease has ended").Try("issue another from the lease; if you did not open this one, tell an admin")

// newShare puts a copy of a record's secret into the issuance, under a key that is only in the link's fragment.
func (s *Service) newShare(tx *audit.Tx, i *issuance, r *Record) (link string, _ error) {
	secret, err := need(tx.Context(), tx, s.secrets, "secret", r.ID)
	if err != nil {
		return "", err
	}
	key := randomBytes()
	link = s.LinkURL + "/share/" + i.ID + "#" + base64.RawURLEncoding.EncodeToString(key)
	i.Box, i.ShareID, i.ShareLinkHash = seal.Lock(key, []byte(*secret), i.ID), i.ID, linkHash(link)
	return link, nil
}

func (s *Service) readShare(ctx context.Context, db store.Querier, id, keyText string) (*issuance, *request, string, error) {
	i, err := need(ctx, db, s.issuances, "share", id)
	if err != nil {
		return nil, nil, "", err
	}
	q, err := need(ctx, db, s.requests, "share", i.RequestID)
	if err != nil {
		return nil, nil, "", err
	}
	if i.Box == nil || !q.current().Status.Leased() {
		return nil, nil, "", ErrGone
	}
	key, _ := base64.RawURLEncoding.DecodeString(keyText) // A malformed key fails below, like any other wrong key.
	secret, ok := seal.Unlocked(key, i.Box, i.ID)
	if !ok {
		return nil, nil, "", fault.Policy("the key is not this share's").Try("use the whole link, with all that follows the #")
	}
	return i, q, string(secret), nil
}

// OpenShare returns a share's secret to whoever has its link, once. A wrong key does not use it up.
func (s *Service) OpenShare(ctx context.Context, id, key, address string) (secret string, _ error) {
	// The link is checked by a read first, so that strangers cannot take the write lock.
	if _, _, _, err := s.readShare(ctx, s.DB, id, key); err != nil {
		return "", err
	}
	err := s.Log.Change(ctx, identity.System, "share.open", func(tx *audit.Tx, e *audit.Entry) error {
		i, q, opened, err := s.readShare(ctx, tx, id, key)
		if err != nil {
			return err
		}
		secret, i.Box, i.OpenedAt = opened, nil, stamp(tx)
		e.Actor, e.Detail = q.RequesterID, map[string]any{"request": q.ID, "shareLinkHash": i.ShareLinkHash, "address": address}
		return s.issuances.Put(tx.Tx, id, i)
	})
	if err != nil {
		return "", err
	}
	return secret, nil
}
