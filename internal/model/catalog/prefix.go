package catalog

import (
	"cmp"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// maxPrefixSegments lets Touches keep its state in one 64-bit word, with a bit for each segment.
const maxPrefixSegments = 32

// checkPrefix returns a prefix in the form in which paths are compared.
func checkPrefix(prefix string) (string, error) {
	p, err := ParsePath(prefix)
	stars := strings.Count(prefix, "*")
	wholeSegments := stars == strings.Count(prefix, "/*") && stars == strings.Count(prefix+"/", "*/")+strings.Count(prefix, "*:")
	short := len(prefix) <= 512 && strings.Count(p.loose, "/")+strings.Count(p.loose, softSlash) <= maxPrefixSegments
	if err != nil || !wholeSegments || !short || strings.ContainsAny(prefix, "? ") || strings.Contains(prefix, "//") {
		return "", fault.Invalid("%q is not a path prefix", fault.Clip(prefix, 100)).
			Try("a prefix begins with /, has no query and no dot segments, and uses * only for a whole segment; / alone allows every path")
	}
	return p.Raw, nil
}

// endsWell reports whether a match ends at a boundary. literal is the end of the prefix, and rest is the part of the path after the
// match.
func endsWell(literal, rest, boundaries string) bool {
	return rest == "" || strings.HasSuffix(literal, "/") || strings.HasSuffix(literal, ".") || strings.IndexByte(boundaries, rest[0]) >= 0
}

// Within reports whether the path is under an allowed prefix, however a server reads it.
func (p Path) Within(prefix string, encodedSlashes bool) bool {
	for path := p.Raw; ; {
		literal, rest, star := strings.Cut(prefix, "*")
		var ok bool
		if path, ok = strings.CutPrefix(path, literal); !ok || !star {
			return ok && endsWell(literal, path, "/:")
		}
		segment, _, _ := strings.Cut(path, "/")
		if strings.HasPrefix(rest, ":") {
			segment = segment[:max(strings.LastIndexByte(segment, ':'), 0)]
		}
		read := cmp.Or(p.decoded[len(p.Raw)-len(path)], segment)
		path, prefix = path[len(segment):], rest
		if segment == "" || stem(read) == "" || strings.ContainsAny(read, "?#") || !encodedSlashes && strings.Contains(read, "/") {
			return false
		}
	}
}

// Touches reports whether any server might read the path as lying under a denied prefix. It follows all readings at once: a server may
// keep or drop an empty segment, and may or may not take an encoded slash to begin a new segment.
func (p Path) Touches(prefix string) bool {
	if !plain(strings.ReplaceAll(prefix, "*", "x")) {
		prefix = strings.ReplaceAll(fold(prefix), softSlash, "/")
	}
	wanted := strings.Split(strings.ToLower(prefix[1:]), "/")
	matched := uint64(1) // bit i: some reading has matched i segments of the prefix
	for rest := p.loose; rest != "" && matched != 0; {
		end := 1 + strings.IndexAny(rest[1:], "/"+softSlash)
		if end == 0 {
			end = len(rest)
		}
		segment, next := rest[1:end], uint64(0)
		if segment == "" || rest[:1] == softSlash {
			next = matched
		}
		for i, want := range wanted {
			if last := i == len(wanted)-1; matched&(1<<i) != 0 && segmentIs(segment, want, last) {
				if last {
					return true
				}
				next |= 2 << i
			}
		}
		rest, matched = rest[end:], next
	}
	return false
}

func segmentIs(segment, want string, last bool) bool {
	if verb, star := strings.CutPrefix(want, "*"); star {
		return strings.Contains(segment, verb)
	}
	rest, ok := strings.CutPrefix(segment, want)
	return ok && (rest == "" || last && endsWell("/"+want, rest, ":."))
}
