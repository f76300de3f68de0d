package grant

import (
	"maps"
	"slices"
	"strings"
	"unicode"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/rule"
)

const (
	// MaxGlobs bounds the globs of one limit.
	MaxGlobs     = 256
	maxGlobBytes = 256
	// BranchPrefix goes before a branch's name in the name of its ref.
	BranchPrefix = "refs/heads/"
)

// Narrowing makes a grant narrower than its capabilities. It never allows anything that they do not.
type Narrowing struct {
	// Only has, for each kind of resource that is limited, globs for the resources that may be used.
	Only map[string][]string `json:"only,omitempty"`
	// Push has globs for the branches that may be created, moved or deleted. A glob that begins with refs/ is for whole refs, such as tags.
	// Nil allows every ref, and an empty list allows none.
	Push []string `json:"push,omitzero"`
	rule.Set
}

func (n *Narrowing) validate() error {
	for kind, globs := range n.Only {
		if !slices.Contains(catalog.ResourceKinds, kind) {
			return fault.Invalid("%q is not a kind of resource", fault.Clip(kind, 40)).Try("use %s, like --only bucket=reports", strings.Join(catalog.ResourceKinds, ", "))
		}
		if len(globs) == 0 {
			return fault.Invalid("only.%s lists no name", kind).Try("name at least one, or leave the kind out to allow all")
		}
		if err := checkGlobs("only."+kind, globs); err != nil {
			return err
		}
	}
	for _, glob := range n.Only["repo"] {
		if !strings.ContainsAny(glob, "/*") && strings.Trim(glob, "0123456789") != "" || strings.Contains(glob, ":") {
			return fault.Invalid("%q does not name a repository", Redact(glob)).Try("give it as OWNER/NAME, like --repo acme/app")
		}
	}
	if err := checkGlobs("push", n.Push); err != nil {
		return err
	}
	return n.Check()
}

func checkGlobs(field string, globs []string) error {
	if len(globs) > MaxGlobs || slices.ContainsFunc(globs, func(glob string) bool { return !validGlob(glob) }) {
		return fault.Invalid("%s must list at most %d names of 1 to %d bytes, without spaces, and with no wildcard but *", field, MaxGlobs, maxGlobBytes).
			Try("for example 'agent/*', in quotes so that the shell leaves the * alone")
	}
	return nil
}

func validGlob(glob string) bool {
	odd := func(r rune) bool {
		return unicode.IsSpace(r) || unicode.IsControl(r) || strings.ContainsRune(`?[]\`, r)
	}
	return glob != "" && len(glob) <= maxGlobBytes && !strings.ContainsFunc(glob, odd)
}

// IsPlainName reports whether a name, used as a glob, would match itself and nothing else. On the command line, commas and quotes would split it.
func IsPlainName(name string) bool { return validGlob(name) && !strings.ContainsAny(name, `*,"`) }

// checkKinds refuses a limit on a kind of resource that none of the grant's providers has, since it would limit nothing.
func (g *Grant) checkKinds() error {
	for kind := range g.Only {
		hasKind := func(p Permit) bool {
			provider := catalog.BuiltIn(p.Provider)
			return provider != nil && provider.Resources[kind] != nil
		}
		if !slices.ContainsFunc(g.Permits, hasKind) {
			return fault.Invalid("no provider of this grant has resources of the kind %s, so the limit would have no effect", kind).
				Try("leave it out, or use a rule with --deny-if; `keyvalet provider show NAME` lists a provider's kinds")
		}
	}
	return nil
}

// MayPush reports whether the grant may create, move or delete a ref, such as refs/heads/main.
func (n *Narrowing) MayPush(ref string) bool {
	return n.Push == nil || validRef(ref) && slices.ContainsFunc(n.Push, func(glob string) bool {
		if !strings.HasPrefix(glob, "refs/") {
			glob = BranchPrefix + glob
		}
		return MatchGlob(glob, ref)
	})
}

// validRef follows git's rules for the name of a ref. A name that breaks them could stand for another ref, as agent/../main does.
// A branch whose own name begins like a ref is refused too, because some APIs would take it for that ref.
func validRef(ref string) bool {
	odd := func(r rune) bool { return r <= ' ' || r == unicode.MaxASCII || strings.ContainsRune(`~^:?*[\`, r) }
	if strings.ContainsFunc(ref, odd) || strings.Contains(ref, "..") || strings.Contains(ref, "@{") || strings.HasPrefix(ref, BranchPrefix+"refs/") {
		return false
	}
	return !slices.ContainsFunc(strings.Split(ref, "/"), func(part string) bool {
		return part == "" || strings.HasPrefix(part, ".") || strings.HasSuffix(part, ".lock")
	})
}

// MatchGlob reports whether a name matches a glob, in which * stands for any text, slashes included.
func MatchGlob(glob, name string) bool {
	start, glob, hasStar := strings.Cut(glob, "*")
	name, ok := strings.CutPrefix(name, start)
	if !ok || !hasStar {
		return ok && name == ""
	}
	for {
		var part string
		if part, glob, hasStar = strings.Cut(glob, "*"); !hasStar {
			return strings.HasSuffix(name, part)
		}
		if _, name, ok = strings.Cut(name, part); !ok {
			return false
		}
	}
}

// Describe says in plain words what the narrowing allows, one limit in each sentence.
func (n Narrowing) Describe() []string {
	var sentences []string
	for _, kind := range slices.Sorted(maps.Keys(n.Only)) {
		sentences = append(sentences, "It may use only the "+catalog.ResourceNoun(kind)+" "+strings.Join(n.Only[kind], " or ")+".")
	}
	if len(n.Push) > 0 {
		sentences = append(sentences, "It may create, move or delete only the branch "+strings.Join(n.Push, " or ")+".")
	} else if n.Push != nil {
		sentences = append(sentences, "It may not create, move or delete any branch or tag.")
	}
	return append(sentences, n.Set.Describe()...)
}

// Waives reports whether the owner has allowed, for a time, the calls of a capability that a rule would ask about.
func (g *Grant) Waives(rule, capability, credential string) bool {
	return slices.ContainsFunc(g.Permits, func(p Permit) bool { return p.Rule == rule && p.isAbout(capability, credential) })
}
