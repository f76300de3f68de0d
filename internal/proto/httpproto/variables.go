package httpproto

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/rule"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/fields"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/graphql"
)

// Variable implements rule.Subject.
func (f *flight) Variable(name string, r *rule.Rule) (any, error) {
	value, part, err := f.variable(name, r)
	switch {
	case f.parsed.failure != nil:
		return nil, f.parsed.failure
	case err != nil:
		return nil, undecided(r, part, err)
	}
	return value, nil
}

func undecided(r *rule.Rule, part string, why error) error {
	return fault.Policy("the rule `%s` cannot be decided, because the call's %s cannot be read: %v", fault.Clip(r.Text, 300), part, why).
		Try("send plain JSON or a plain form, with its true Content-Type and each field once")
}

// variable returns a variable's value, or else the part of the call that could not be read and the reason.
func (f *flight) variable(name string, r *rule.Rule) (value any, part string, err error) {
	switch name {
	case "protocol":
		return "http", "", nil
	case "method":
		value, err = f.methodVariable()
		return value, "form", err
	case "path":
		return readingsOf(r, f.path.Raw, f.path.Tidy()), "", nil
	case "query":
		value, err = f.queryVariable(r)
		return value, "query", err
	case "body":
		value, err = f.bodyVariable(r)
		return value, "body", err
	case "writes":
		return f.writes(), "", nil
	case "graphql.type", "graphql.fields":
		value, err = f.graphQLVariable(name)
		return value, "GraphQL", err
	case "git.repo":
		return readingsOf(r, f.gitRepo(), f.gitRepo()), "", nil
	case "git.refs":
		if f.mayBePush() {
			head, err := f.push()
			if err != nil {
				return nil, "push", err
			}
			return head.Refs, "", nil
		}
	}
	return nil, "", nil
}

// methodVariable also has the method that a form names in its field _method, which Rails and Laravel take in the place of POST.
func (f *flight) methodVariable() (any, error) {
	isForm := func(contentType string) bool {
		return strings.Contains(strings.ToLower(contentType), "x-www-form-urlencoded")
	}
	if f.call.Method != http.MethodPost || !slices.ContainsFunc(f.call.Header["Content-Type"], isForm) {
		return f.call.Method, nil
	}
	if err := f.loadBody(); err != nil {
		return nil, err
	}
	readings := rule.Readings{f.call.Method}
	// The form is split as loosely as any server does, and nothing else in it matters here.
	for pair := range strings.FieldsFuncSeq(string(f.whole), func(r rune) bool { return r == '&' || r == ';' }) {
		pair, _ = url.QueryUnescape(pair) // A pair that does not decode names no method.
		name, method, _ := strings.Cut(pair, "=")
		if method = strings.ToUpper(method); name != "method" && strings.Trim(name, " _.[]") == "method" && slices.Contains(catalog.Methods, method) && !slices.Contains(readings, method) {
			readings = append(readings, method)
		}
	}
	return readings, nil
}

// readingsOf returns the ways in which a server might read a path, as far as they matter to the rule: as it was sent, tidied,
// without an ending such as .json, and with each part that is one of the rule's words spelled in the rule's own letter case.
func readingsOf(r *rule.Rule, sent, tidy string) any {
	readings := rule.Readings{sent}
	add := func(reading string) {
		if !slices.Contains(readings, reading) {
			readings = append(readings, reading)
		}
	}
	add(tidy)
	respelled, lower := tidy, catalog.LowerASCII(tidy)
	for _, word := range r.Words {
		// Only a word with a slash in it is taken for a part of a path. "GET" is not meant to respell /budget.
		if at := strings.Index(lower, catalog.LowerASCII(word)); at >= 0 && strings.Contains(word, "/") {
			respelled = respelled[:at] + word + respelled[at+len(word):]
		}
	}
	add(respelled)
	bare := strings.TrimSuffix(respelled, path.Ext(respelled))
	if bare != respelled && slices.ContainsFunc(r.Words, func(word string) bool { return strings.HasSuffix(bare, word) }) {
		add(bare)
	}
	if len(readings) == 1 {
		return sent
	}
	return readings
}

var spellings = store.NewCache[*rule.Rule, fields.Spellings](4096)

func spellingsOf(r *rule.Rule) fields.Spellings {
	s, _ := spellings.Get(r, func() (fields.Spellings, error) { return fields.NewSpellings(r.Words), nil })
	return s
}

func (f *flight) queryVariable(r *rule.Rule) (any, error) {
	query, err := f.queryFields()
	if err != nil {
		return nil, err
	}
	if err := spellingsOf(r).Check(query); err != nil {
		return nil, err
	}
	first := make(map[string]string, len(query.Form))
	for name, values := range query.Form {
		// The rule sees the first value, and many servers use the last.
		if slices.Contains(r.Words, name) && slices.ContainsFunc(values, func(value string) bool { return value != values[0] }) {
			return nil, fmt.Errorf("it has the parameter %.40q twice", name)
		}
		first[name] = values[0]
	}
	return first, nil
}

func (f *flight) bodyVariable(r *rule.Rule) (any, error) {
	body, err := f.bodyFields()
	if err != nil {
		return nil, err
	}
	words := spellingsOf(r)
	if err := words.Check(body); err != nil {
		return nil, err
	}
	if err := f.checkQueryBeside(r, words); err != nil {
		return nil, err
	}
	if body.JSON.Exists() {
		return body.JSON, nil
	}
	if body.Form == nil {
		return nil, nil
	}
	form := make(map[string]any, len(body.Form))
	for name, values := range body.Form {
		if fields.IsList(name) {
			form[name] = values
		} else {
			form[name] = values[0]
		}
	}
	return form, nil
}

// checkQueryBeside refuses a query that has a field which the rule looks for in the body. Many servers merge the two.
func (f *flight) checkQueryBeside(r *rule.Rule, words fields.Spellings) error {
	if f.query == "" {
		return nil
	}
	query, err := f.queryFields()
	if err != nil {
		return errors.New("the query beside it could be read in several ways")
	}
	for name := range query.Form {
		word := words.StandsFor(name)
		if word == "" {
			continue
		}
		inBody, _ := f.parsed.body.value.Values(word)
		if !r.Reads("query") || len(inBody) > 0 {
			return fmt.Errorf("the field %.40q is in the query, which some servers read as part of the body", word)
		}
	}
	return nil
}

func (f *flight) graphQLVariable(name string) (any, error) {
	if f.operationFormat() != catalog.GraphQL {
		return nil, nil
	}
	operations, err := f.graphQL()
	switch {
	case err != nil:
		return nil, err
	case name == "graphql.type":
		return graphQLType(operations), nil
	}
	return graphql.RootFields(operations)
}

// writes is false only for a call that is known to change nothing.
func (f *flight) writes() bool {
	switch format := f.operationFormat(); {
	case format == catalog.GraphQL:
		operations, err := f.graphQL()
		return err != nil || graphQLType(operations) != "query"
	case format == catalog.AWS || format == catalog.GitLFS:
		actions, err := f.operations(format)
		return err != nil || !catalog.BuiltIn(f.ticket.Credential.Provider).OnlyReads(f.ticket.Capability.Host(), actions)
	case f.onlyGets():
		provider := catalog.BuiltIn(f.ticket.Credential.Provider)
		return provider != nil && provider.GetMayWrite(f.path)
	case f.call.Header.Get("Content-Type") == "application/x-git-upload-pack-request" && f.isGit("git-upload-pack"):
		return false
	case f.isGit("git-receive-pack"):
		// Before a large push git sends an empty one, to find out whether it must log in.
		head := f.pushIfAny()
		return head == nil || len(head.Refs) > 0
	}
	return true
}
