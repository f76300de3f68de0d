// Package sqltext reads just enough of SQL to record a statement without its values, and to give rules its text and verb.
//
// It is a guard rail and no boundary: a function can do anything, and only the database knows what. The boundary is the account.
package sqltext

import (
	"iter"
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/lazy"
	"github.com/keyvalet/keyvalet/internal/proto/connection"
)

// maxMaskedBytes is a little more than the audit log keeps, so that the log marks a statement which was cut.
const maxMaskedBytes = 2100

// Statements yields the statements in a text. One that is only white space and comments is passed over.
// A statement can be admitted any number of times, as a prepared one is.
func Statements(text string, d Dialect) iter.Seq[*connection.Statement] {
	return func(yield func(*connection.Statement) bool) {
		for modeUnsure := false; text != ""; {
			r := reading{modeUnsure: modeUnsure}
			own := r.read(text, d)
			if d.MySQL {
				r.checkCharacterSet(own)
				modeUnsure = modeUnsure || r.mayChangeMode(own)
			}
			text = text[min(len(own)+1, len(text)):]
			if (r.masked.Len() > 0 || r.doubt != nil) && !yield(r.statement(strings.TrimSpace(own))) {
				return
			}
		}
	}
}

// reading gathers what is known of one statement.
type reading struct {
	masked strings.Builder
	// first has the statement's first words, and marks has those of markWords that stand anywhere in it. All are in capitals.
	first, marks []string
	// depth counts the open parentheses, and previous is the latest token that is not white space.
	depth    int
	previous string
	// toClient is set if the statement has TO STDOUT outside all parentheses.
	toClient bool
	// modeUnsure is set if an earlier statement of the same text may have changed MySQL's sql_mode.
	modeUnsure bool
	// openingEnd is the end of the first comment that the server may skip and that stands among the first words, or 0.
	openingEnd int
	// isLast is set once it is known that no statement can follow, so that a long text is searched only once.
	isLast bool
	// doubt is the refusal of a statement that the server may read in another way.
	doubt error
}

// markWords are the words that change what a statement is taken for, wherever they stand.
var markWords = strings.Fields("INSERT UPDATE DELETE MERGE CREATE INTO GLOBAL PERSIST PERSIST_ONLY PASSWORD IDENTIFIED RENAME PG_AUTHID")

// read reads up to the first semicolon, and returns the text before it.
func (r *reading) read(text string, d Dialect) string {
	spaced := false
	for at := 0; at < len(text); {
		kind, n := d.next(text[at:])
		token := text[at : at+n]
		if d.MySQL {
			r.checkToken(text, at, kind, token, d)
		}
		switch {
		case token == ";":
			return text[:at]
		case kind == literal:
			token = "?"
		case kind == word:
			r.noteWord(token)
		}
		at += n
		if kind == space {
			spaced = r.masked.Len() > 0
			continue
		}
		r.notePlace(token)
		if room := maxMaskedBytes - r.masked.Len(); room > 0 {
			if spaced {
				r.masked.WriteByte(' ')
			}
			r.masked.WriteString(token[:min(len(token), room)])
		}
		spaced = false
	}
	return text
}

func (r *reading) notePlace(token string) {
	switch {
	case token == "(":
		r.depth++
	case token == ")":
		r.depth--
	case r.depth == 0 && strings.EqualFold(r.previous, "TO") && strings.EqualFold(token, "STDOUT"):
		r.toClient = true
	}
	r.previous = token
}

func (r *reading) noteWord(token string) {
	if len(r.first) < 4 {
		r.first = append(r.first, strings.ToUpper(token[:min(len(token), 64)]))
	}
	for _, mark := range markWords {
		if len(mark) == len(token) && strings.EqualFold(mark, token) && !slices.Contains(r.marks, mark) {
			r.marks = append(r.marks, mark)
		}
	}
}

func (r *reading) has(marks ...string) bool {
	return slices.ContainsFunc(marks, func(mark string) bool { return slices.Contains(r.marks, mark) })
}

func (r *reading) statement(text string) *connection.Statement {
	r.first = append(r.first, "", "", "", "")
	s := &connection.Statement{Verb: r.first[0], Masked: r.masked.String(), Writes: r.writes(), Shown: func() string { return text }}
	s.Variables = func(name string) (any, error) {
		switch name {
		case "sql.text":
			return text, nil
		case "sql.verb":
			return s.Verb, nil
		}
		return nil, nil
	}
	if r.doubt != nil {
		s.Writes, s.Problem = true, r.doubt
	}
	if r.changesAccounts(text) {
		// A password that was written without its quotes, or in the wrong ones, would not be masked.
		s.Masked = s.Verb + " …"
		s.Problem = fault.Policy("a statement that sets a password or creates an account is refused, because that would outlast the grant").
			Try("the owner runs it with the real account")
	}
	return s
}

// readingVerbs begin the statements that change nothing outside their own session, unless a mark says otherwise.
var readingVerbs = strings.Fields(`
	SELECT WITH VALUES TABLE SHOW EXPLAIN DESCRIBE DESC BEGIN START COMMIT END ROLLBACK ABORT SAVEPOINT RELEASE
	SET USE DECLARE FETCH MOVE CLOSE DEALLOCATE DISCARD LISTEN UNLISTEN`)

func (r *reading) writes() bool {
	verb := r.first[0]
	if verb == "SHOW" {
		return false
	}
	reads := slices.Contains(readingVerbs, verb) || verb == "COPY" && r.toClient
	// MariaDB's BEGIN NOT ATOMIC opens a block of any statements, and START also starts replication.
	if verb == "BEGIN" && r.first[1] == "NOT" || verb == "START" && r.first[1] != "TRANSACTION" || verb == "SET" && r.first[1] == "STATEMENT" {
		return true
	}
	return !reads || r.has("INSERT", "UPDATE", "DELETE", "MERGE", "CREATE", "INTO") || verb == "SET" && r.has("GLOBAL", "PERSIST", "PERSIST_ONLY")
}

// accountInCode matches a statement about accounts inside the text of a block, a function or a statement that is prepared from a string.
var accountInCode = lazy.Regexp(`(?i)\bcreate\s+(or\s+replace\s+)?(user|role|group)\s|\balter\s+(user|role|group)\s[^;]*\b(password|identified)\b|\bset\s+password\s+for\b`)

func (r *reading) changesAccounts(text string) bool {
	verb, object := r.first[0], r.first[1]
	if object == "OR" { // CREATE OR REPLACE
		object = r.first[3]
	}
	isAccount := object == "USER" || object == "ROLE" || object == "GROUP"
	switch {
	case verb == "CREATE" && isAccount, verb == "SET" && object == "PASSWORD", verb == "GRANT" && r.has("IDENTIFIED"):
		return true
	case verb == "ALTER" && isAccount:
		return r.has("PASSWORD", "IDENTIFIED", "RENAME")
	case verb == "UPDATE" || verb == "INSERT":
		return r.has("PG_AUTHID")
	}
	carriesCode := slices.Contains([]string{"DO", "PREPARE", "EXECUTE", "BEGIN"}, verb) || verb == "SET" && object == "STATEMENT" ||
		verb == "CREATE" && (object == "FUNCTION" || object == "PROCEDURE")
	return carriesCode && accountInCode().MatchString(text)
}
