package meter

import (
	"bytes"
)

const (
	maxDepth = 8
	maxName  = 24
	// maxUsage bounds the usage object, which is the only value that is kept whole.
	maxUsage = 16 << 10
	maxText  = 200
)

// role says what a value means to the meter.
type role uint8

const (
	ignored role = iota
	// wrapper is a field of an event that contains a whole answer.
	wrapper
	usage
	model
	tier
	kind
	finish
	output
)

func roleOf(name []byte) role {
	switch string(name) {
	case "response", "message", "x_groq":
		return wrapper
	case "usage", "usageMetadata":
		return usage
	case "model", "modelVersion":
		return model
	case "service_tier":
		return tier
	case "type":
		return kind
	case "finish_reason", "finishReason":
		return finish
	case "content", "text", "delta", "arguments", "partial_json", "thinking", "reasoning", "reasoning_content":
		return output
	}
	return ignored
}

// scanner picks a few values out of JSON, or out of server-sent events that carry it, in one pass and in constant memory.
// A JSON decoder would have to keep each event in memory, and the last event of a stream can repeat the entire answer.
// Only objects count towards the depth, and lists do not, so a list of answers reads like a stream of them.
type scanner struct {
	// events is set for server-sent events, whose lines begin with a field's name.
	events bool
	// ended is called after each top-level object.
	ended func()

	line     lineState
	depth    int
	inString bool
	escaped  bool
	// text is the start of the current string, and length its whole length.
	text   []byte
	length int
	// role is the role of the value that comes next. opened has the role of each object that is open, by its depth.
	role   role
	opened [maxDepth]role
	// capturing is the depth at which the usage that is being copied ends.
	capturing int
	// itemDepth is the depth of the items in the answer's own output list while that list is being read. Otherwise it is 0.
	itemDepth int

	// These describe the current top-level object.
	usage      []byte
	usageDepth int
	kind       []byte
	searches   int64
	// These describe the whole answer.
	model, tier          []byte
	finished             int64
	outputBytes, objects int64
}

type lineState uint8

const (
	lineStart lineState = iota
	inLine
	inFieldName
	skipping
)

// ours reports whether the open object is the answer itself, and not something that a model or a caller wrote.
func (s *scanner) ours() bool { return s.depth == 1 || s.depth == 2 && s.opened[2] == wrapper }

func (s *scanner) write(p []byte) {
	for len(p) > 0 {
		var n int
		copying := s.capturing > 0
		switch {
		case s.inString:
			n = s.scanString(p)
		case s.events && s.line != inLine:
			n, copying = s.scanLineStart(p), false
		default:
			n = s.scanStructure(p)
		}
		if copying && len(s.usage)+n <= maxUsage {
			s.usage = append(s.usage, p[:n]...)
		}
		p = p[n:]
	}
}

// scanLineStart passes over a field's name, and over every line that is not data.
func (s *scanner) scanLineStart(p []byte) int {
	switch c := p[0]; {
	case s.line == skipping:
		end := bytes.IndexByte(p, '\n')
		if end < 0 {
			return len(p)
		}
		s.line = lineStart
		return end + 1
	case s.line == inFieldName && c == ':':
		s.line = inLine
	case s.line == inFieldName && c != '\n', c == '\r':
	case c == '\n':
		// A blank line ends the event, even if its JSON is not complete.
		s.line, s.depth, s.capturing = lineStart, 0, 0
	case c == 'd':
		s.line = inFieldName
	default:
		s.line = skipping
	}
	return 1
}

func (s *scanner) scanString(p []byte) int {
	for i, c := range p {
		switch {
		case s.escaped:
			s.escaped = false
		case c == '\\':
			s.escaped = true
		case c == '"' || c == '\n':
			s.keep(p[:i])
			s.endString()
			// The line ended before the string was closed. The line break is left for the next step to read.
			if c == '\n' {
				return i
			}
			return i + 1
		}
	}
	s.keep(p)
	return len(p)
}

func (s *scanner) keep(part []byte) {
	s.length += len(part)
	s.text = append(s.text, part[:min(len(part), maxText-len(s.text))]...)
}

func (s *scanner) endString() {
	s.inString = false
	switch s.role {
	case model:
		if s.ours() {
			s.model = append(s.model[:0], s.text...)
		}
	case tier:
		if s.ours() {
			s.tier = append(s.tier[:0], s.text...)
		}
	case kind:
		if s.depth == 1 {
			s.kind = append(s.kind[:0], s.text...)
		} else if s.depth == s.itemDepth && string(s.text) == "web_search_call" {
			s.searches++
		}
	case finish:
		if s.depth == 2 && s.length > 0 {
			s.finished++
		}
	case output:
		s.outputBytes += int64(s.length)
	}
}

// scanStructure reads up to the next string, line end, or edge of a usage object.
func (s *scanner) scanStructure(p []byte) int {
	for i, c := range p {
		switch c {
		case '"':
			s.inString, s.text, s.length = true, s.text[:0], 0
			return i + 1
		case ':':
			s.role = roleOf(s.text[:min(len(s.text), maxName)])
			if s.ours() {
				s.itemDepth = 0
				if string(s.text) == "output" {
					s.itemDepth = s.depth + 1
				}
			}
		case ',', '[':
			s.role = ignored
		case '\n':
			if s.events {
				s.line = lineStart
				return i + 1
			}
		case '{':
			if s.open() {
				return i + 1
			}
		case '}':
			if s.close() {
				return i + 1
			}
		}
	}
	return len(p)
}

// open notes the start of an object, and reports whether it is a usage object.
func (s *scanner) open() (begins bool) {
	if s.depth == 0 {
		s.usage, s.kind, s.searches = s.usage[:0], s.kind[:0], 0
	}
	if begins = s.role == usage && s.capturing == 0 && s.ours(); begins {
		s.usage, s.usageDepth, s.capturing = append(s.usage[:0], '{'), s.depth, s.depth
	}
	if s.depth++; s.depth < maxDepth {
		s.opened[s.depth] = s.role
	}
	s.role = ignored
	return begins
}

// close notes the end of an object, and reports whether it was the usage object.
func (s *scanner) close() (ends bool) {
	if s.depth == 0 {
		return false
	}
	if s.depth--; s.depth == 0 {
		s.objects++
		s.ended()
	} else if ends = s.depth == s.capturing; ends {
		s.capturing = 0
	}
	return ends
}
