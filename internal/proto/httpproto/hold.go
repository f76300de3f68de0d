package httpproto

import (
	"bytes"
	"cmp"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/scrub"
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
	// Naming a wider capability, or spelling the path another way, must not get round the question.
	all = slices.DeleteFunc(slices.Clone(all), func(c *catalog.Capability) bool {
		return !c.MayGoTo(f.host) || !g.Allows(c.ID, c.Provider, f.credential.ID)
	})
	best := cmp.Or(catalog.Best(all, f.call.Method, f.path), f.capability)
	for _, c := range all {
		if c.ID == best.ID || c.ID == f.capability.ID || c.CoversRespelled(f.call.Method, f.path, best.Covers(f.path)) {
			f.needs = append(f.needs, c.ID)
		}
	}
	held := f.unanswered(g)
	if held == "" {
		return nil
	}
	if err := f.readWhole("to be shown to its owner"); err != nil {
		return err
	}
	permit := grant.Permit{Capability: held, Provider: best.Provider, Credential: f.credential.ID}
	once, err := f.broker.Grants.Hold(f.ctx, f.pass, permit, f.shown(), f.broker.AskTimeout)
	if f.needs = []string{held}; once {
		f.needs = nil
	}
	return err
}

// unanswered returns a capability of the call about which its owner wants to be asked, or "".
func (f *flight) unanswered(g *grant.Grant) string {
	for _, id := range f.needs {
		if g.Holds(id, f.credential.ID) {
			return id
		}
	}
	return ""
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
