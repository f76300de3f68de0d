package catalog

import "slices"

// The formats of APIs that have one path for everything, and name the operation inside the request.
const (
	// GraphQL names each operation's type: query, mutation or subscription.
	GraphQL = "graphql"
	// AWS names an action, in a header or in a form.
	AWS = "aws"
	// GitLFS names download or upload, in the JSON body of a request for large files.
	GitLFS = "git-lfs"
)

// Operations narrows a capability to some of the operations of such an API. It has either Only or Except.
type Operations struct {
	Format string   `json:"format"`
	Only   []string `json:"only,omitempty"`
	Except []string `json:"except,omitempty"`
	// PartOf names the capability that has all the operations. A whole-provider scope that has that one leaves this part out.
	PartOf string `json:"partOf,omitempty"`
}

// Admits reports whether the capability covers a request with these operations.
func (o *Operations) Admits(operations []string) bool {
	if o.Only != nil {
		return !slices.ContainsFunc(operations, func(name string) bool { return !slices.Contains(o.Only, name) })
	}
	return slices.ContainsFunc(operations, func(name string) bool { return !slices.Contains(o.Except, name) })
}

// OperationFormat returns the format of the requests to a path on a capability's host, or "" if the method and path say it all.
// It takes the path in its loosest reading, so that no other spelling hides what a request does.
func (p *Provider) OperationFormat(host string, path Path) string {
	for _, c := range p.Capabilities {
		if c.Operations != nil && c.Host() == host && slices.ContainsFunc(c.Allow.PathPrefixes, path.Touches) {
			return c.Operations.Format
		}
	}
	return ""
}

// WholeProvider returns those of a provider's capabilities that a scope naming only the provider grants.
// It leaves out the sensitive ones, and the parts of a capability that it has whole.
func WholeProvider(all []*Capability) []*Capability {
	ordinary := slices.DeleteFunc(slices.Clone(all), func(c *Capability) bool { return c.Sensitive })
	return slices.DeleteFunc(slices.Clone(ordinary), func(c *Capability) bool {
		return c.Operations != nil && slices.ContainsFunc(ordinary, func(whole *Capability) bool { return whole.ID == c.Operations.PartOf })
	})
}

// OnlyReads reports whether operations on a host are among those that its reading capability lists.
func (p *Provider) OnlyReads(host string, operations []string) bool {
	return slices.ContainsFunc(p.Capabilities, func(c *Capability) bool {
		return c.Operations != nil && c.Operations.Only != nil && c.Host() == host && c.Operations.Admits(operations)
	})
}

// GetMayWrite reports whether a GET to a path could change something, as it can at a provider that pays no heed to the method.
func (p *Provider) GetMayWrite(path Path) bool {
	return p.OnlyTheseRead != nil && !slices.ContainsFunc(p.Capabilities, func(c *Capability) bool {
		return slices.Contains(p.OnlyTheseRead, c.ID) && c.Covers(path) > 0
	})
}

// Describes reports whether one of the provider's own capabilities is for a host, as capabilities write it.
func (p *Provider) Describes(host string) bool {
	return slices.ContainsFunc(p.Capabilities, func(c *Capability) bool { return c.Host() == host })
}
