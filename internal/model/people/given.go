package people

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// Gift says which admin gave someone a role, a group, an account or a folder's permission, and when.
// It lets the owner of a lent credential disregard what another admin changed after the owner set the terms.
type Gift struct {
	By string    `json:"by"`
	At time.Time `json:"at"`
}

// Gifts keeps the latest Gift of each thing. What the operator or the broker itself gave is not listed, since everyone trusts them.
type Gifts map[string]Gift

// The keys of a person's Gifts.
const (
	// GivenAccount is listed if an admin's invitation opened the account, since that admin may have kept it for themselves.
	GivenAccount = "account"
	GivenRole    = "role"
	// GivenGroup is followed by the group's name.
	GivenGroup = "group:"
)

// Note records that someone gave a thing.
func (g *Gifts) Note(what, by string, at time.Time) {
	if by == "" || by == identity.OperatorID || by == identity.System.ID {
		delete(*g, what)
		return
	}
	if *g == nil {
		*g = Gifts{}
	}
	(*g)[what] = Gift{By: by, At: at.Truncate(time.Millisecond)}
}

// ByAnotherSince reports whether an admin other than owner gave a thing at or after a given time.
func (g Gifts) ByAnotherSince(what, owner string, since time.Time) bool {
	gift, listed := g[what]
	return listed && gift.By != owner && !gift.At.Before(since)
}

// noteGifts records who gave the person the role and groups that they did not have before.
func (u *User) noteGifts(before User, by string, at time.Time) {
	if u.Role != before.Role {
		u.Given.Note(GivenRole, by, at)
	}
	for _, group := range u.Groups {
		if !slices.Contains(before.Groups, group) {
			u.Given.Note(GivenGroup+group, by, at)
		}
	}
	maps.DeleteFunc(u.Given, func(what string, _ Gift) bool {
		group, isGroup := strings.CutPrefix(what, GivenGroup)
		return isGroup && !slices.Contains(u.Groups, group)
	})
}
