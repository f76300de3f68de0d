package sqltext

import (
	"strings"

	"github.com/keyvalet/keyvalet/internal/proto/connection"
)

// UseKind says what a statement does with prepared statements.
type UseKind int

// The kinds of use.
const (
	NoUse UseKind = iota
	Prepares
	Executes
	Deallocates
	DeallocatesAll
)

// Use is what one of PostgreSQL's statements does with a prepared statement.
type Use struct {
	Kind UseKind
	// Name is as the server keeps it. Body is the text that is prepared.
	Name, Body string
}

// UseOfPrepared finds PREPARE, EXECUTE, DEALLOCATE and DISCARD ALL in one of PostgreSQL's statements.
func UseOfPrepared(statement *connection.Statement, d Dialect) Use {
	switch statement.Verb {
	case "PREPARE", "EXECUTE", "DEALLOCATE", "DISCARD", "EXPLAIN", "CREATE":
	default:
		return Use{}
	}
	s := scanner{d, statement.Shown()}
	s.take()
	switch statement.Verb {
	case "PREPARE":
		// PREPARE TRANSACTION has no AS.
		if name := nameOf(s.take()); s.skipPast("AS") {
			return Use{Prepares, name, s.rest}
		}
	case "EXECUTE":
		return Use{Kind: Executes, Name: nameOf(s.take())}
	case "DEALLOCATE":
		return s.deallocation()
	case "DISCARD":
		if strings.EqualFold(s.take(), "ALL") {
			return Use{Kind: DeallocatesAll}
		}
	case "EXPLAIN":
		return s.explained()
	case "CREATE":
		return s.created()
	}
	return Use{}
}

// scanner hands out the tokens of a text, without white space and comments.
type scanner struct {
	dialect Dialect
	rest    string
}

// take returns the next token, or "" at the end.
func (s *scanner) take() string {
	for s.rest != "" {
		kind, n := s.dialect.next(s.rest)
		token := s.rest[:n]
		s.rest = s.rest[n:]
		if kind != space {
			return token
		}
	}
	return ""
}

// skipPast reports whether it found the word.
func (s *scanner) skipPast(word string) bool {
	for token := s.take(); token != ""; token = s.take() {
		if strings.EqualFold(token, word) {
			return true
		}
	}
	return false
}

func (s *scanner) deallocation() Use {
	target := s.take()
	if next := s.take(); next != "" && strings.EqualFold(target, "PREPARE") {
		target = next
	}
	if strings.EqualFold(target, "ALL") {
		return Use{Kind: DeallocatesAll}
	}
	return Use{Kind: Deallocates, Name: nameOf(target)}
}

// explained reads what follows EXPLAIN, which runs the statement if it has ANALYZE.
func (s *scanner) explained() Use {
	for {
		switch strings.ToUpper(s.take()) {
		case "ANALYZE", "ANALYSE", "VERBOSE":
		case "(":
			s.skipPast(")")
		case "EXECUTE":
			return Use{Kind: Executes, Name: nameOf(s.take())}
		case "CREATE":
			return s.created()
		default:
			return Use{}
		}
	}
}

// created finds the prepared statement in CREATE TABLE … AS EXECUTE.
func (s *scanner) created() Use {
	if s.skipPast("TABLE") && s.skipPast("AS") && strings.EqualFold(s.take(), "EXECUTE") {
		return Use{Kind: Executes, Name: nameOf(s.take())}
	}
	return Use{}
}

// nameOf removes a name's quotes, or else lowers its ASCII letters, as the server does.
func nameOf(token string) string {
	if quoted, ok := strings.CutPrefix(token, `"`); ok {
		return strings.ReplaceAll(strings.TrimSuffix(quoted, `"`), `""`, `"`)
	}
	name := []byte(token)
	for i, c := range name {
		if 'A' <= c && c <= 'Z' {
			name[i] = c - 'A' + 'a'
		}
	}
	return string(name)
}

// DependsOnBackslashes reports whether PostgreSQL's standard_conforming_strings decides where a string in the text ends.
func DependsOnBackslashes(text string) bool {
	if !strings.Contains(text, `\'`) {
		return false
	}
	standard, escaping := scanner{Dialect{}, text}, scanner{Dialect{Backslashes: true}, text}
	for standard.rest != "" {
		if standard.take() != escaping.take() {
			return true
		}
	}
	return false
}
