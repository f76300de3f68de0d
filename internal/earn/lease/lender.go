package lease

import (
	"slices"
	"time"

	"github.com/keyvalet/keyvalet/internal/earn/lease/policy"
	"github.com/keyvalet/keyvalet/internal/model/people"
)

// Admins decide who has a role, who is in a group and who sees a folder, and they can open an unused account. If all of that
// counted for a lent credential, any admin could approve their own way to someone else's key. So a change by another admin
// counts only once the lender has confirmed the terms again, by saving the record. The same holds for policies, in rulesFor.

// lender is the owner of a lent credential, with the time at which they last confirmed the terms.
type lender struct {
	id        string
	confirmed time.Time
}

// lenderOf returns a record's lender, if the record lends a credential.
func lenderOf(r *Record) (_ lender, lent bool) {
	return lender{id: r.Source.Owner, confirmed: r.UpdatedAt}, r.Source.Owner != ""
}

func (l lender) doubts(gifts people.Gifts, what string) bool {
	return gifts.ByAnotherSince(what, l.id, l.confirmed)
}

// knows returns a person without what other admins have given them since the lender confirmed the terms.
// Someone whose account another admin has opened since then is nobody: no principal names them.
func (l lender) knows(who someone) policy.Person {
	if l.doubts(who.given, people.GivenAccount) {
		return policy.Person{}
	}
	known := who.Person
	if l.doubts(who.given, people.GivenRole) {
		known.Role = ""
	}
	known.Groups = slices.DeleteFunc(slices.Clone(known.Groups), func(group string) bool { return l.doubts(who.given, people.GivenGroup+group) })
	return known
}

// excluded returns the ids of the people whom an authority names only because of another admin's change.
func (l lender) excluded(a Authority, c cast) (ids []string) {
	// Only the lender adds authorities, and by adding one they confirm whom it names at that time.
	if a.CreatedAt.After(l.confirmed) {
		l.confirmed = a.CreatedAt
	}
	// The actor was read before everyone else was, and so may differ from their own entry there.
	for _, who := range append([]someone{c.actor}, c.everyone...) {
		if a.Principal.Names(who.Person) && !a.Principal.Names(l.knows(who)) && !slices.Contains(ids, who.ID) {
			ids = append(ids, who.ID)
		}
	}
	return ids
}

// levelOf returns the level that a person has in a folder without other admins' changes to either of them.
func (l lender) levelOf(folder *Folder, who someone) string {
	if folder == nil || !who.active {
		return ""
	}
	confirmed := slices.DeleteFunc(slices.Clone(folder.Permissions), func(p policy.Permission) bool { return l.doubts(folder.Given, giftKey(p.Principal)) })
	return policy.LevelOf(slices.Concat(confirmed, folder.KeeperPermissions), l.knows(who))
}
