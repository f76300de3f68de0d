package people

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// groupsLifetime is how long the groups that the directory reported for someone are trusted.
const groupsLifetime = 5 * time.Minute

// Directory is an identity provider that also knows people's groups. Its subjects are object ids.
type Directory interface {
	Issuer() string
	// Recognizes reports whether a bearer token is one for Authenticate to judge.
	Recognizes(token string) bool
	Authenticate(ctx context.Context, token string) (identity.Actor, error)
	// Groups returns all of a person's groups or none. It fails with fault.NotFound if their account is deleted or disabled.
	Groups(ctx context.Context, objectID string) ([]string, error)
}

// AllGroups returns the groups that an admin set, and the directory's.
func (u User) AllGroups() []string { return slices.Concat(u.Groups, u.DirectoryGroups) }

// inDirectory reports whether a belongs to the directory that is set up now.
func (s *Service) inDirectory(a *account) bool {
	return s.Directory != nil && a.Directory == s.Directory.Issuer()
}

// Current returns a person, disabled or not, with directory groups that are at most five minutes old, or fails.
// It checks no permission. It may call the directory and write, so it must not run inside a transaction.
func (s *Service) Current(ctx context.Context, userID string) (User, error) {
	a, err := s.load(ctx, s.db, userID)
	if err == nil && s.due(a, groupsLifetime) {
		err = s.refresh(ctx, a)
	}
	if err != nil {
		return User{}, err
	}
	return a.User, nil
}

// Everyone returns all people, with the directory groups last seen. It checks no permission.
func (s *Service) Everyone(ctx context.Context) ([]User, error) {
	all, err := s.query(ctx, s.db, `ORDER BY email`)
	users := []User{}
	for _, a := range all {
		users = append(users, a.User)
	}
	return users, err
}

// RefreshGroups reads the groups that are past half their life, oldest first, so a run that is cut short starves nobody.
func (s *Service) RefreshGroups(ctx context.Context) error {
	if s.Directory == nil {
		return nil
	}
	all, err := s.query(ctx, s.db, ``)
	if err != nil {
		return err
	}
	slices.SortFunc(all, func(a, b *account) int { return a.GroupsAt.Compare(b.GroupsAt) })
	var failed error
	failures := 0
	for _, a := range all {
		if !s.due(a, groupsLifetime/2) {
			continue
		}
		if err := s.refresh(ctx, a); err != nil && !fault.Is(err, fault.PolicyViolation) {
			// One person's failure must not stop the rest. Three failures suggest an outage, in which asking about everyone is useless.
			failed = err
			failures++
			if failures == 3 {
				break
			}
		}
	}
	return failed
}

func (s *Service) due(a *account, age time.Duration) bool {
	return s.inDirectory(a) && !a.Disabled && time.Since(a.GroupsAt) >= age
}

var errLeft = fault.Policy("this person is no longer in the directory, or is disabled there").Try("once they are back, an admin enables them with: keyvalet user update")

func (s *Service) refresh(ctx context.Context, a *account) error {
	asked := time.Now()
	groups, err := s.Directory.Groups(ctx, a.DirectoryID)
	if fault.Is(err, fault.NotFound) {
		if err := s.disableLeaver(ctx, a.ID); err != nil {
			return err
		}
		return errLeft
	} else if err != nil {
		return err
	}
	return s.storeGroups(ctx, a, groups, asked)
}

// disableLeaver disables someone whose account in the directory is deleted or disabled, just as an admin would.
func (s *Service) disableLeaver(ctx context.Context, userID string) error {
	return s.log.Change(ctx, identity.System, "user.left", func(tx *audit.Tx, e *audit.Entry) error {
		a, err := s.load(ctx, tx, userID)
		if err != nil {
			return err
		}
		e.Detail = map[string]any{"userId": a.ID, "disabled": true, "removed": a.DirectoryGroups}
		a.Disabled, a.DirectoryGroups = true, nil
		if err := s.endAccess(tx, a.ID); err != nil {
			return err
		}
		return s.save(tx, a)
	})
}

// storeGroups notes the groups that a had at a time, unless newer ones are stored, and brings a up to date. Only a change is audited.
func (s *Service) storeGroups(ctx context.Context, a *account, groups []string, at time.Time) error {
	groups = slices.Compact(slices.Sorted(slices.Values(groups)))
	return s.log.Separately(ctx, func(tx *audit.Tx) error {
		stored, err := s.load(context.WithoutCancel(ctx), tx, a.ID)
		if err != nil {
			return err
		}
		*a = *stored
		if at.Before(a.GroupsAt) {
			return nil
		}
		if !slices.Equal(a.DirectoryGroups, groups) {
			detail := map[string]any{"userId": a.ID, "added": without(groups, a.DirectoryGroups), "removed": without(a.DirectoryGroups, groups)}
			if err := tx.Append(audit.Entry{Event: "user.groups", Actor: identity.System.ID, Detail: detail}); err != nil {
				return err
			}
		}
		a.DirectoryGroups, a.GroupsAt = groups, at
		return s.save(tx, a)
	})
}

// without returns the groups in all that are not in the sorted list others.
func without(all, others []string) []string {
	return slices.DeleteFunc(append([]string{}, all...), func(g string) bool {
		_, found := slices.BinarySearch(others, g)
		return found
	})
}

// ByDirectoryID returns the enabled person who has logged in with this object id.
func (s *Service) ByDirectoryID(ctx context.Context, objectID string) (identity.Actor, error) {
	if s.Directory == nil {
		return identity.Actor{}, errNoUser
	}
	userID, err := s.linked(ctx, s.db, s.Directory.Issuer(), strings.ToLower(objectID))
	if err != nil {
		return identity.Actor{}, err
	}
	return s.actor(ctx, s.db, userID)
}
