package learn

import (
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

// narrowest returns the capability that admits a call and as little else as possible.
// It chooses among those that the grant had and the parts of the one that was used, so the learned grant is never the wider one.
func (l *lesson) narrowest(call audit.Line, used *catalog.Capability) (*catalog.Capability, error) {
	path, pathErr := catalog.ParsePath(call.Path)
	// An envelope names its capability, so no other would admit it.
	if pathErr != nil || call.Door == envelopeDoor {
		return used, nil
	}
	all, err := l.Catalog.For(l.grant.Owner).Of(l.ctx, used.Provider)
	if err != nil {
		return nil, err
	}
	best := used
	for _, c := range all {
		isPart := c.Operations != nil && c.Operations.PartOf == used.ID
		wasGranted := slices.ContainsFunc(l.grant.Permits, func(p grant.Permit) bool { return p.Capability == c.ID })
		sameService := c.Host() == used.Host() && (c.Auth == nil) == (used.Auth == nil) && (c.Auth == nil || c.Auth.Service == used.Auth.Service)
		if (isPart || wasGranted) && sameService && admits(c, call, path) && slices.Compare(closeness(c, path), closeness(best, path)) > 0 {
			best = c
		}
	}
	return best, nil
}

const envelopeDoor = "envelope"

func admits(c *catalog.Capability, call audit.Line, path catalog.Path) bool {
	if !slices.Contains(c.Allow.Methods, call.Method) || c.Covers(path) == 0 {
		return false
	}
	if c.Operations == nil {
		return true
	}
	// The record has GraphQL's type before its fields, and AWS's action alone.
	operation, _, _ := strings.Cut(call.Operation, " ")
	return operation != "" && !slices.Contains(call.Untold, audit.Operation) && c.Operations.Admits([]string{operation})
}

// closeness orders the capabilities that admit a call. A longer prefix counts most, then being a part, and then having less besides.
func closeness(c *catalog.Capability, path catalog.Path) []int {
	isPart := 0
	if c.Operations != nil {
		isPart = 1
	}
	return []int{c.Covers(path), isPart, -len(c.Allow.Methods), -len(c.Allow.PathPrefixes)}
}
