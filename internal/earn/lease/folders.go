package lease

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/google/uuid"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/earn/lease/policy"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/people"
)

const (
	maxNameBytes   = 200
	maxPermissions = 5000
)

// Folder says who sees its records.
type Folder struct {
	ID          string              `json:"id"`
	Name        string              `json:"name"`
	Permissions []policy.Permission `json:"permissions"`
	// KeeperUID is set if it mirrors a shared folder, whose members then count beside Permissions.
	KeeperUID         string              `json:"keeperUid,omitempty"`
	KeeperPermissions []policy.Permission `json:"keeperPermissions,omitempty"`
	// Given says which admin gave each of the Permissions, by the key that giftKey returns.
	Given people.Gifts `json:"given,omitempty"`
}

func giftKey(p policy.Principal) string { return p.Type + ":" + p.Value }

// noteGifts records who gave the permissions that the folder did not have before.
func (f *Folder) noteGifts(before []policy.Permission, by string, at time.Time) {
	had := map[policy.Permission]bool{}
	for _, p := range before {
		had[p] = true
	}
	earlier := f.Given
	f.Given = nil
	for _, p := range f.Permissions {
		gift := earlier[giftKey(p.Principal)]
		f.Given.Note(giftKey(p.Principal), gift.By, gift.At)
	}
	for _, p := range f.Permissions {
		if !had[p] {
			f.Given.Note(giftKey(p.Principal), by, at)
		}
	}
}

func (f *Folder) levelOf(who someone) string {
	if f == nil || !who.active {
		return ""
	}
	return policy.LevelOf(slices.Concat(f.Permissions, f.KeeperPermissions), who.Person)
}

// FolderInput makes a folder, or changes the parts that it sets.
type FolderInput struct {
	Name        string              `json:"name,omitempty"`
	Permissions []policy.Permission `json:"permissions,omitzero"`
}

func checkName(name string) error {
	if strings.TrimSpace(name) == "" || len(name) > maxNameBytes || strings.ContainsFunc(name, unicode.IsControl) {
		return fault.Invalid("a name is one line of 1 to %d bytes", maxNameBytes).Try("give the name by which people will look for it")
	}
	return nil
}

// oneOf upper-cases a value in place, and checks that it is one of those allowed.
func oneOf(field string, value *string, allowed []string) error {
	if *value = strings.ToUpper(*value); !slices.Contains(allowed, *value) {
		return fault.Invalid("%s is missing or not known", field).Try("use %s", strings.Join(allowed, ", "))
	}
	return nil
}

// checkPrincipal checks a principal, and brings it into its stored form.
func checkPrincipal(p *policy.Principal) error {
	if err := oneOf("principal.type", &p.Type, policy.PrincipalTypes); err != nil {
		return err
	}
	p.Value = strings.TrimSpace(p.Value)
	switch {
	case p.Type == "ROLE":
		return oneOf("the role", &p.Value, []string{string(identity.Requester), string(identity.Approver), string(identity.Admin)})
	case p.Value == "" || len(p.Value) > 254 || p.Type == "USER" && uuid.Validate(p.Value) != nil || p.Type == "EMAIL" && !strings.Contains(p.Value, "@"):
		return fault.Invalid("principal.value does not fit its type").Try("give a person's id for USER, an address for EMAIL, or a group's name or object id")
	case p.Type != "GROUP":
		p.Value = strings.ToLower(p.Value)
	}
	return nil
}

// SaveFolder changes a folder or, if id is empty, makes one.
func (s *Service) SaveFolder(ctx context.Context, actor identity.Actor, id string, in FolderInput) (*Folder, error) {
	return s.editFolder(ctx, actor, id, func(f *Folder) error {
		f.Name = cmp.Or(in.Name, f.Name)
		if in.Permissions != nil {
			f.Permissions = in.Permissions
		}
		return nil
	})
}

// Permit sets one principal's level in a folder or, for no level, removes it. The folder's other permissions are left as they are.
func (s *Service) Permit(ctx context.Context, actor identity.Actor, id string, given policy.Permission) (*Folder, error) {
	return s.editFolder(ctx, actor, id, func(f *Folder) error {
		if id == "" {
			return missing("folder")
		}
		if err := checkPrincipal(&given.Principal); err != nil {
			return err
		}
		f.Permissions = slices.DeleteFunc(f.Permissions, func(p policy.Permission) bool { return p.Principal == given.Principal })
		if given.Level != "" {
			f.Permissions = append(f.Permissions, given)
		}
		return nil
	})
}

func (f *Folder) check() error {
	if len(f.Permissions) > maxPermissions {
		return fault.Invalid("a folder may have %d permissions", maxPermissions).Try("give them to groups")
	}
	for i := range f.Permissions {
		if err := checkPrincipal(&f.Permissions[i].Principal); err != nil {
			return err
		}
		if err := oneOf("level", &f.Permissions[i].Level, policy.Levels); err != nil {
			return err
		}
	}
	return checkName(f.Name)
}

func (s *Service) editFolder(ctx context.Context, actor identity.Actor, id string, edit func(*Folder) error) (f *Folder, err error) {
	if err := actor.RequireAdmin(); err != nil {
		return nil, err
	}
	err = s.Log.Change(ctx, actor, "folder.create", func(tx *audit.Tx, e *audit.Entry) error {
		f = &Folder{ID: uuid.NewString(), Permissions: []policy.Permission{}}
		if id != "" {
			e.Event = "folder.update"
			if f, err = need(ctx, tx, s.folders, "folder", id); err != nil {
				return err
			}
		}
		before := slices.Clone(f.Permissions)
		if err := edit(f); err != nil {
			return err
		}
		if err := f.check(); err != nil {
			return err
		}
		f.noteGifts(before, actor.ID, tx.Now)
		e.Detail = map[string]any{"folderId": f.ID, "name": f.Name, "permissions": f.Permissions}
		return s.folders.Put(tx.Tx, f.ID, f)
	})
	return f, err
}

// DeleteFolder removes an empty folder.
func (s *Service) DeleteFolder(ctx context.Context, actor identity.Actor, id string) error {
	if err := actor.RequireAdmin(); err != nil {
		return err
	}
	return s.Log.Change(ctx, actor, "folder.delete", func(tx *audit.Tx, e *audit.Entry) error {
		_, err := need(ctx, tx, s.folders, "folder", id)
		records, listErr := s.records.All(ctx)
		if err := cmp.Or(err, listErr); err != nil {
			return err
		}
		if slices.ContainsFunc(records, func(r *Record) bool { return r.FolderID == id && !r.Deleted }) {
			return fault.New(fault.Conflict, "the folder has records").Try("move or delete them first")
		}
		e.Detail = map[string]any{"folderId": id}
		return s.folders.Delete(tx.Tx, id)
	})
}

// Folders lists them all, to an admin.
func (s *Service) Folders(ctx context.Context, actor identity.Actor) ([]*Folder, error) {
	if err := actor.RequireAdmin(); err != nil {
		return nil, err
	}
	all, err := s.folders.All(ctx)
	all = append([]*Folder{}, all...)
	slices.SortFunc(all, func(a, b *Folder) int { return cmp.Compare(a.Name, b.Name) })
	return all, err
}
