package broker

import (
	"bytes"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/broker/scrub"
	"github.com/keyvalet/keyvalet/internal/catalog"
	"github.com/keyvalet/keyvalet/internal/fault"
	"github.com/keyvalet/keyvalet/internal/grant"
)

// shownBytes is how much of a held call's body, and of each header, its owner sees.
const shownBytes = 2 << 10

// hold keeps a call that its owner wants to be asked about until they have answered.
func (f *flight) hold() error {
	g := f.pass.Grant
	if !slices.ContainsFunc(g.Permits, func(p grant.Permit) bool { return p.Ask }) {
		return nil
	}
	all, err := f.catalog.Of(f.ctx, f.capability.Provider)
	if err != nil {
		return err
	}
	// Naming a wider capability must not get round the question.
	all = slices.DeleteFunc(slices.Clone(all), func(c *catalog.Capability) bool {
		return !c.MayGoTo(f.host) || !g.Allows(c.ID, c.Provider, f.credential.ID)
	})
	for _, c := range []*catalog.Capability{catalog.Best(all, f.call.Method, f.path), f.capability} {
		if c != nil && g.Holds(c.ID, f.credential.ID) {
			if err := f.readWhole("to be shown to its owner"); err != nil {
				return err
			}
			return f.broker.Grants.Hold(f.ctx, f.pass, grant.Permit{Capability: c.ID, Provider: c.Provider, Credential: f.credential.ID}, f.shown(), f.broker.AskTimeout)
		}
	}
	return nil
}

// shown describes the call from the same memory from which it is sent.
func (f *flight) shown() *grant.HeldCall {
	h := f.call.Header
	c := &grant.HeldCall{Method: f.call.Method, Host: f.host, Path: grant.Redact(strings.TrimSuffix(f.path.Raw+"?"+f.query, "?")), Bytes: int64(len(f.whole)), Socket: f.call.Socket}
	for _, name := range slices.Sorted(maps.Keys(h)) {
		c.Headers = append(c.Headers, grant.Redact(fault.Clip(name+": "+strings.Join(h[name], ", "), shownBytes)))
	}
	body, _, err := scrub.Decode(bytes.NewReader(f.whole), h["Content-Encoding"])
	if err != nil {
		body = bytes.NewReader(f.whole)
	}
	start, err := io.ReadAll(io.LimitReader(body, shownBytes+1))
	c.Cut = len(start) > shownBytes || err != nil
	c.Body = grant.Redact(strings.ToValidUTF8(string(start[:min(len(start), shownBytes)]), "\uFFFD"))
	return c
}
