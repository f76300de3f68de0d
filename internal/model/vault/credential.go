// Package vault keeps credentials. A secret goes in, and comes out only to be injected.
package vault

import (
	"cmp"
	"slices"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/epoch"
	"github.com/keyvalet/keyvalet/internal/model/rule"
)

// MaxSecretBytes leaves room for a certificate chain.
const MaxSecretBytes = 64 << 10

// Credential is one account at one provider. It is safe to print or encode: the secret is not an exported field.
type Credential struct {
	ID       string `json:"id"`
	Provider string `json:"provider"`
	Owner    string `json:"owner"`
	// Auth and Hosts are the credential's own, or else its provider's.
	Auth  catalog.Auth `json:"auth"`
	Hosts []string     `json:"hosts"`
	// Reader is the name of a database's second account, which may only read.
	Reader string `json:"reader,omitempty"`
	Scope
	// Limits is a budget that all grants on the credential share.
	Limits money.Budget `json:"limits,omitzero"`
	// Set has the rules that apply to every grant's calls with the credential.
	rule.Set
	Disabled  bool      `json:"disabled"`
	CreatedAt time.Time `json:"createdAt"`
	UpdatedAt time.Time `json:"updatedAt"`

	// stored is a pointer so that fmt prints only an address, and never the secret.
	stored *stored
}

// stored is the part of a credential that is sealed.
type stored struct {
	Secret string        `json:"secret"`
	Auth   *catalog.Auth `json:"auth,omitempty"`
	Hosts  []string      `json:"hosts,omitempty"`
	Reader *account      `json:"reader,omitempty"`
	Scope
	// Alternative is set if the secret is for one of the provider's alternative strategies, and names that strategy's type.
	Alternative string       `json:"alternative,omitempty"`
	Token       Token        `json:"token,omitzero"`
	Limits      money.Budget `json:"limits,omitzero"`
	rule.Set
	// Revision changes whenever the secret is given again.
	Revision  string      `json:"revision"`
	Epoch     epoch.Epoch `json:"epoch,omitempty"`
	Disabled  bool        `json:"disabled,omitempty"`
	CreatedAt time.Time   `json:"createdAt"`
	UpdatedAt time.Time   `json:"updatedAt"`
}

// Scope keeps something to one workspace, or to one group in it. Its zero value is global.
type Scope struct {
	WorkspaceID string `json:"workspaceId,omitempty"`
	GroupID     string `json:"groupId,omitempty"`
}

// Admits reports whether a caller in the given workspace and group is inside the scope.
func (s Scope) Admits(caller Scope) bool {
	return (s.WorkspaceID == "" || s.WorkspaceID == caller.WorkspaceID) && (s.GroupID == "" || s.GroupID == caller.GroupID)
}

func (s Scope) check() error {
	if s.GroupID != "" && s.WorkspaceID == "" {
		return fault.Invalid("a group belongs to a workspace").Try("give workspaceId (--workspace) beside groupId (--group)")
	}
	if len(s.WorkspaceID) > 256 || len(s.GroupID) > 256 {
		return fault.Invalid("workspaceId and groupId may each be at most 256 bytes").Try("use a shorter id")
	}
	return nil
}

// Secret returns the secret, for injection alone.
func (c *Credential) Secret() string { return c.stored.Secret }

// Revision identifies the secret as it was last given.
func (c *Credential) Revision() string { return c.stored.Revision }

// Epoch is not zero if its owner had an earlier credential with the same id.
func (c *Credential) Epoch() epoch.Epoch { return c.stored.Epoch }

// Reaches reports whether the secret may be sent to a host.
func (c *Credential) Reaches(host string) bool {
	return slices.ContainsFunc(c.Hosts, func(pattern string) bool { return catalog.HostMatches(pattern, host) })
}

// HasOwnAuth reports whether Auth was given with the credential, not taken from its provider.
func (c *Credential) HasOwnAuth() bool { return c.stored.Auth != nil }

func newCredential(owner, id, provider string, s *stored) *Credential {
	c := &Credential{
		ID: id, Provider: provider, Owner: owner, Hosts: s.Hosts,
		Scope: s.Scope, Limits: s.Limits, Set: s.Set, Disabled: s.Disabled, CreatedAt: s.CreatedAt, UpdatedAt: s.UpdatedAt, stored: s,
	}
	if p := catalog.BuiltIn(provider); p != nil {
		c.Auth, _ = p.AuthOfType(cmp.Or(s.Alternative, p.Credential.Auth.Type))
		if s.Hosts == nil {
			c.Hosts = p.Credential.Hosts
		}
	}
	if s.Auth != nil {
		c.Auth = *s.Auth
	}
	if s.Reader != nil {
		c.Reader = s.Reader.User
	}
	return c
}

// Lend returns a credential that exists only in memory. If hosts is nil, it has the built-in provider's hosts.
func Lend(owner, provider, secret string, hosts []string) *Credential {
	return newCredential(owner, provider, provider, &stored{Secret: secret, Hosts: hosts})
}
