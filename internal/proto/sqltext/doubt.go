package sqltext

import (
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/lazy"
)

// This file refuses the texts that MySQL may read in another way than the broker, so that a statement would run with no record.

var (
	errDoubtfulComment = fault.Policy("what the statement does depends on whether the server runs a /*! comment with a version in it").
				Try("write it without that comment")
	errDoubtfulString = fault.Policy("a string has a backslash before a quote, so sql_mode decides where the statement ends").
				Try("double the quote instead, or use single quotes and send the statement by itself")
	errCharacterSet = fault.Policy("a character set in which a character can end with a backslash is refused for a connection").
			Try("connect with utf8mb4; the server converts it for the tables")
)

// checkToken looks at the token at a place in a text. The text begins with the statement, and includes those that follow it.
func (r *reading) checkToken(text string, at int, kind kind, token string, d Dialect) {
	switch {
	case r.doubt != nil:
	case kind == word && r.openingEnd > 0 && at >= r.openingEnd:
		r.doubt = errDoubtfulComment
	case kind == space && mayBeSkipped(token):
		body, _, _ := strings.Cut(text[at+len(token):], "*/")
		if !standsAlone(body, d) {
			r.doubt = errDoubtfulComment
		}
		// The first two words say what a statement is, or the first alone for a query.
		if r.openingEnd == 0 && len(r.first) < 2 && !slices.Contains(r.first, "SELECT") {
			r.openingEnd = at + len(token) + len(body)
		}
	case kind == literal && (token[0] == '"' || token[0] == '\'' && r.modeUnsure):
		// Under ANSI_QUOTES, which the server does not report, double quotes enclose a name, and no backslash escapes in a name.
		if r.isLast || quotedLength(text[at:], !d.Backslashes) == len(token) {
			return
		}
		r.isLast = !strings.Contains(strings.TrimRight(text[at:], "; \t\r\n"), ";")
		if !r.isLast {
			r.doubt = errDoubtfulString
		}
	}
}

// mayBeSkipped reports whether a token opens a comment that some servers run and others skip. All of them run those for versions before 5.7.
func mayBeSkipped(token string) bool {
	version, isConditional := strings.CutPrefix(token, "/*!")
	return strings.HasPrefix(token, "/*M!") || isConditional && version != "" && (len(version) != 5 || version >= "50700")
}

// standsAlone reports whether the body of a comment leaves the text after it to be read the same, whether or not it is skipped.
func standsAlone(body string, d Dialect) bool {
	if strings.Contains(body, "/*") {
		return false
	}
	// A string or a comment that is left open swallows this semicolon.
	s := scanner{d, body + ";"}
	for token := s.take(); token != ""; token = s.take() {
		if token == ";" {
			return s.rest == ""
		}
	}
	return false
}

var (
	modeSetting = lazy.Regexp(`(?i)sql_mode`)
	// In these character sets, the second byte of a character can be that of a backslash or a backtick.
	unsafeCharacterSet = lazy.Regexp(`(?is)(names|char(acter)?[\s_]*set).*\b(big5|sjis|cp932|gbk|gb18030)\b`)
	unsafeCollations   = []byte{1, 84, 13, 88, 95, 96, 28, 87, 248, 249, 250}
)

// mayChangeMode reports whether the statements after this one, in the same text, may be read under another sql_mode.
func (r *reading) mayChangeMode(text string) bool {
	return len(r.first) > 0 && (r.first[0] == "EXECUTE" || r.first[0] == "SET" && modeSetting().MatchString(text))
}

func (r *reading) checkCharacterSet(text string) {
	if len(r.first) > 0 && r.first[0] == "SET" && unsafeCharacterSet().MatchString(text) {
		r.doubt = errCharacterSet
	}
}

// CheckCollation refuses the collation in a MySQL client's log-in, if statements in its character set cannot be read byte by byte.
func CheckCollation(id byte) error {
	if slices.Contains(unsafeCollations, id) {
		return errCharacterSet
	}
	return nil
}
