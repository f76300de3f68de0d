package gate

import (
	"context"
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

// resolve finds the action's capability and credential. A caller can never get round the credential to which the grant is pinned.
func (t *Ticket) resolve() error {
	g, action := t.Principal.Grant, t.action
	if action.Host != "" {
		if err := t.chooseCredentialAtHost(); err != nil {
			return err
		}
	}
	candidates, err := t.candidates()
	if err != nil {
		return err
	}
	granted := make([]*catalog.Capability, 0, 8)
	for _, c := range candidates {
		if g.Allows(c.ID, c.Provider, action.Credential) {
			granted = append(granted, c)
		}
	}
	t.Capability, _ = t.closest(granted, t.Credential)
	if t.Capability == nil {
		return t.explainUncovered(candidates, granted)
	}
	if t.Credential != nil {
		return nil
	}
	id := action.Credential
	if id == "" {
		if id, err = pinnedCredential(g, t.Capability); err != nil {
			return err
		}
	}
	t.Credential, err = t.source.Choose(t.ctx, t.Capability.Provider, id)
	return err
}

func (t *Ticket) checkEpochs() error { return t.Principal.Grant.Reaches(t.Capability, t.Credential) }

// candidates returns the capabilities that the caller named or, if the caller named only a credential, all those of its provider.
func (t *Ticket) candidates() (_ []*catalog.Capability, err error) {
	if t.action.Capability != "" {
		return t.source.Named(t.ctx, t.action.Capability)
	}
	if t.Credential, err = t.source.Credential(t.ctx, t.action.Credential); err != nil {
		return nil, err
	}
	if err := t.Credential.Usable(t.Principal.Grant.Scope()); err != nil {
		return nil, err
	}
	return t.source.Of(t.ctx, t.Credential.Provider)
}

// closest returns the capability that covers the action most closely, or nil. The lower id wins a tie.
func (t *Ticket) closest(capabilities []*catalog.Capability, credential *vault.Credential) (best *catalog.Capability, bestFit int) {
	for _, c := range capabilities {
		if t.action.Host != "" && !c.MayGoTo(t.action.Host) {
			continue
		}
		if fit := t.action.Request.Fit(c, credential); fit > bestFit || fit > 0 && fit == bestFit && c.ID < best.ID {
			best, bestFit = c, fit
		}
	}
	return best, bestFit
}

// pinnedCredential returns the id of the credential to which the grant pins a capability, or "".
func pinnedCredential(g *grant.Grant, c *catalog.Capability) (string, error) {
	var pins []string
	for _, p := range g.Permits {
		if p.Capability == c.ID && p.Credential != "" && p.Rule == "" && p.Live() && !slices.Contains(pins, p.Credential) {
			pins = append(pins, p.Credential)
		}
	}
	switch len(pins) {
	case 0:
		return "", nil
	case 1:
		return pins[0], nil
	}
	return "", fault.New(fault.CredentialAmbiguous, "the token may use %s with several credentials: %s", c.ID, strings.Join(pins, ", ")).
		Try(`choose one with "credential" in the envelope`)
}

// account is one credential, with the capabilities that a grant has for it on one host.
type account struct {
	granted    []*catalog.Capability
	credential *vault.Credential
	// problem says why no credential could be chosen.
	problem error
}

// Covers reports whether the principal's grant has any capability on a host.
func (g *Gate) Covers(ctx context.Context, p Principal, host string) (bool, error) {
	accounts, err := accountsAt(ctx, g.sourceOf(p), p.Grant, host)
	return len(accounts) > 0, err
}

func accountsAt(ctx context.Context, source Source, g *grant.Grant, host string) ([]account, error) {
	type pin struct{ provider, credential string }
	var accounts []account
	seen := make([]pin, 0, 8)
	for _, p := range g.Permits {
		if slices.Contains(seen, pin{p.Provider, p.Credential}) {
			continue
		}
		seen = append(seen, pin{p.Provider, p.Credential})
		all, err := source.Of(ctx, p.Provider)
		if err != nil {
			return nil, err
		}
		var a account
		for _, c := range all {
			if c.MayGoTo(host) && g.Allows(c.ID, c.Provider, p.Credential) {
				a.granted = append(a.granted, c)
			}
		}
		if a.granted == nil {
			continue
		}
		a.credential, a.problem = source.Choose(ctx, p.Provider, p.Credential)
		if a.problem != nil || a.credential.Reaches(host) {
			accounts = append(accounts, a)
		}
	}
	return accounts, nil
}

// chooseCredentialAtHost names the credential of an action that names only a host. It takes the one whose capability
// covers the action most closely and, of two that cover it alike, the one that was granted first.
func (t *Ticket) chooseCredentialAtHost() error {
	accounts, err := accountsAt(t.ctx, t.source, t.Principal.Grant, t.action.Host)
	if err != nil {
		return err
	}
	if len(accounts) == 0 {
		return fault.Policy("the token no longer covers %s", t.action.Host).Try("see what it covers at GET /aivault/me")
	}
	chosen, bestFit := accounts[0], 0
	for _, a := range accounts {
		if _, fit := t.closest(a.granted, a.credential); fit > bestFit {
			chosen, bestFit = a, fit
		}
	}
	if chosen.problem != nil {
		return chosen.problem
	}
	t.action.Credential = chosen.credential.ID
	return nil
}

// ChooseHost sets Host to the one host that both the capability and the credential allow, so a caller has no say in where a secret goes.
// A protocol calls it from Prepare, with the credential's region if it has one, because only the protocol can read that from the secret.
func (t *Ticket) ChooseHost(region string) error {
	c := t.Credential
	wanted := strings.Replace(t.Capability.Host(), catalog.RegionMark, region, 1)
	hosts := []string{wanted}
	if strings.HasPrefix(wanted, "*") {
		hosts = c.Hosts
	}
	if named := t.action.Host; named != "" {
		if !slices.Contains(hosts, named) {
			return fault.Policy("with the credential %q, %s goes to %s and not to %s", c.ID, t.Capability.ID, strings.Join(hosts, ", "), named).Try("use that host, or that region")
		}
		hosts = []string{named}
	}
	for _, host := range hosts {
		if strings.HasPrefix(host, "*") || !catalog.HostMatches(wanted, host) || !c.Reaches(host) {
			continue
		}
		if t.Host != "" && t.Host != host {
			return fault.Policy("%s goes to %s, which fits several hosts of the credential %q", t.Capability.ID, wanted, c.ID).Try("store one credential for each host")
		}
		t.Host = host
	}
	if t.Host == "" {
		return fault.Policy("%s goes to %s, and the credential %q names no such host", t.Capability.ID, wanted, c.ID).
			Try("if the key belongs there: keyvalet credential update %s --hosts %s --secret-stdin", c.ID, strings.Replace(wanted, "*", "NAME", 1))
	}
	return nil
}
