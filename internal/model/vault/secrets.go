package vault

import (
	"context"
	"encoding/json"
	"slices"
	"strings"

	"github.com/google/uuid"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// maxVersions is how many past rotations are remembered. Only the newest has a value.
const maxVersions = 100

// OperatorSecret describes a value that the broker itself uses. No route returns the value.
type OperatorSecret struct {
	ID      string   `json:"id"`
	Name    string   `json:"name"`
	Aliases []string `json:"aliases"`
	Scope
	// SystemManaged marks a secret that a program looks after. It can be rotated and revoked, but not edited.
	SystemManaged bool      `json:"systemManaged"`
	ValueVersion  int       `json:"valueVersion"`
	Versions      []Version `json:"versions"`
	CreatedAtMs   int64     `json:"createdAtMs"`
	UpdatedAtMs   int64     `json:"updatedAtMs"`
	RevokedAtMs   *int64    `json:"revokedAtMs"`
}

// Version says when a secret got one of its values.
type Version struct {
	Version     int   `json:"version"`
	CreatedAtMs int64 `json:"createdAtMs"`
}

type sealedSecret struct {
	OperatorSecret
	Value string `json:"value"`
}

var secretLayout = seal.Layout[sealedSecret]{Name: "secrets", Label: "secret"}

// SecretInput creates an operator secret, or changes the parts that it sets.
type SecretInput struct {
	Name          *string         `json:"name,omitempty"`
	Value         json.RawMessage `json:"value,omitempty"`
	Aliases       *[]string       `json:"aliases,omitempty"`
	WorkspaceID   *string         `json:"workspaceId,omitempty"`
	GroupID       *string         `json:"groupId,omitempty"`
	SystemManaged *bool           `json:"systemManaged,omitempty"`
}

func (s *OperatorSecret) answersTo(name string) bool {
	return s.RevokedAtMs == nil && (s.Name == name || slices.Contains(s.Aliases, name))
}

// loadSecrets reads all operator secrets. Their names are sealed, so no query can find one by name, and there are only a few.
func (v *Vault) loadSecrets(ctx context.Context, q store.Querier, actor identity.Actor) ([]*sealedSecret, error) {
	if err := actor.RequireOperator(); err != nil {
		return nil, err
	}
	return v.secrets.Where(ctx, q, ``)
}

// findSecret finds a secret by its id, or by a name that only one live secret has.
func findSecret(all []*sealedSecret, ref string) (*sealedSecret, error) {
	found := slices.DeleteFunc(slices.Clone(all), func(s *sealedSecret) bool { return s.ID != ref && !s.answersTo(ref) })
	switch len(found) {
	case 0:
		return nil, fault.New(fault.NotFound, "there is no such operator secret").Try("see them with: keyvalet secret list")
	case 1:
		return found[0], nil
	}
	return nil, fault.New(fault.Conflict, "%q names a secret in several scopes", ref).Try("give its id, from: keyvalet secret list")
}

// Secrets lists the operator secrets, revoked ones too.
func (v *Vault) Secrets(ctx context.Context, actor identity.Actor) ([]OperatorSecret, error) {
	all, err := v.loadSecrets(ctx, v.db, actor)
	list := []OperatorSecret{}
	for _, s := range all {
		list = append(list, s.OperatorSecret)
	}
	slices.SortFunc(list, func(a, b OperatorSecret) int { return strings.Compare(a.Name+" "+a.ID, b.Name+" "+b.ID) })
	return list, err
}

// Secret returns one operator secret and its value, which is for the broker's own use alone.
func (v *Vault) Secret(ctx context.Context, actor identity.Actor, ref string) (_ OperatorSecret, value string, _ error) {
	all, err := v.loadSecrets(ctx, v.db, actor)
	if err != nil {
		return OperatorSecret{}, "", err
	}
	s, err := findSecret(all, ref)
	if err != nil {
		return OperatorSecret{}, "", err
	}
	return s.OperatorSecret, s.Value, nil
}

// changeSecret edits the secret that ref names, or a new one if ref is empty.
func (v *Vault) changeSecret(ctx context.Context, actor identity.Actor, event, ref string, edit func(*sealedSecret) error) (OperatorSecret, error) {
	s := &sealedSecret{}
	err := v.log.Change(ctx, actor, event, func(tx *audit.Tx, e *audit.Entry) error {
		all, err := v.loadSecrets(tx.Context(), tx, actor)
		if err != nil {
			return err
		}
		s.ID, s.Aliases, s.CreatedAtMs = uuid.NewString(), []string{}, tx.Now.UnixMilli()
		if ref != "" {
			found, err := findSecret(all, ref)
			if err != nil {
				return err
			}
			s = found
			if s.RevokedAtMs != nil {
				return fault.New(fault.Conflict, "the secret was revoked").Try("make a new one with: keyvalet secret create %s", s.Name)
			}
		}
		s.UpdatedAtMs = tx.Now.UnixMilli()
		if err := edit(s); err != nil {
			return err
		}
		if err := s.checkAmong(all); err != nil {
			return err
		}
		if s.RevokedAtMs != nil {
			tx.Stops()
		}
		e.Detail = map[string]any{"secretId": s.ID, "name": s.Name, "scope": s.Scope, "valueVersion": s.ValueVersion}
		return v.secrets.Put(tx.Tx, s.ID, s)
	})
	return s.OperatorSecret, err
}

func (s *sealedSecret) checkAmong(all []*sealedSecret) error {
	if len(s.Aliases) > 32 {
		return fault.Invalid("a secret may have at most 32 aliases").Try("give fewer")
	}
	for _, name := range append([]string{s.Name}, s.Aliases...) {
		if err := catalog.CheckName("secret's name or alias", name); err != nil {
			return err
		}
		if slices.ContainsFunc(all, func(other *sealedSecret) bool { return other != s && other.Scope == s.Scope && other.answersTo(name) }) {
			return fault.New(fault.Conflict, "a secret in this scope is already named %q", name).Try("give it a new value with: keyvalet secret rotate %s", name)
		}
	}
	return s.check()
}

func (s *sealedSecret) describe(in SecretInput) {
	set(&s.Name, in.Name)
	set(&s.Aliases, in.Aliases)
	set(&s.WorkspaceID, in.WorkspaceID)
	set(&s.GroupID, in.GroupID)
}

func (s *sealedSecret) setValue(value json.RawMessage) (err error) {
	s.Value, err = SecretText(value)
	s.ValueVersion++
	s.Versions = append(s.Versions[max(len(s.Versions)+1-maxVersions, 0):], Version{s.ValueVersion, s.UpdatedAtMs})
	return err
}

// CreateSecret stores an operator secret.
func (v *Vault) CreateSecret(ctx context.Context, actor identity.Actor, in SecretInput) (OperatorSecret, error) {
	return v.changeSecret(ctx, actor, "secret.create", "", func(s *sealedSecret) error {
		s.describe(in)
		set(&s.SystemManaged, in.SystemManaged)
		return s.setValue(in.Value)
	})
}

// UpdateSecret changes a secret's names or scope.
func (v *Vault) UpdateSecret(ctx context.Context, actor identity.Actor, ref string, in SecretInput) (OperatorSecret, error) {
	return v.changeSecret(ctx, actor, "secret.update", ref, func(s *sealedSecret) error {
		if s.SystemManaged {
			return fault.Policy("the secret %q is system-managed and cannot be edited", s.Name).Try("it can be rotated or deleted")
		}
		if in.Value != nil || in.SystemManaged != nil {
			return fault.Invalid("an update changes only names and scope").Try("give it a new value with: keyvalet secret rotate %s", s.Name)
		}
		s.describe(in)
		return nil
	})
}

// RotateSecret replaces a secret's value and raises its version.
func (v *Vault) RotateSecret(ctx context.Context, actor identity.Actor, ref string, value json.RawMessage) (OperatorSecret, error) {
	return v.changeSecret(ctx, actor, "secret.rotate", ref, func(s *sealedSecret) error { return s.setValue(value) })
}

// RevokeSecret erases a secret's value and keeps its record.
func (v *Vault) RevokeSecret(ctx context.Context, actor identity.Actor, ref string) (OperatorSecret, error) {
	return v.changeSecret(ctx, actor, "secret.revoke", ref, func(s *sealedSecret) error {
		s.Value, s.RevokedAtMs = "", new(s.UpdatedAtMs)
		return nil
	})
}
