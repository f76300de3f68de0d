package catalog

import (
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

const (
	// MaxPathBytes is the longest path that common servers accept.
	MaxPathBytes = 8 << 10
	// maxDecodings is how many layers of percent-encoding a path may have.
	maxDecodings = 3
)

// Path is a request path that no server can read as leaving its prefix.
type Path struct {
	// Raw is what the upstream gets: the caller's bytes, with those that a URL cannot carry percent-encoded.
	Raw string
	// loose is the path in its loosest reading (see fold), for comparison with denied prefixes.
	loose string
	// decoded has the decoded text of each segment that contains escapes, by the segment's offset in Raw.
	decoded map[int]string
}

// ParsePath refuses a path that two parsers could read differently.
func ParsePath(raw string) (Path, error) {
	if !strings.HasPrefix(raw, "/") {
		return Path{}, fault.Invalid("the path must begin with /").Try("give the path alone, like /v1/models; the capability decides the host")
	}
	if len(raw) > MaxPathBytes {
		return Path{}, fault.New(fault.TooLarge, "the path is longer than %d KiB", MaxPathBytes>>10).Try("send the data in the query or the body")
	}
	if plain(raw) {
		return Path{Raw: raw, loose: strings.ToLower(raw)}, nil
	}
	ambiguous := func(why string) (Path, error) {
		return Path{}, fault.Policy("the path %s, which servers read in different ways", why).Try("send the plain path that you mean; no setting allows this form")
	}
	if strings.HasPrefix(raw, "//") {
		return ambiguous("begins with two slashes")
	}
	if !ValidEscapes(raw) {
		return Path{}, fault.Invalid("the path has a %% that is not followed by two hex digits").Try("write a literal %% as %%25")
	}
	last := decodeFully(raw)
	switch {
	case unescape(last) != last:
		return ambiguous("is percent-encoded over and over")
	case len(last) > 2*len(raw):
		return ambiguous("has characters that stand for many others")
	case !utf8.ValidString(last):
		return ambiguous("is not UTF-8")
	case strings.ContainsFunc(last, unicode.IsControl):
		return ambiguous("has a control character")
	case strings.Contains(last, `\`) || strings.Contains(raw, "#"):
		return ambiguous("has a backslash or a #")
	case slices.ContainsFunc(strings.Split(last, "/"), isDots):
		return ambiguous("has a . or .. segment")
	}
	p, at := Path{Escape(raw, ` "<>^{|}?`+"`"), fold(raw), map[int]string{}}, 0
	for segment := range strings.SplitSeq(p.Raw, "/") {
		if strings.Contains(segment, "%") {
			p.decoded[at] = decodeFully(segment)
		}
		at += len(segment) + 1
	}
	return p, nil
}

// plain quickly recognises the common path that every server reads in the same way.
func plain(raw string) bool {
	for i := range len(raw) {
		switch c := raw[i]; {
		case 'a' <= c && c <= 'z', 'A' <= c && c <= 'Z', '0' <= c && c <= '9', c == '-', c == '_', c == ':':
		case c == '/' && (i == 0 || raw[i-1] != '/' && raw[i-1] != '.'), c == '.' && raw[i-1] != '/':
		default:
			return false
		}
	}
	return true
}

// ValidEscapes reports whether every % in s begins an escape.
func ValidEscapes(s string) bool {
	_, err := url.PathUnescape(s)
	return err == nil
}

// hexAfter reads the given number of hex digits after prefix, if s begins with that prefix.
func hexAfter(s, prefix string, digits int) (uint64, bool) {
	if len(s) < len(prefix)+digits || !strings.EqualFold(s[:len(prefix)], prefix) {
		return 0, false
	}
	n, err := strconv.ParseUint(s[len(prefix):][:digits], 16, 16)
	return n, err == nil
}

// unescape applies every decoding that a lenient server might: it decodes %XX and IIS's %uXXXX, and maps look-alikes such as ． to
// ASCII.
func unescape(s string) string {
	var b strings.Builder
	for i := 0; i < len(s); i++ {
		if n, ok := hexAfter(s[i:], "%", 2); ok {
			b.WriteByte(byte(n))
			i += 2
		} else if n, ok := hexAfter(s[i:], "%u", 4); ok {
			b.WriteRune(rune(n))
			i += 5
		} else {
			b.WriteByte(s[i])
		}
	}
	return norm.NFKC.String(b.String())
}

// Escape percent-encodes the bytes of s that are in also or are not ASCII, and leaves all others as they are.
func Escape(s, also string) string {
	needs := func(c rune) bool { return c >= utf8.RuneSelf || strings.ContainsRune(also, c) }
	if !strings.ContainsFunc(s, needs) {
		return s
	}
	var b strings.Builder
	for _, c := range []byte(s) {
		if needs(rune(c)) {
			fmt.Fprintf(&b, "%%%02X", c)
		} else {
			b.WriteByte(c)
		}
	}
	return b.String()
}

// stem returns a decoded segment without the parts that some servers drop: a parameter, a query, and surrounding space.
func stem(segment string) string {
	if end := strings.IndexAny(segment, ";?#"); end >= 0 {
		segment = segment[:end]
	}
	return strings.Trim(segment, " +")
}

func isDots(segment string) bool {
	s := stem(segment)
	return s != "" && strings.Trim(s, ". +") == "" // Windows drops trailing dots and spaces
}

func decodeFully(s string) string {
	for range maxDecodings {
		s = unescape(s)
	}
	return s
}

// softSlash stands for an encoded slash, which divides segments on one server and not on another.
const softSlash = "\x00"

// fold reduces each segment of a path to its loosest reading.
func fold(path string) string {
	segments := strings.Split(path, "/")
	for i, segment := range segments {
		pieces := strings.Split(decodeFully(segment), "/")
		for j, piece := range pieces {
			pieces[j] = strings.ToLower(strings.ToUpper(stem(piece)))
		}
		segments[i] = strings.Join(pieces, softSlash)
	}
	return strings.Join(segments, "/")
}

// EndsIn reports whether some server could read the path's last segment as the given word, which must be in lower case.
func (p Path) EndsIn(word string) bool {
	last := strings.TrimRight(p.loose, "/"+softSlash)
	last = last[strings.LastIndexAny(last, "/"+softSlash)+1:]
	rest, ok := strings.CutPrefix(last, word)
	return ok && (rest == "" || rest[0] == '.')
}

// Tidy returns the path as a lenient server reads it: decoded, and without empty segments or their parameters. Letter case is kept.
func (p Path) Tidy() string {
	if plain(p.Raw) && !strings.HasSuffix(p.Raw, "/") {
		return p.Raw
	}
	var segments []string
	for segment := range strings.SplitSeq(decodeFully(p.Raw), "/") {
		if segment = stem(segment); segment != "" {
			segments = append(segments, segment)
		}
	}
	return "/" + strings.Join(segments, "/")
}
