package scrub

import "strings"

// outcome is how far a comparison got.
type outcome int

const (
	mismatch outcome = iota
	// partial means that the text ended while it still matched.
	partial
	match
)

// maxEscape is the length of \u00XX.
const maxEscape = 6

// unescape reads the URL or JSON escape of one byte at the start of text.
func unescape(text []byte) (b byte, size int, _ outcome) {
	var lead string
	switch {
	case text[0] == '%':
		lead = "%"
	case text[0] != '\\':
		return 0, 0, mismatch
	case len(text) == 1:
		return 0, 0, partial
	case text[1] == 'u':
		lead = `\u00`
	default:
		if i := strings.IndexByte(`/"\nrt`, text[1]); i >= 0 {
			return "/\"\\\n\r\t"[i], 2, match
		}
		return 0, 0, mismatch
	}
	for size = 1; size < len(lead)+2; size++ {
		if size == len(text) {
			return 0, 0, partial
		}
		switch c := text[size]; {
		case size < len(lead) && c == lead[size]:
		case size >= len(lead) && '0' <= c && c <= '9':
			b = b<<4 | (c - '0')
		case size >= len(lead) && 'a' <= c|0x20 && c|0x20 <= 'f':
			b = b<<4 | ((c | 0x20) - 'a' + 10)
		default:
			return 0, 0, mismatch
		}
	}
	return b, size, match
}

// compareLiteral compares the start of text with a pattern.
func compareLiteral(text []byte, pattern string) outcome {
	switch n := min(len(text), len(pattern)); {
	case string(text[:n]) != pattern[:n]:
		return mismatch
	case n < len(pattern):
		return partial
	}
	return match
}

// compareEscaped compares the start of text with a pattern, where any byte of the text may be escaped. It also returns the length of a match.
func compareEscaped(text []byte, pattern string) (size int, _ outcome) {
	for i := range len(pattern) {
		if size == len(text) {
			return 0, partial
		}
		switch b, n, result := unescape(text[size:]); {
		case result == partial:
			return 0, partial
		case result == match && b == pattern[i]:
			size += n
		case text[size] == pattern[i]:
			size++
		default:
			return 0, mismatch
		}
	}
	return size, match
}
