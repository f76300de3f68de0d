package catalog

import (
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/lazy"
	"github.com/keyvalet/keyvalet/internal/model/epoch"
)

// Capability is a named operation on one host of a provider.
type Capability struct {
	ID          string   `json:"id"`
	Provider    string   `json:"provider"`
	Description string   `json:"description,omitempty"`
	Aliases     []string `json:"aliases,omitempty"`
	// Protocol is set for a capability of a database or an SSH host.
	Protocol string `json:"protocol,omitempty"`
	// Sensitive marks one that creates or reveals keys. A whole-provider scope leaves it out.
	Sensitive bool   `json:"sensitive,omitempty"`
	Allow     Allow  `json:"allow"`
	Deny      Deny   `json:"deny,omitzero"`
	Meter     string `json:"meter,omitempty"`
	ModelIn   string `json:"modelIn,omitempty"`
	// Operations is set if the capability covers only some operations of its paths. Only built-in capabilities have it.
	Operations *Operations `json:"operations,omitempty"`
	// Auth replaces the provider's strategy. Only built-in capabilities have one.
	Auth *Auth `json:"auth,omitempty"`
	// Policy is the operator's, on a built-in capability too.
	Policy Policy `json:"policy,omitzero"`

	builtIn bool
	// person is set if it is not the operator's.
	person string
	epoch  epoch.Epoch
}

// Allow is what a capability covers.
type Allow struct {
	Hosts          []string `json:"hosts"`
	Methods        []string `json:"methods"`
	PathPrefixes   []string `json:"pathPrefixes"`
	EncodedSlashes bool     `json:"encodedSlashes,omitempty"`
}

// Deny lists the paths that are refused although Allow covers them.
type Deny struct {
	PathPrefixes []string `json:"pathPrefixes,omitempty"`
}

// Methods lists the HTTP methods that a capability may allow. TRACE is left out because its answer would echo the key.
var Methods = []string{"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"}

// Free is the meter of calls that are not billed.
const Free = "free"

// Meters lists Free and the formats in which calls report tokens.
var Meters = []string{Free, "openai-chat", "openai-responses", "openai-embeddings", "anthropic-messages", "gemini-generate", "gemini-embed"}

var namePattern = lazy.Regexp(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)

// ValidName reports whether name can be a provider's or a credential's.
func ValidName(name string) bool { return namePattern().MatchString(name) }

func validID(id string) bool {
	group, name, _ := strings.Cut(id, "/")
	return ValidName(group) && ValidName(name)
}

// CheckName refuses a name that would need escaping in a URL or quoting in a command. The error does not quote the name, which may be
// a key that was put in the wrong place.
func CheckName(what, name string) error {
	if ValidName(name) {
		return nil
	}
	return fault.Invalid("the %s is missing or not a valid name", what).
		Try("use 1 to 64 letters, digits, dots, dashes and underscores, beginning with a letter or digit")
}

// Host returns the capability's one host.
func (c *Capability) Host() string { return c.Allow.Hosts[0] }

// MayGoTo reports whether the capability's calls can go to this host with some credential.
func (c *Capability) MayGoTo(host string) bool {
	if c.Protocol != "" {
		return false // It makes no HTTP calls.
	}
	before, after, regional := strings.Cut(c.Host(), RegionMark)
	if !regional {
		return HostMatches(before, host)
	}
	region, ok := strings.CutSuffix(host, after)
	region, begins := strings.CutPrefix(region, before)
	return ok && begins && region != "" && !strings.Contains(region, ".")
}

// Title returns a name that tells the capability apart from another person's with the same id.
func (c *Capability) Title() string {
	if c.person == "" {
		return c.ID
	}
	return c.ID + " of " + c.person
}

// Epoch is not zero if an earlier capability had the same id.
func (c *Capability) Epoch() epoch.Epoch { return c.epoch }

// IsBuiltIn reports whether the capability comes from a registry file.
func (c *Capability) IsBuiltIn() bool { return c.builtIn }

// ChoosesModel reports whether the capability's calls run a model that the caller picks.
func (c *Capability) ChoosesModel() bool {
	p := BuiltIn(c.Provider)
	return c.Meter != Free && (c.ModelIn != "" || c.Meter != "" || p != nil && p.Models)
}

// Variant returns the provider's other way to send its secret for this capability, or nil.
func (c *Capability) Variant() *Auth {
	p := BuiltIn(c.Provider)
	if c.Auth != nil || p == nil {
		return c.Auth
	}
	return p.Credential.HostAuth[c.Host()]
}

// Covers returns the length of the longest prefix by which the capability allows a path, or 0.
func (c *Capability) Covers(path Path) int {
	longest := 0
	for _, prefix := range c.Allow.PathPrefixes {
		if len(prefix) > longest && path.Within(prefix, c.Allow.EncodedSlashes) {
			longest = len(prefix)
		}
	}
	if longest > 0 && slices.ContainsFunc(c.Deny.PathPrefixes, path.Touches) {
		return 0
	}
	return longest
}

// CoversRespelled reports whether the capability would cover the path if it were spelled differently. Only prefixes of at least the
// given length count.
func (c *Capability) CoversRespelled(method string, path Path, atLeast int) bool {
	return slices.Contains(c.Allow.Methods, method) && slices.ContainsFunc(c.Allow.PathPrefixes, func(prefix string) bool {
		return len(prefix) >= atLeast && path.Touches(prefix) && !path.Within(prefix, c.Allow.EncodedSlashes)
	})
}

// Best returns the capability that allows a call most specifically, or nil. The lower id wins a tie.
func Best(capabilities []*Capability, method string, path Path) *Capability {
	var best *Capability
	longest := 0
	for _, c := range capabilities {
		if !slices.Contains(c.Allow.Methods, method) {
			continue
		}
		if n := c.Covers(path); n > longest || n > 0 && n == longest && c.ID < best.ID {
			best, longest = c, n
		}
	}
	return best
}

// normalize checks a capability and brings each part into its standard spelling. An empty list is an error, and never means "allow
// all".
func (c *Capability) normalize() (err error) {
	if !validID(c.ID) {
		return fault.Invalid("a capability's id has the form PROVIDER/NAME").Try("for example my-api/users; use letters, digits, dots, dashes and underscores")
	}
	if c.Provider == "" {
		c.Provider, _, _ = strings.Cut(c.ID, "/")
	}
	if err := CheckName("provider", c.Provider); err != nil {
		return err
	}
	switch {
	case len(c.Allow.Hosts) != 1:
		return fault.Invalid("allow.hosts must hold exactly one host, not %d", len(c.Allow.Hosts)).Try("make one capability for each host, with --host")
	case len(c.Allow.Methods) == 0:
		return fault.Invalid("allow.methods is empty").Try("list the methods, like --methods GET POST")
	case len(c.Allow.PathPrefixes) == 0:
		return fault.Invalid("allow.pathPrefixes is empty").Try("list the prefixes, like --paths /v1/users; --paths / allows every path")
	case len(c.Allow.PathPrefixes)+len(c.Deny.PathPrefixes) > 256:
		return fault.Invalid("a capability may have at most 256 path prefixes").Try("split it in two")
	case c.Meter != "" && !slices.Contains(Meters, c.Meter):
		return fault.Invalid("the meter is not known").Try("use one of %s", strings.Join(Meters, ", "))
	case c.Operations != nil:
		return fault.Invalid("only built-in capabilities name operations").Try("leave that out, and give the grant a rule, like --deny-if 'graphql.type != \"query\"'")
	case len(c.Aliases) > 0 || c.Auth != nil:
		return fault.Invalid("only built-in capabilities have aliases or their own auth").Try("leave them out; auth belongs to the credential")
	}
	if c.Allow.Hosts[0], err = normalizeCapabilityHost(c.Host()); err != nil {
		return err
	}
	for i, method := range c.Allow.Methods {
		if c.Allow.Methods[i] = strings.ToUpper(method); !slices.Contains(Methods, c.Allow.Methods[i]) {
			return fault.Invalid("%q is not a method that can be allowed", fault.Clip(method, 20)).Try("use %s", strings.Join(Methods, ", "))
		}
	}
	for _, prefixes := range [][]string{c.Allow.PathPrefixes, c.Deny.PathPrefixes} {
		for i, prefix := range prefixes {
			if prefixes[i], err = checkPrefix(prefix); err != nil {
				return err
			}
		}
	}
	return c.Policy.normalize()
}
