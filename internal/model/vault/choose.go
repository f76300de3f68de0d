package vault

import (
	"context"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// Usable refuses a credential that is disabled or outside the caller's workspace and group.
func (c *Credential) Usable(caller Scope) error {
	if !c.Admits(caller) {
		return fault.New(fault.CredentialNotFound, "there is no credential %q in this token's workspace and group", c.ID).
			Try("mint the token with the --workspace and --group that `keyvalet credential show %s` prints", c.ID)
	}
	if c.Disabled {
		return fault.Policy("the credential %q is disabled", c.ID).Try("enable it with: keyvalet credential update %s --enable", c.ID)
	}
	return nil
}

// Choose returns the credential named id or, if id is empty, the only one that the caller can use for the provider.
func (v *Vault) Choose(ctx context.Context, owner, provider, id string, caller Scope) (*Credential, error) {
	if id != "" {
		c, err := v.Get(ctx, owner, id)
		if err != nil {
			return nil, err
		}
		if c.Provider != provider && c.Admits(caller) {
			return nil, fault.Policy("the credential %q is for %s, not for %s", id, c.Provider, provider).Try("name a credential of %s; see: keyvalet credential list", provider)
		}
		return c, c.Usable(caller)
	}
	all, err := v.Of(ctx, owner, provider)
	if err != nil {
		return nil, err
	}
	var chosen, disabled *Credential
	var ids []string
	for _, c := range all {
		if c.Admits(caller) && c.Disabled {
			disabled = c
		} else if c.Admits(caller) {
			chosen, ids = c, append(ids, c.ID)
		}
	}
	switch {
	case len(ids) == 1:
		return chosen, nil
	case len(ids) > 1:
		return nil, fault.New(fault.CredentialAmbiguous, "%s has several credentials: %s", provider, fault.Clip(strings.Join(ids, ", "), 300)).
			Try(`choose one with --credential %s, or with "credential" in the envelope`, ids[0])
	case disabled != nil:
		return nil, disabled.Usable(caller)
	case len(all) > 0:
		return nil, fault.New(fault.CredentialNotFound, "%s has no credential in this token's workspace and group", provider).
			Try("mint the token with the --workspace and --group that `keyvalet credential list` prints")
	}
	return nil, notFound(provider)
}
