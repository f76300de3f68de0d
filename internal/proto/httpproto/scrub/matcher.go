package scrub

import (
	"bytes"
	"encoding/binary"
	"slices"
	"strings"
)

const (
	gram      = 4
	maxStride = 24
	// Patterns shorter than this are searched for one by one.
	minSampled = 2 * gram
)

// Matcher finds a fixed set of patterns. Any number of streams may share it.
//
// A literal match is found by sampling: at every stride-th byte of the text, four bytes are looked up among those
// with which the patterns begin. A match with escapes is found from its first escape. So clean text is mostly skipped.
type Matcher struct {
	patterns   []string
	keepLength bool
	stride     int
	longest    int
	grams      bitSet
	// pairs has every two bytes that follow one another in some pattern.
	pairs bitSet
	// first and alphabet say which bytes can begin a pattern, and which can be part of a match.
	first, alphabet [256]bool
}

// bitSet is a set of hashed values. It may claim to have a value that was never added, but it never misses one that was.
type bitSet [256]uint64

func slot(v uint32) uint32          { return v * 0x9E3779B1 >> 18 }
func (s *bitSet) add(v uint32)      { s[slot(v)/64] |= 1 << (slot(v) % 64) }
func (s *bitSet) has(v uint32) bool { return s[slot(v)/64]&(1<<(slot(v)%64)) != 0 }

func pair(a, b byte) uint32 { return uint32(a)<<8 | uint32(b) }

func newMatcher(patterns []string, keepLength bool) *Matcher {
	slices.Sort(patterns)
	patterns = slices.DeleteFunc(slices.Compact(patterns), func(p string) bool { return p == "" })
	if len(patterns) == 0 {
		return nil
	}
	m := &Matcher{patterns: patterns, keepLength: keepLength, stride: maxStride}
	for _, b := range []byte(`%\/"unrt0123456789abcdefABCDEF`) {
		m.alphabet[b] = true
	}
	for _, p := range patterns {
		m.first[p[0]], m.longest = true, max(m.longest, len(p))
		for i := range len(p) {
			m.alphabet[p[i]] = true
			if i > 0 {
				m.pairs.add(pair(p[i-1], p[i]))
			}
		}
		if len(p) >= minSampled {
			m.stride = min(m.stride, len(p)-gram+1)
		}
	}
	for _, p := range patterns {
		for i := 0; i < m.stride && len(p) >= minSampled; i++ {
			m.grams.add(binary.LittleEndian.Uint32([]byte(p[i : i+gram])))
		}
	}
	return m
}

// find reports every whole match in text, overlapping ones too, in no order.
func (m *Matcher) find(text []byte, found func(start, end int)) {
	for i := 0; i+gram <= len(text); i += m.stride {
		if m.grams.has(binary.LittleEndian.Uint32(text[i:])) {
			m.findLiteral(text, max(i-m.stride+1, 0), i+1, found)
		}
	}
	for _, p := range m.patterns {
		for at := 0; len(p) < minSampled; at++ {
			next := bytes.Index(text[at:], []byte(p))
			if next < 0 {
				break
			}
			at += next
			found(at, at+len(p))
		}
	}
	for _, mark := range [...]byte{'%', '\\'} {
		for at := 0; ; at++ {
			next := bytes.IndexByte(text[at:], mark)
			if next < 0 {
				break
			}
			at += next
			if b, _, result := unescape(text[at:]); result == match && (m.first[b] || at > 0 && m.pairs.has(pair(text[at-1], b))) {
				m.findEscaped(text, at, b, found)
			}
		}
	}
}

func (m *Matcher) findLiteral(text []byte, from, to int, found func(start, end int)) {
	for start := from; start < to; start++ {
		if !m.first[text[start]] {
			continue
		}
		for _, p := range m.patterns {
			if compareLiteral(text[start:], p) == match {
				found(start, start+len(p))
			}
		}
	}
}

// findEscaped reports the matches whose first escape, which stands for b, is at the given place.
func (m *Matcher) findEscaped(text []byte, at int, b byte, found func(start, end int)) {
	for _, p := range m.patterns {
		for i := 0; ; i++ {
			next := strings.IndexByte(p[i:], b)
			if i += next; next < 0 || i > at {
				break
			}
			if string(text[at-i:at]) != p[:i] {
				continue
			}
			if size, result := compareEscaped(text[at-i:], p); result == match {
				found(at-i, at-i+size)
			}
		}
	}
}

// undecided returns where the earliest match that the text's end cuts short would begin, or the text's length.
func (m *Matcher) undecided(text []byte) int {
	start := len(text)
	for start > 0 && m.alphabet[text[start-1]] && len(text)-start < m.longest*maxEscape {
		start--
	}
	for ; start < len(text); start++ {
		if c := text[start]; !m.first[c] && c != '%' && c != '\\' {
			continue
		}
		for _, p := range m.patterns {
			if _, result := compareEscaped(text[start:], p); result == partial || compareLiteral(text[start:], p) == partial {
				return start
			}
		}
	}
	return start
}
