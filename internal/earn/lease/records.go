package lease

import (
	"cmp"
	"context"
	"encoding/json"
	"reflect"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/earn/lease/policy"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/vault"
	"github.com/keyvalet/keyvalet/internal/outside/keeper"
)

// The kinds of record.
const (
	FromVault      = "vault"
	FromCredential = "credential"
	FromKeeper     = "keeper"
)

// Record is something that can be borrowed. It contains no secret.
type Record struct {
	ID          string      `json:"id"`
	Name        string      `json:"name"`
	FolderID    string      `json:"folderId"`
	Sensitivity string      `json:"sensitivity"`
	Source      Source      `json:"source"`
	Policies    PolicyNames `json:"policies"`
	// RotationDue says why its secret should be changed, if it should.
	RotationDue string    `json:"rotationDue,omitempty"`
	Deleted     bool      `json:"deleted,omitempty"`
	CreatedAt   time.Time `json:"createdAt"`
	UpdatedAt   time.Time `json:"updatedAt,omitzero"`
}

// Source says what a lease yields.
type Source struct {
	Type string `json:"type"`
	// These fields describe a lent credential: whose it is, and the terms of each lease's grant.
	Owner      string            `json:"owner,omitempty"`
	Credential string            `json:"credential,omitempty"`
	Permits    []grant.Permit    `json:"permits,omitempty"`
	Limits     grant.Limits      `json:"limits,omitzero"`
	Context    map[string]string `json:"context,omitempty"`
	// These fields describe a record in Keeper. For a vault record, Revision counts how often its secret was set.
	UID        string `json:"uid,omitempty"`
	Revision   int64  `json:"revision,omitempty"`
	SyncStatus string `json:"syncStatus,omitempty"`
	Discovered bool   `json:"discovered,omitempty"`
}

// RecordInput makes a record, or changes the parts that it sets.
type RecordInput struct {
	Name        string       `json:"name,omitempty"`
	FolderID    string       `json:"folderId,omitempty"`
	Sensitivity string       `json:"sensitivity,omitempty"`
	Source      *SourceInput `json:"source,omitempty"`
	Policies    PolicyNames  `json:"policies,omitzero"`
}

// SourceInput describes a new source. Only the fields that belong to its Type are set.
type SourceInput struct {
	Type         string          `json:"type"`
	Secret       json.RawMessage `json:"secret,omitempty"`
	Credential   string          `json:"credential,omitempty"`
	Capabilities []string        `json:"capabilities,omitempty"`
	Limits       grant.Limits    `json:"limits,omitzero"`
	UID          string          `json:"uid,omitempty"`
}

func (s *Service) source(ctx context.Context, actor identity.Actor, in *SourceInput) (_ Source, secret string, err error) {
	out := Source{Type: in.Type}
	switch {
	case in.Type != FromCredential && (len(in.Capabilities) > 0 || !reflect.ValueOf(in.Limits).IsZero()):
		return out, "", fault.Invalid("limits and capabilities cannot bind someone who is shown the secret").
			Try(`leave them out, or lend a credential with {"type":"credential"}`)
	case in.Type == FromVault:
		secret, err = vault.SecretText(in.Secret)
		return out, secret, err
	case in.Type == FromCredential && in.Credential != "":
		out.Owner, out.Credential, out.Limits = actor.ID, in.Credential, in.Limits
		out.Permits, out.Context, err = s.Grants.Terms(ctx, actor, grant.Request{Capabilities: in.Capabilities, Credential: in.Credential, Limits: in.Limits})
		return out, "", err
	case in.Type == FromKeeper && s.Keeper == nil:
		return out, "", errNoKeeper
	case in.Type == FromKeeper && keeper.ValidUID(in.UID):
		out.UID, out.SyncStatus = in.UID, syncUnknown
		return out, "", nil
	}
	return Source{}, "", fault.Invalid("the source is not complete").
		Try(`give {"type":"vault","secret"}, {"type":"credential","credential","capabilities"} or {"type":"keeper","uid"}`)
}

// managed loads a record that an admin may change. Only a credential's owner may change the record that lends it.
func (s *Service) managed(tx *audit.Tx, actor identity.Actor, id string) (*Record, error) {
	r, err := need(tx.Context(), tx, s.records, "record", id)
	switch {
	case err != nil:
		return nil, err
	case r.Deleted:
		return nil, missing("record")
	case r.Source.Owner != "" && r.Source.Owner != actor.ID:
		return nil, fault.Policy("the record lends someone else's credential").Try("its owner can change it")
	}
	return r, nil
}

// SaveRecord changes a record or, if id is empty, makes one. Giving its source again clears the flag for rotation.
func (s *Service) SaveRecord(ctx context.Context, actor identity.Actor, id string, in RecordInput) (r *Record, err error) {
	if err := actor.RequireAdmin(); err != nil {
		return nil, err
	}
	var source Source
	var secret string
	if in.Source != nil || id == "" {
		if source, secret, err = s.source(ctx, actor, cmp.Or(in.Source, &SourceInput{})); err != nil {
			return nil, err
		}
	}
	err = s.Log.Change(ctx, actor, "record.create", func(tx *audit.Tx, e *audit.Entry) error {
		r = &Record{ID: uuid.NewString(), Sensitivity: "MEDIUM", Policies: systemPolicies, CreatedAt: stamp(tx)}
		if id != "" {
			e.Event = "record.update"
			if r, err = s.managed(tx, actor, id); err != nil {
				return err
			}
		}
		r.Name, r.FolderID, r.Sensitivity = cmp.Or(in.Name, r.Name), cmp.Or(in.FolderID, r.FolderID), cmp.Or(in.Sensitivity, r.Sensitivity)
		r.Policies, r.UpdatedAt = in.Policies.or(r.Policies), stamp(tx)
		if in.Source != nil {
			if err := s.setSource(tx, r, source, secret); err != nil {
				return err
			}
		}
		if err := s.checkRecord(tx, r); err != nil {
			return err
		}
		e.Detail = map[string]any{"record": r, "sourceGiven": in.Source != nil}
		return s.records.Put(tx.Tx, r.ID, r)
	})
	return r, err
}

// checkRecord checks a record before it is stored, and upper-cases its sensitivity.
func (s *Service) checkRecord(tx *audit.Tx, r *Record) error {
	if err := checkName(r.Name); err != nil {
		return err
	}
	if err := oneOf("sensitivity", &r.Sensitivity, policy.Sensitivities); err != nil {
		return err
	}
	if _, err := need(tx.Context(), tx, s.folders, "folder", r.FolderID); err != nil {
		return err
	}
	_, _, err := s.rulesFor(tx.Context(), r)
	return err
}

func (s *Service) setSource(tx *audit.Tx, r *Record, source Source, secret string) error {
	if old := r.Source; old.Type != "" && (old.Type != source.Type || old.UID != source.UID) {
		return fault.Invalid("a record's kind and UID cannot change").Try("make another record")
	} else if old.Type == FromKeeper {
		source = old
	} else if source.Type == FromKeeper {
		all, err := s.records.All(tx.Context())
		if err != nil || slices.ContainsFunc(all, func(other *Record) bool { return other.Source.UID == source.UID && !other.Deleted }) {
			return cmp.Or(err, error(fault.New(fault.Conflict, "a record has that UID already").Try("change that one")))
		}
	}
	revision := r.Source.Revision
	r.Source, r.RotationDue = source, ""
	if source.Type != FromVault {
		return nil
	}
	r.Source.Revision = revision + 1
	return s.secrets.Put(tx.Tx, r.ID, &secret)
}

// DeleteRecord erases a record's secret and ends its requests. Their history stays.
func (s *Service) DeleteRecord(ctx context.Context, actor identity.Actor, id string) error {
	if err := actor.RequireAdmin(); err != nil {
		return err
	}
	return s.Log.Change(ctx, actor, "record.delete", func(tx *audit.Tx, e *audit.Entry) error {
		if err := s.endWhere(tx, "the record was deleted", func(q *request) bool { return q.RecordID == id }); err != nil {
			return err
		}
		r, err := need(ctx, tx, s.records, "record", id)
		if err != nil {
			return err
		}
		r.Deleted, e.Detail = true, map[string]any{"recordId": id}
		if err := s.records.Put(tx.Tx, id, r); err != nil {
			return err
		}
		return s.secrets.Delete(tx.Tx, id)
	})
}

// Listed is a record as someone sees it. An admin sees all, but may ask only for those that are Requestable.
type Listed struct {
	*Record
	Folder      string `json:"folder"`
	Requestable bool   `json:"requestable"`
}

// Records lists, by name, the records that the actor may see.
func (s *Service) Records(ctx context.Context, actor identity.Actor) ([]Listed, error) {
	who, err := s.acting(ctx, actor)
	folders, folderErr := s.folders.All(ctx)
	records, recordErr := s.records.All(ctx)
	policies, policyErr := s.allPolicies(ctx)
	if err := cmp.Or(err, folderErr, recordErr, policyErr); err != nil {
		return nil, err
	}
	names, levels := map[string]string{}, map[string]string{}
	for _, f := range folders {
		names[f.ID], levels[f.ID] = f.Name, f.levelOf(who)
	}
	listed := []Listed{}
	for _, r := range records {
		p := newest(policies, "visibility", r.Policies.Visibility)
		sees := p != nil && p.Visibility.Admits(levels[r.FolderID])
		if !r.Deleted && (sees || who.admin) {
			listed = append(listed, Listed{r, names[r.FolderID], sees})
		}
	}
	slices.SortFunc(listed, func(a, b Listed) int { return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.ID, b.ID)) })
	return listed, nil
}

// Record returns one record. One that the actor may not see does not exist for them.
func (s *Service) Record(ctx context.Context, actor identity.Actor, id string) (Listed, error) {
	who, err := s.acting(ctx, actor)
	if err != nil {
		return Listed{}, err
	}
	return s.visible(ctx, s.DB, who, id)
}

func (s *Service) visible(ctx context.Context, q store.Querier, who someone, id string) (Listed, error) {
	r, err := need(ctx, q, s.records, "record", id)
	if err != nil {
		return Listed{}, err
	}
	folder, err := s.folders.Get(ctx, q, r.FolderID)
	rules, _, policyErr := s.rulesFor(ctx, r)
	if err := cmp.Or(err, policyErr); err != nil {
		return Listed{}, err
	}
	sees := rules.Visibility.Admits(folder.levelOf(who))
	if r.Deleted || folder == nil || !sees && !who.admin {
		return Listed{}, missing("record")
	}
	return Listed{r, folder.Name, sees}, nil
}
