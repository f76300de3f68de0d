package pgproto

import (
	"encoding/binary"
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/proto/connection"
	"github.com/keyvalet/keyvalet/internal/proto/sqltext"
)

// This file has the messages that carry, name or run a statement.

func (q *requests) query(h header) (refusal, err error) {
	body, refusal, err := q.readText(h)
	if refusal != nil || err != nil {
		return refusal, err
	}
	defer q.names.memory.giveBack(textCost(h))
	text, rest, found := cutString(body)
	if !found || len(rest) > 0 {
		return nil, malformed("a query")
	}
	source, refusal := q.read(text)
	if refusal != nil {
		return refusal, nil
	}
	if _, refusal := q.admitAll(source, 0); refusal != nil {
		return refusal, nil
	}
	return nil, q.sendCounted(h, body)
}

func (q *requests) parse(h header) error {
	body, refusal, err := q.readText(h)
	if err != nil {
		return err
	}
	if refusal != nil {
		return q.refuse(refusal)
	}
	defer q.names.memory.giveBack(textCost(h))
	name, rest, _ := cutString(body)
	text, _, found := cutString(rest)
	if !found {
		return malformed("a Parse message")
	}
	source, refusal := q.read(text)
	if refusal == nil {
		refusal = q.expect(change{name: statementName(name), source: &source})
	}
	if refusal != nil {
		return q.refuse(refusal)
	}
	if err := q.sendCounted(h, body); err != nil {
		return err
	}
	return q.keepChangesFew()
}

// bind reads only the two names. The parameters pass through unread.
func (q *requests) bind(h header) error {
	start, err := q.client.peekBody(h)
	if err != nil {
		return err
	}
	portal, rest, _ := cutString(start)
	statement, _, found := cutString(rest)
	if !found {
		return malformed("a Bind message")
	}
	source, refusal := q.prepared(statement)
	if refusal == nil {
		refusal = q.expect(change{name: portalName(portal), source: source})
	}
	if refusal != nil {
		return q.skipAndRefuse(h, refusal)
	}
	if err := q.passCounted(h); err != nil {
		return err
	}
	return q.keepChangesFew()
}

func (q *requests) execute(h header) error {
	start, err := q.client.peekBody(h)
	if err != nil {
		return err
	}
	portal, _, found := cutString(start)
	if !found {
		return malformed("an Execute message")
	}
	bound := q.names.find(portalName(portal))
	if bound == nil {
		// A portal that no Bind made is a cursor. Its query was admitted with the statement that declared it.
		bound = &source{text: `FETCH "` + strings.ReplaceAll(portal, `"`, `""`) + `"`}
	}
	copies, refusal := q.admitAll(*bound, 0)
	if refusal != nil {
		return q.skipAndRefuse(h, refusal)
	}
	if err := q.passCounted(h); err != nil {
		return err
	}
	if copies {
		// What the next message means depends on whether the server now awaits rows.
		_, err = q.catchUp()
	}
	return err
}

func (q *requests) close(h header) error {
	start, err := q.client.peekBody(h)
	if err != nil {
		return err
	}
	target, _, found := cutString(start)
	if !found || target == "" {
		return malformed("a Close message")
	}
	name := statementName(target[1:])
	if target[0] == 'P' {
		name = portalName(target[1:])
	}
	if refusal := q.expect(change{name: name}); refusal != nil {
		return q.skipAndRefuse(h, refusal)
	}
	if err := q.passCounted(h); err != nil {
		return err
	}
	return q.keepChangesFew()
}

// keepChangesFew settles the changes so far in a long batch, so that they take little memory and are quick to search.
func (q *requests) keepChangesFew() error {
	if len(q.names.expected) < 512 && q.names.expectedBytes < 4<<20 {
		return nil
	}
	b, err := q.catchUp()
	if err != nil {
		return err
	}
	q.names.settle(b)
	q.progress.update(func(b *batch) { b.confirmed = 0 })
	return nil
}

// largeObjectFunctions are the only ones that a FunctionCall may name, by numbers that are the same in every PostgreSQL.
// pg_dump and drivers use them for large objects. Any other function would run with no text for the record or the rules.
var largeObjectFunctions = map[uint32]struct {
	name   string
	writes bool
}{
	952: {"lo_open", false}, 953: {"lo_close", false}, 954: {"loread", false},
	956: {"lo_lseek", false}, 3170: {"lo_lseek64", false}, 958: {"lo_tell", false}, 3171: {"lo_tell64", false},
	715: {"lo_create", true}, 957: {"lo_creat", true}, 955: {"lowrite", true}, 964: {"lo_unlink", true},
	1004: {"lo_truncate", true}, 3172: {"lo_truncate64", true},
}

func (q *requests) functionCall(h header) (refusal, err error) {
	start, err := q.client.peekBody(h)
	if err != nil {
		return nil, err
	}
	if len(start) < 4 {
		return nil, malformed("a FunctionCall message")
	}
	function, known := largeObjectFunctions[binary.BigEndian.Uint32(start)]
	if !known {
		return q.recordRefusal(fault.Policy("a function can be called by its number only for large objects").Try("call it with SELECT")), q.client.skipBody(h)
	}
	for statement := range sqltext.Statements("SELECT "+function.name+"(…)", sqltext.Dialect{}) {
		statement.Writes = function.writes
		if refusal := q.admit(statement); refusal != nil {
			return refusal, q.client.skipBody(h)
		}
	}
	return nil, q.passCounted(h)
}

// read pairs a text with the way in which the server will read it. It refuses one whose meaning depends on a setting that is not known.
func (q *requests) read(text string) (source, error) {
	s := source{text, sqltext.Dialect{Backslashes: q.progress.backslashesEscape()}}
	if q.settingsUnsure && sqltext.DependsOnBackslashes(text) {
		return s, q.recordRefusal(fault.Policy("a string has a backslash before a quote, in a pipeline that may have changed how it is read").
			Try("send the value as a parameter, or write it as E'…'"))
	}
	return s, nil
}

// maxExecuteDepth ends a chain of prepared statements that execute each other.
const maxExecuteDepth = 4

// admitAll admits each statement of a text, and each prepared statement that those run. It reports whether one is a COPY.
func (q *requests) admitAll(s source, depth int) (copies bool, refusal error) {
	for statement := range sqltext.Statements(s.text, s.dialect) {
		use := sqltext.UseOfPrepared(statement, s.dialect)
		// Whether these two write depends on the prepared statement alone, which is admitted each time that it runs.
		if use.Kind == sqltext.Prepares || statement.Verb == "EXECUTE" {
			statement.Writes = false
		}
		if refusal := q.admit(statement); refusal != nil {
			return false, refusal
		}
		copies = copies || statement.Verb == "COPY"
		if slices.Contains([]string{"SET", "RESET"}, statement.Verb) || strings.Contains(strings.ToLower(statement.Masked), "set_config") {
			q.settingsUnsure = true
		}
		switch use.Kind {
		case sqltext.Prepares:
			// The copy lets go of the other statements in the text, which are not counted against the share.
			refusal = q.expect(change{name: statementName(use.Name), source: &source{strings.Clone(use.Body), s.dialect}})
		case sqltext.Deallocates:
			refusal = q.expect(change{name: statementName(use.Name)})
		case sqltext.DeallocatesAll:
			refusal = q.expect(change{removesAll: true})
		case sqltext.Executes:
			var innerCopies bool
			innerCopies, refusal = q.admitPrepared(use.Name, depth+1)
			copies = copies || innerCopies
		case sqltext.NoUse:
		}
		if refusal != nil {
			return false, refusal
		}
	}
	return copies, nil
}

func (q *requests) admitPrepared(name string, depth int) (copies bool, refusal error) {
	if depth > maxExecuteDepth {
		return false, q.recordRefusal(fault.Policy("too many prepared statements execute each other").Try("execute the last one directly"))
	}
	s, refusal := q.prepared(name)
	if refusal != nil {
		return false, refusal
	}
	return q.admitAll(*s, depth)
}

// prepared returns a prepared statement's text. One that the broker has not seen, because a function prepared it, cannot be run.
func (q *requests) prepared(name string) (*source, error) {
	if s := q.names.find(statementName(name)); s != nil {
		return s, nil
	}
	unknown := fault.Invalid("prepared statement %q does not exist", fault.Clip(name, maxNameBytes)).Try("prepare it on this connection")
	return nil, stateError{unknown, "26000"} // invalid_sql_statement_name
}

func (q *requests) expect(c change) error {
	if err := q.names.expect(c); err != nil {
		return q.recordRefusal(err)
	}
	return nil
}

func (q *requests) admit(statement *connection.Statement) error {
	ctx := q.progress.admission(q.session.Context())
	refusal := q.session.AdmitUntil(ctx, statement)
	if ctx.Err() != nil && q.session.Context().Err() == nil {
		return errCancelled
	}
	return refusal
}

// recordRefusal puts a refusal of the protocol's own on record, and returns it with its request id.
func (q *requests) recordRefusal(problem error) error {
	return q.admit(&connection.Statement{Writes: true, Problem: problem})
}
