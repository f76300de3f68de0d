package keeper

import (
	"context"

	ksm "github.com/keeper-security/secrets-manager-go/core"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// Record describes a record, without its secret. FolderUID is its shared folder, or empty if it was shared by itself.
type Record struct {
	UID, Title, FolderUID string
	Revision              int64
}

// Folder is a shared folder.
type Folder struct{ UID, Name string }

// Records returns all that the application may read. An answer that may be incomplete is an error, so what is absent is really gone.
func (c *Client) Records(ctx context.Context) ([]Record, []Folder, error) {
	var records []Record
	var folders []Folder
	err := c.read(ctx, func(sdk *ksm.SecretsManager) (err error) {
		if records, err = fetch(sdk, nil); err != nil {
			return err
		}
		all, err := sdk.GetFolders()
		for _, f := range all {
			if !ValidUID(f.FolderUid) {
				return errDamaged
			}
			if f.ParentUid == "" {
				folders = append(folders, Folder{f.FolderUid, f.Name})
			}
		}
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	if len(records) == 0 {
		return nil, nil, unreachable("Keeper listed no records at all").Try("share a folder with records to the Secrets Manager application")
	}
	return records, folders, nil
}

// Record returns the record with exactly this UID.
func (c *Client) Record(ctx context.Context, uid string) (Record, error) {
	if !ValidUID(uid) {
		return Record{}, errUID
	}
	var records []Record
	err := c.read(ctx, func(sdk *ksm.SecretsManager) (err error) {
		records, err = fetch(sdk, []string{uid})
		return err
	})
	if err != nil {
		return Record{}, err
	}
	for _, r := range records {
		if r.UID == uid {
			return r, nil
		}
	}
	return Record{}, finalError{fault.New(fault.NotFound, "Keeper shows no record with this UID").Try("share it with the Secrets Manager application")}
}

// fetch reads records, and drops the secrets that the SDK always reads with them. A record that is shared in several ways appears once, in its first folder by UID.
func fetch(sdk *ksm.SecretsManager, uids []string) ([]Record, error) {
	found, err := sdk.GetSecrets(uids)
	if err != nil {
		return nil, err
	}
	var records []Record
	places := map[string]int{}
	for _, r := range found {
		if !ValidUID(r.Uid) || len(r.RecordDict) == 0 {
			return nil, errDamaged
		}
		record := Record{r.Uid, r.Title(), r.FolderUid(), r.Revision}
		if i, seen := places[r.Uid]; !seen {
			places[r.Uid], records = len(records), append(records, record)
		} else if old := records[i].FolderUID; old == "" || record.FolderUID != "" && record.FolderUID < old {
			records[i] = record
		}
	}
	return records, nil
}
