package httpproto

import (
	"cmp"
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
)

// resolve finds the capability and the credential. A token's pin always holds.
func (f *flight) resolve() error {
	b, g, call := f.broker, f.pass.Grant, f.call
	var candidates []*catalog.Capability
	var err error
	if call.Host != "" {
		if err := f.chooseAccount(); err != nil {
			return err
		}
	}
	if call.Lent != nil {
		f.credential = call.Lent.Credential
		candidates, err = call.Lent.named(f.ctx, f.catalog, call.Capability)
	} else if call.Capability != "" {
		candidates, err = f.catalog.Named(f.ctx, call.Capability)
	} else if f.credential, err = b.Vault.Get(f.ctx, g.Owner, call.Credential); err == nil {
		if err = f.credential.Usable(g.Scope()); err == nil {
			candidates, err = f.catalog.Of(f.ctx, f.credential.Provider)
		}
	}
	if err != nil {
		return err
	}
	if call.Host != "" {
		candidates = slices.DeleteFunc(slices.Clone(candidates), func(c *catalog.Capability) bool { return !c.MayGoTo(call.Host) })
	}
	if call.Service != "" {
		candidates = slices.DeleteFunc(slices.Clone(candidates), func(c *catalog.Capability) bool {
			return f.credential != nil && cmp.Or(c.Variant(), &f.credential.Auth).Service != call.Service
		})
	}
	granted := make([]*catalog.Capability, 0, 8)
	for _, c := range candidates {
		if g.Allows(c.ID, c.Provider, call.Credential) {
			granted = append(granted, c)
		}
	}
	if f.capability = catalog.Best(granted, call.Method, f.path); f.capability == nil {
		return f.explainRefusal(candidates, granted)
	}
	if f.credential != nil {
		return nil
	}
	id := call.Credential
	if id == "" {
		if id, err = f.pin(); err != nil {
			return err
		}
	}
	f.credential, err = b.Vault.Choose(f.ctx, g.Owner, f.capability.Provider, id, g.Scope())
	return err
}

// pin returns the credential to which the grant pins the capability, or "".
func (f *flight) pin() (string, error) {
	var pins []string
	for _, p := range f.pass.Grant.Permits {
		if p.Capability == f.capability.ID && p.Credential != "" && p.Live() && !slices.Contains(pins, p.Credential) {
			pins = append(pins, p.Credential)
		}
	}
	if len(pins) > 1 {
		return "", fault.New(fault.CredentialAmbiguous, "the token may use %s with several credentials: %s", f.capability.ID, strings.Join(pins, ", ")).
			Try(`choose one with "credential" in the envelope`)
	}
	return strings.Join(pins, ""), nil
}

// explainRefusal says which rule stopped a call that no granted capability covers, and what would allow it.
func (f *flight) explainRefusal(candidates, granted []*catalog.Capability) error {
	g, call := f.pass.Grant, f.call
	what := fault.Clip(call.Method, 20) + " " + fault.Clip(f.path.Raw, 200)
	provider := ""
	if f.credential != nil {
		provider = f.credential.Provider
	} else {
		provider = candidates[0].Provider
	}
	all, err := f.catalog.Of(f.ctx, provider)
	if err != nil {
		return err
	}
	refusal := fault.Policy("no capability of this token covers %s", what)
	if call.Capability != "" && len(granted) == 0 {
		refusal = fault.Policy("the token does not grant %s", call.Capability)
	} else if call.Capability != "" {
		refusal = fault.Policy("%s does not cover %s; it allows %s", call.Capability, what, describe(granted[0]))
	}
	needed := catalog.Best(candidates, call.Method, f.path)
	if needed == nil && call.Service == "" && call.Host == "" {
		needed = catalog.Best(all, call.Method, f.path)
	}
	withVersion, _ := catalog.ParsePath("/v1" + f.path.Raw) // one that does not parse matches nothing
	switch {
	case needed == nil && catalog.Best(granted, call.Method, withVersion) != nil:
		return refusal.Try("the path after the credential is the API's whole path, so begin it with /v1; an SDK's base URL may have to end in it")
	case needed == nil && !slices.Contains(catalog.Methods, call.Method):
		return refusal.Try("use one of %s", strings.Join(catalog.Methods, ", "))
	case needed == nil:
		return refusal.Try("no capability of %s does; the operator can add one and grant it: keyvalet capability create %s/NAME --provider %s --methods %s --paths %s",
			provider, provider, provider, call.Method, shellQuote(fault.Clip(f.path.Raw, 200)))
	case g.Allows(needed.ID, provider, call.Credential):
		return refusal.Try("name the capability %s instead, which this token grants", needed.ID)
	case g.Allows(needed.ID, provider, "") && catalog.ValidName(call.Credential):
		return fault.Policy("the token is pinned to another credential than %q", call.Credential).
			Try("use the token's own credential, or get one for this: keyvalet token mint -c %s --credential %s", needed.ID, call.Credential)
	}
	f.capability = needed
	asking := ""
	if g.Minted() {
		asking = `ask the owner with POST $AIVAULT_BASE_URL/aivault/access-requests {"capabilities": ["` + needed.ID + `"], "reason": "…"} and this token, or `
	}
	return refusal.Try("it needs %s: %sadd `-c %s` to `keyvalet run`, or: keyvalet token mint -c %s", needed.ID, asking, needed.ID, needed.ID)
}

func describe(c *catalog.Capability) string {
	text := strings.Join(c.Allow.Methods, ", ") + " under " + strings.Join(c.Allow.PathPrefixes, ", ")
	if len(c.Deny.PathPrefixes) > 0 {
		text += " but not " + strings.Join(c.Deny.PathPrefixes, ", ")
	}
	return fault.Clip(text, 400)
}

// shellQuote keeps a caller's text as text in a command that the operator may paste.
func shellQuote(s string) string { return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'" }

// chooseHost takes the one host that both the capability and the credential allow. A caller has no say in it.
func (f *flight) chooseHost() error {
	c := f.credential
	wanted := strings.Replace(f.capability.Host(), catalog.RegionMark, f.injector.needs.Region, 1)
	hosts := []string{wanted}
	if strings.HasPrefix(wanted, "*") {
		hosts = c.Hosts
	}
	if tunnel := f.call.Host; tunnel != "" {
		if !slices.Contains(hosts, tunnel) {
			return fault.Policy("with the credential %q, %s goes to %s and not to %s", c.ID, f.capability.ID, strings.Join(hosts, ", "), tunnel).Try("use that host, or that region")
		}
		hosts = []string{tunnel}
	}
	for _, host := range hosts {
		if !strings.HasPrefix(host, "*") && catalog.HostMatches(wanted, host) && c.Reaches(host) {
			if f.host != "" && f.host != host {
				return fault.Policy("%s goes to %s, which fits several hosts of the credential %q", f.capability.ID, wanted, c.ID).Try("store one credential for each host")
			}
			f.host = host
		}
	}
	if f.host == "" {
		return fault.Policy("%s goes to %s, and the credential %q names no such host", f.capability.ID, wanted, c.ID).
			Try("if the key belongs there: keyvalet credential update %s --hosts %s --secret-stdin", c.ID, strings.Replace(wanted, "*", "NAME", 1))
	}
	return nil
}
