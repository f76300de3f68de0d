package sqltext

import "strings"

// Dialect says how a server reads the text of a statement.
type Dialect struct {
	MySQL bool
	// Backslashes is set if a backslash escapes the next character in an ordinary string.
	Backslashes bool
}

type kind int

const (
	// space is white space or a comment.
	space kind = iota
	word
	// quotedName is a name in quotes, and literal is a string or a number.
	quotedName
	literal
	punctuation
)

// next returns the kind and length of the token at the start of a text that is not empty. One that is never closed runs to the end.
func (d Dialect) next(text string) (kind, int) {
	c := text[0]
	switch {
	case c <= ' ':
		return space, 1
	case c == '\'' || c == '"' && d.MySQL:
		return literal, quotedLength(text, d.Backslashes)
	case c == '"' || c == '`' && d.MySQL:
		return quotedName, quotedLength(text, false)
	case (c == 'e' || c == 'E') && !d.MySQL && strings.HasPrefix(text[1:], "'"):
		return literal, 1 + escapeStringLength(text[1:])
	case c == '$' && !d.MySQL:
		return dollarToken(text)
	case isDigit(c):
		return literal, lengthWhile(text, func(c byte) bool { return isWordByte(c) && c != '$' || c == '.' })
	case isWordByte(c):
		return word, lengthWhile(text, isWordByte)
	}
	if n := d.commentLength(text); n > 0 {
		return space, n
	}
	return punctuation, 1
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

func isWordByte(c byte) bool {
	return 'a' <= c|0x20 && c|0x20 <= 'z' || isDigit(c) || c == '_' || c == '$' || c >= 0x80
}

func lengthWhile(text string, fits func(byte) bool) int {
	n := 0
	for n < len(text) && fits(text[n]) {
		n++
	}
	return n
}

// quotedLength returns the length of the quoted text at the start, in which a doubled quote stands for one.
func quotedLength(text string, backslashes bool) int {
	quote := text[0]
	for i := 1; i < len(text); i++ {
		switch {
		case text[i] == '\\' && backslashes:
			i++
		case text[i] != quote:
		case i+1 < len(text) && text[i+1] == quote:
			i++
		default:
			return i + 1
		}
	}
	return len(text)
}

// escapeStringLength returns the length of one of PostgreSQL's E'…' strings, from its first quote.
// A quote after a line break continues the string, and backslashes escape in that part too.
func escapeStringLength(text string) int {
	end := quotedLength(text, true)
	for at, newLine := end, false; at < len(text); {
		switch c := text[at]; {
		case c <= ' ':
			newLine = newLine || c == '\n' || c == '\r'
			at++
		case strings.HasPrefix(text[at:], "--"):
			at += Dialect{}.commentLength(text[at:])
		case c == '\'' && newLine:
			end = at + quotedLength(text[at:], true)
			at, newLine = end, false
		default:
			return end
		}
	}
	return end
}

// dollarToken reads one of PostgreSQL's parameters, such as $1, or a string between two tags, such as $x$text$x$.
func dollarToken(text string) (kind, int) {
	if digits := lengthWhile(text[1:], isDigit); digits > 0 {
		return punctuation, 1 + digits
	}
	tagEnd := 1 + lengthWhile(text[1:], func(c byte) bool { return isWordByte(c) && c != '$' })
	if !strings.HasPrefix(text[tagEnd:], "$") {
		return punctuation, 1
	}
	tag := text[:tagEnd+1]
	if end := strings.Index(text[len(tag):], tag); end >= 0 {
		return literal, end + 2*len(tag)
	}
	return literal, len(text)
}

// commentLength returns the length of the comment at the start of a text, or 0.
func (d Dialect) commentLength(text string) int {
	dashes := strings.HasPrefix(text, "--")
	switch {
	case d.MySQL && (text[0] == '#' || dashes && (len(text) == 2 || text[2] <= ' ' || text[2] == 0x7f)):
		return lengthWhile(text, func(c byte) bool { return c != '\n' })
	case !d.MySQL && dashes:
		return lengthWhile(text, func(c byte) bool { return c != '\n' && c != '\r' })
	case !strings.HasPrefix(text, "/*"):
		return 0
	case d.MySQL && (strings.HasPrefix(text, "/*!") || strings.HasPrefix(text, "/*M!")):
		// MySQL runs what is in such a comment, so only its opening and its version number are passed over.
		opening := strings.IndexByte(text, '!') + 1
		return opening + lengthWhile(text[opening:], isDigit)
	}
	// Comments nest in PostgreSQL, and not in MySQL.
	depth := 1
	for i := 2; i+1 < len(text); i++ {
		if text[i:i+2] == "/*" && !d.MySQL {
			depth++
			i++
		} else if text[i:i+2] == "*/" {
			depth--
			i++
		}
		if depth == 0 {
			return i + 1
		}
	}
	return len(text)
}
