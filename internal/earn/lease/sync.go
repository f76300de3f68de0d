package lease

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/google/uuid"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/earn/lease/policy"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/outside/keeper"
)

// These statuses say how a record compares with Keeper. A record is stale once Keeper's list lacks it, and orphaned if the next list does too.
const (
	syncUnknown  = "UNKNOWN"
	syncFresh    = "FRESH"
	syncStale    = "STALE"
	syncOrphaned = "ORPHANED"
)

// withKeeper returns the job or, if Keeper is not set up, a job that does nothing.
func (s *Service) withKeeper(job func(context.Context) error) func(context.Context) error {
	if s.Keeper == nil {
		return func(context.Context) error { return nil }
	}
	return job
}

// eachFromKeeper calls do for every live record from Keeper. One failure does not stop the others.
func (s *Service) eachFromKeeper(ctx context.Context, do func(*Record) error) error {
	all, err := s.records.All(ctx)
	for _, r := range all {
		if r.Source.Type == FromKeeper && !r.Deleted && ctx.Err() == nil {
			err = errors.Join(err, do(r))
		}
	}
	return err
}

func (s *Service) editRecord(ctx context.Context, event, id string, edit func(*audit.Tx, *Record) error) error {
	return s.Log.Change(ctx, identity.System, event, func(tx *audit.Tx, e *audit.Entry) error {
		r, err := need(ctx, tx, s.records, "record", id)
		if err != nil {
			return err
		}
		e.Detail = map[string]any{"record": r}
		if err := edit(tx, r); err != nil {
			return err
		}
		return s.records.Put(tx.Tx, id, r)
	})
}

// syncRecords copies each record's revision from Keeper. Any edit makes a new revision, so that does not clear the flag for rotation.
func (s *Service) syncRecords(ctx context.Context) error {
	found, _, err := s.Keeper.Records(ctx)
	if err != nil {
		return err
	}
	revisions := map[string]int64{}
	for _, r := range found {
		revisions[r.UID] = r.Revision
	}
	return s.eachFromKeeper(ctx, func(r *Record) error {
		revision, there := revisions[r.Source.UID]
		status := syncFresh
		if !there {
			revision, status = r.Source.Revision, syncStale
			if r.Source.SyncStatus == syncStale || r.Source.SyncStatus == syncOrphaned {
				status = syncOrphaned
			}
		}
		if revision == r.Source.Revision && status == r.Source.SyncStatus {
			return nil
		}
		return s.editRecord(ctx, "record.sync", r.ID, func(_ *audit.Tx, r *Record) error {
			r.Source.Revision, r.Source.SyncStatus = revision, status
			return nil
		})
	})
}

func tidyName(name string) string {
	return cmp.Or(strings.TrimSpace(strings.ToValidUTF8(fault.Clip(fault.Printable(name), maxNameBytes-3), "")), "Untitled")
}

// discover adds a record for each of Keeper's that has none yet. A record that an admin deleted stays deleted.
// A record in a mirrored folder moves when it moves in Keeper, or else the members of its old folder would still see it.
func (s *Service) discover(ctx context.Context) error {
	found, folders, err := s.Keeper.Records(ctx)
	if err != nil {
		return err
	}
	return ignoreNothingDue(s.Log.Change(ctx, identity.System, "record.discover", func(tx *audit.Tx, e *audit.Entry) error {
		known, err := s.records.All(ctx)
		mirrors, folderErr := s.folders.All(ctx)
		if err := cmp.Or(err, folderErr); err != nil {
			return err
		}
		pinned, folderIDs, mirrored := map[string]*Record{}, map[string]string{}, map[string]bool{}
		for _, r := range known {
			if pinned[r.Source.UID] == nil || !r.Deleted {
				pinned[r.Source.UID] = r
			}
		}
		for _, f := range mirrors {
			folderIDs[f.KeeperUID], mirrored[f.ID] = f.ID, f.KeeperUID != ""
		}
		var added []string
		for _, from := range found {
			old, uid := pinned[from.UID], cmp.Or(from.FolderUID, sharedDirectly)
			if old != nil && (old.Deleted || !mirrored[old.FolderID] || old.FolderID == folderIDs[uid]) {
				continue
			}
			if folderIDs[uid] == "" {
				f := &Folder{ID: uuid.NewString(), Name: "Keeper", KeeperUID: uid, Permissions: []policy.Permission{}}
				if i := slices.IndexFunc(folders, func(f keeper.Folder) bool { return f.UID == uid }); i >= 0 {
					f.Name = tidyName(folders[i].Name)
				}
				if err := s.folders.Put(tx.Tx, f.ID, f); err != nil {
					return err
				}
				folderIDs[uid] = f.ID
			}
			r := &Record{
				ID: uuid.NewString(), Name: tidyName(from.Title), FolderID: folderIDs[uid], Sensitivity: "MEDIUM", Policies: systemPolicies, CreatedAt: stamp(tx),
				Source: Source{Type: FromKeeper, UID: from.UID, Revision: from.Revision, SyncStatus: syncFresh, Discovered: true},
			}
			if old != nil {
				*r = *old
				r.FolderID = folderIDs[uid]
			}
			if err := s.records.Put(tx.Tx, r.ID, r); err != nil {
				return err
			}
			added = append(added, from.UID)
		}
		if added == nil {
			return errNothingDue
		}
		e.Detail = map[string]any{"uids": added}
		return nil
	}))
}

// sharedDirectly takes the place of a folder's UID for the records that are in no folder in Keeper.
const sharedDirectly = "none"

// syncMembers mirrors each shared folder's members. A Keeper team is the group of the same name.
func (s *Service) syncMembers(ctx context.Context) error {
	folders, err := s.folders.All(ctx)
	for _, f := range folders {
		if !keeper.ValidUID(f.KeeperUID) {
			continue
		}
		members, failed := s.Keeper.Members(ctx, f.KeeperUID)
		var now []policy.Permission
		for _, m := range members {
			p := policy.Principal{Type: "EMAIL", Value: strings.ToLower(m.Email)}
			if m.Email == "" {
				p = policy.Principal{Type: "GROUP", Value: m.Team}
			}
			now = append(now, policy.Permission{Principal: p, Level: m.Level})
		}
		if failed == nil && !slices.Equal(now, f.KeeperPermissions) {
			failed = s.Log.Change(ctx, identity.System, "folder.sync", func(tx *audit.Tx, e *audit.Entry) error {
				f, err := need(ctx, tx, s.folders, "folder", f.ID)
				if err != nil {
					return err
				}
				f.KeeperPermissions, e.Detail = now, map[string]any{"folderId": f.ID, "permissions": now}
				return s.folders.Put(tx.Tx, f.ID, f)
			})
		}
		err = errors.Join(err, failed)
	}
	return err
}

func (s *Service) checkRotation(ctx context.Context) error {
	return s.eachFromKeeper(ctx, func(r *Record) error {
		if r.RotationDue != "" || r.Source.SyncStatus == syncOrphaned {
			return nil
		}
		reason, err := s.Keeper.RotationDue(ctx, r.Source.UID)
		if err != nil || reason == "" {
			return err
		}
		return s.editRecord(ctx, "record.sync", r.ID, func(tx *audit.Tx, r *Record) error { return s.flag(tx, r, reason) })
	})
}
