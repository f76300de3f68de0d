package catalog

import (
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"sync"
)

// ResourceKinds lists the kinds of resource to which a grant can be limited.
var ResourceKinds = []string{"repo", "bucket", "channel", "project"}

// Naming says where a provider's calls name one kind of thing: a kind of resource, or the refs that a call changes.
// It is a list of what is understood. A call that no route describes cannot be told, and a grant that limits the kind refuses it.
type Naming struct {
	// Form matches every name, in the spelling that Normalize gives it.
	Form *Pattern `json:"form,omitempty"`
	// IgnoreCase, TrimPrefix and TrimSuffix describe the other spellings that the provider takes for the same name.
	IgnoreCase bool   `json:"ignoreCase,omitempty"`
	TrimPrefix string `json:"trimPrefix,omitempty"`
	TrimSuffix string `json:"trimSuffix,omitempty"`
	// IDs is set if a call can give an id in a name's place.
	IDs *IDs `json:"ids,omitempty"`

	Routes []Route `json:"routes"`
	// Except lists path prefixes, and ExceptParams query parameters, with which a call reaches further than its route says.
	Except       []string `json:"except,omitempty"`
	ExceptParams []string `json:"exceptParams,omitempty"`
}

// IDs says how to recognise an id, and how to ask the provider for the name that it stands for.
type IDs struct {
	Form *Pattern `json:"form"`
	// LookUp has {id} in its path.
	LookUp LookUp `json:"lookUp"`
}

// LookUp is a GET that the broker makes to learn a name.
type LookUp struct {
	Host string `json:"host"`
	// Path may have a query, and the {variables} of its route.
	Path string `json:"path"`
	// Field is where the name stands in the JSON answer, with dots between the levels.
	Field string `json:"field"`
}

// Route describes some calls. If it has no Places, those calls name nothing of the kind.
type Route struct {
	// Hosts and Methods are empty for a route that applies to all. A host is written as its capabilities write it.
	Hosts   []string `json:"hosts,omitempty"`
	Methods []string `json:"methods,omitempty"`
	// Paths are patterns for the whole path. A segment is literal, or * for any one, or {variable} for any one that is used
	// below. The last may be ** for any number of segments, or {variable...} for one or more.
	Paths []string `json:"paths"`
	// Under, if set, lists patterns of which one goes before each of the Paths. What it matches is the variable {under}.
	Under []string `json:"under,omitempty"`
	// EncodedSlashes lets a segment have %2F in it, as the name of a stored object does, even if the capability does not say so.
	EncodedSlashes bool    `json:"encodedSlashes,omitempty"`
	Places         []Place `json:"names,omitempty"`
	Guards         []Guard `json:"guards,omitempty"`
}

// Guard describes a value that names nothing, but with which a call can do more than its route says.
// It has exactly one of Path, Fields and Header, which mean what they do in a Place.
type Guard struct {
	Path   string   `json:"path,omitempty"`
	Fields []string `json:"fields,omitempty"`
	Header string   `json:"header,omitempty"`
	// No value may match Refuse, or else every value must match Require. With neither, there may be no value at all.
	Refuse  *Pattern `json:"refuse,omitempty"`
	Require *Pattern `json:"require,omitempty"`
	// Why finishes the sentence that tells the caller why the call is refused.
	Why string `json:"why"`
}

// Stops reports whether a call with this value is beyond what the guard's route describes.
func (g *Guard) Stops(value string) bool {
	if g.Require != nil {
		return !g.Require.Regexp().MatchString(value)
	}
	return g.Refuse == nil || g.Refuse.Regexp().MatchString(value)
}

// Place is where in a call a name stands. It has exactly one of Path, Field, Header, LookUp and Body.
type Place struct {
	// Path builds the name from the route's variables, such as {owner}/{repo}.
	Path string `json:"path,omitempty"`
	// Field is a parameter of the query or a field of the body, with dots between the levels of JSON. Every value of it counts.
	Field  string  `json:"field,omitempty"`
	Header string  `json:"header,omitempty"`
	LookUp *LookUp `json:"lookUp,omitempty"`
	// Body names the reader for a body that has the names in a form of its own: "git-push", "git-push-without-options"
	// for a server at which a push's options can do more than the push, "github-graphql",
	// or "graphql-queries" for an API whose queries name nothing of the kind and whose mutations cannot be told.
	Body string `json:"body,omitempty"`

	// Format is "list" for names with commas between them, and "github-search" for the text of a search at GitHub.
	Format string `json:"format,omitempty"`
	// Extract, if set, must match the value, and its first group is the name.
	Extract *Pattern `json:"extract,omitempty"`
	// Prefix goes before the name, such as refs/heads/ before a branch.
	Prefix string `json:"prefix,omitempty"`
	// Optional is set if a call without the value reaches nothing by it. Otherwise names the provider's default for it.
	Optional  bool   `json:"optional,omitempty"`
	Otherwise *Place `json:"otherwise,omitempty"`
}

// Pattern is a regular expression that is compiled when it is first used.
type Pattern struct {
	text     string
	compiled func() *regexp.Regexp
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (p *Pattern) UnmarshalText(text []byte) error {
	p.text = string(text)
	p.compiled = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(p.text) }) // A test compiles every pattern of the catalogue.
	return nil
}

// MarshalText implements encoding.TextMarshaler.
func (p *Pattern) MarshalText() ([]byte, error) { return []byte(p.text), nil }

// Regexp returns the compiled expression.
func (p *Pattern) Regexp() *regexp.Regexp { return p.compiled() }

// Normalize gives a name, or a glob for names, the one spelling in which they are compared.
func (n *Naming) Normalize(name string) string {
	name = strings.TrimSuffix(strings.TrimPrefix(name, n.TrimPrefix), n.TrimSuffix)
	if n.IgnoreCase {
		return LowerASCII(name)
	}
	return name
}

// IsID reports whether a call's text is an id and not a name.
func (n *Naming) IsID(text string) bool { return n.IDs != nil && n.IDs.Form.Regexp().MatchString(text) }

// Variables are the parts of a path that a route's pattern has captured, as the caller wrote them.
type Variables map[string]string

// Match returns the route's variables if it describes a call. The host is that of the call's capability.
// A path in any other spelling than the pattern's does not match, so that the call is refused as one that cannot be told.
func (r *Route) Match(method string, c *Capability, path Path) (Variables, bool) {
	if r.Hosts != nil && !slices.Contains(r.Hosts, c.Host()) || r.Methods != nil && !slices.Contains(r.Methods, method) {
		return nil, false
	}
	bases := r.Under
	if bases == nil {
		bases = []string{""}
	}
	encodedSlashes := r.EncodedSlashes || c.Allow.EncodedSlashes
	for _, base := range bases {
		variables := Variables{}
		rest, ok := matchStart(base, path.Raw, encodedSlashes, variables)
		if !ok {
			continue
		}
		for _, pattern := range r.Paths {
			own := Variables{}
			if left, ok := matchStart(pattern, rest, encodedSlashes, own); ok && (left == "" || left == "/") {
				maps.Copy(variables, own)
				variables["under"] = strings.TrimSuffix(path.Raw, rest)
				return variables, true
			}
		}
	}
	return nil, false
}

// matchStart matches a pattern against the start of a path, and returns the rest of the path.
func matchStart(pattern, path string, encodedSlashes bool, variables Variables) (rest string, ok bool) {
	for pattern != "" && pattern != "/" {
		var want, segment string
		if want, pattern = nextSegment(pattern); want == "**" {
			return "", true
		}
		name, isVariable := strings.CutPrefix(strings.TrimSuffix(want, "}"), "{")
		if name, takesRest := strings.CutSuffix(name, "..."); isVariable && takesRest {
			variables[name] = strings.TrimPrefix(path, "/")
			return "", variables[name] != ""
		}
		segment, path = nextSegment(path)
		if want != "*" && !isVariable {
			if segment != want {
				return "", false
			}
			continue
		}
		// A server that decodes the segment before it routes must not find more of a path in it.
		decoded := decodeFully(segment)
		if stem(decoded) == "" || strings.ContainsAny(decoded, "?#;") || !encodedSlashes && strings.Contains(decoded, "/") {
			return "", false
		}
		if isVariable {
			variables[name] = segment
		}
	}
	return path, true
}

// nextSegment splits "/a/b" into "a" and "/b".
func nextSegment(path string) (segment, rest string) {
	path = strings.TrimPrefix(path, "/")
	if end := strings.IndexByte(path, '/'); end >= 0 {
		return path[:end], path[end:]
	}
	return path, ""
}

// Fill puts the variables into a template, as they were written.
func (v Variables) Fill(template string) string {
	var filled strings.Builder
	for {
		before, after, found := strings.Cut(template, "{")
		filled.WriteString(before)
		if !found {
			return filled.String()
		}
		var name string
		name, template, _ = strings.Cut(after, "}")
		filled.WriteString(v[name])
	}
}

// Name is Fill for a name, which is decoded. It fails for a name that a second decoding would change again.
func (v Variables) Name(template string) (string, bool) {
	name, err := url.PathUnescape(v.Fill(template))
	return name, err == nil && !strings.Contains(name, "%")
}

// Loosely is Fill with every decoding that a lenient server might apply.
func (v Variables) Loosely(template string) string { return decodeFully(v.Fill(template)) }

// ResourceNoun returns the word for a kind of resource in a sentence.
func ResourceNoun(kind string) string {
	if kind == "repo" {
		return "repository"
	}
	return kind
}

// LowerASCII returns a text with its ASCII letters in lower case. Other letters, some of which fold to ASCII as the Kelvin sign does, stay as they are.
func LowerASCII(text string) string {
	return strings.Map(func(r rune) rune {
		if 'A' <= r && r <= 'Z' {
			return r + 'a' - 'A'
		}
		return r
	}, text)
}
