package keeper

import (
	"context"
	"crypto/hmac"
	"crypto/sha512"
	"encoding/base64"
	"fmt"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/lazy"
)

const (
	maxShareTime = 182 * 24 * time.Hour
	// cutList is the length at which Commander cuts a list.
	cutList = 999
	// namePrefix shows in Keeper who made a share. It also keeps a short name from matching the start of another share's id.
	namePrefix = "keyvalet-"
)

var (
	nameForm = lazy.Regexp(`^[\w-]{1,100}$`)
	idForm   = lazy.Regexp(`^[\w-]{86}$`)
	linkForm = lazy.Regexp(`^https://[A-Za-z0-9.-]+/vault/share/?#([\w-]{43})$`)

	errShare       = finalError{fault.Invalid("a share's name, id or lifetime is not one that Keeper takes").Try("make a new request")}
	errUnconfirmed = unreachable("Keeper has not confirmed that the share is gone")
)

// Share is a one-time share. URL is as secret as the record; ID does not reveal it.
type Share struct{ URL, ID string }

// CreateShare makes a share that lasts ttl, rounded up to a minute and at most Keeper's 182 days.
// After an error the share may exist all the same, so the caller stores its unique name first.
func (c *Client) CreateShare(ctx context.Context, uid, name string, ttl time.Duration) (Share, error) {
	if !ValidUID(uid) {
		return Share{}, errUID
	}
	if !nameForm().MatchString(name) || ttl <= 0 {
		return Share{}, errShare
	}
	minutes := (min(ttl, maxShareTime) + time.Minute - 1) / time.Minute
	out, err := c.run(ctx, "one-time-share", "create", "-e", fmt.Sprintf("%dmi", minutes), "--name="+namePrefix+name, "--", uid)
	if err != nil {
		return Share{}, err
	}
	link := linkForm().FindStringSubmatch(out.stdout)
	if link == nil {
		return Share{}, errNoResult
	}
	key, _ := base64.RawURLEncoding.DecodeString(link[1]) // The pattern has checked its form.
	id := hmac.New(sha512.New, key)
	id.Write([]byte("KEEPER_SECRETS_MANAGER_CLIENT_ID"))
	return Share{link[0], base64.RawURLEncoding.EncodeToString(id.Sum(nil))}, nil
}

// RemoveShare removes a share by its id, or by its name if CreateShare gave no id. It succeeds only once Keeper shows that it is gone.
// opened says whether the share had been opened when it was last listed, and is true if that is not known.
func (c *Client) RemoveShare(ctx context.Context, uid, name, id string) (opened bool, err error) {
	switch {
	case !ValidUID(uid):
		return true, errUID
	case id == "" && nameForm().MatchString(name):
		return c.removeByName(ctx, uid, namePrefix+name)
	case !idForm().MatchString(id):
		return true, errShare
	}
	before, err := c.shares(ctx, uid)
	opened, listed := before[id]
	if !listed {
		return true, err
	}
	_, after, err := c.remove(ctx, uid, id)
	if _, listed = after[id]; listed {
		err = errUnconfirmed
	}
	return opened || err != nil, err
}

// removeByName removes shares until Commander knows none with the name. It cannot look the share up, because Commander's list shows no names.
// Nobody was given this link, so it counts as opened only if a list says so.
func (c *Client) removeByName(ctx context.Context, uid, name string) (opened bool, err error) {
	before, err := c.shares(ctx, uid)
	if err != nil || len(before) == 0 {
		return err != nil, err
	}
	for range 2 {
		out, after, err := c.remove(ctx, uid, name)
		if err != nil {
			return true, err
		}
		if len(after) == 0 || strings.Contains(out.stderr, "There is no one-time share") {
			for id, wasOpened := range before {
				_, listed := after[id]
				opened = opened || wasOpened && !listed
			}
			return opened, nil
		}
	}
	return true, errUnconfirmed
}

// remove asks Commander to remove a share, and then lists the shares that are left, because Commander's exit status proves nothing.
func (c *Client) remove(ctx context.Context, uid, nameOrID string) (out output, left map[string]bool, err error) {
	if out, err = c.run(ctx, "one-time-share", "remove", "--", uid, nameOrID); err == nil {
		left, err = c.shares(ctx, uid)
	}
	return out, left, err
}

// shares returns the ids of a record's shares, and for each whether it was opened.
func (c *Client) shares(ctx context.Context, uid string) (map[string]bool, error) {
	var list []struct {
		Record string `json:"record_uid"`
		ID     string `json:"share_link_id"`
		Opened any    `json:"opened"`
		Status string `json:"status"`
	}
	if err := c.runJSON(ctx, &list, "one-time-share", "list", "--format=json", "--all", "--", uid); err != nil {
		return nil, err
	}
	shares := map[string]bool{}
	for _, s := range list {
		if s.Record != uid || !idForm().MatchString(s.ID) || len(list) == cutList {
			return nil, unreachable("Keeper Commander's list of shares is cut short, or is not this record's").Try("check the record's shares in Keeper")
		}
		shares[s.ID] = s.Opened != nil && s.Opened != "" || s.Status != "Generated" && s.Status != "Expired"
	}
	return shares, nil
}
