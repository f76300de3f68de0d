// Package graphql reads a GraphQL request, to tell what it would do. It needs no schema.
//
// Every operation in a request counts, whichever one the request selects, and so does every field, whatever directive it has.
// Its errors are phrases that finish a sentence, and quote nothing of the request but names.
package graphql

import (
	"errors"
	"fmt"
	"slices"

	"github.com/tidwall/gjson"
	"github.com/vektah/gqlparser/v2/ast"
	"github.com/vektah/gqlparser/v2/parser"

	"github.com/keyvalet/keyvalet/internal/base/lazy"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/fields"
)

const (
	maxTokens = 15_000
	// maxBatchTokens is divided evenly among the parts of a batch, since all of them are in memory at once.
	maxBatchTokens = 4 * maxTokens
	// maxOperations bounds the operations in one request, in all the parts of a batch together.
	maxOperations = 64
)

// Operation is one query, mutation or subscription.
type Operation struct {
	Type       string
	Selections ast.SelectionSet

	fragments map[string]ast.SelectionSet
	// variables has the request's values, and the operation's defaults for the others.
	variables map[string]any
}

// Read returns the operations of a request that is given as JSON, as a form, or in a query.
func Read(request *fields.Fields) ([]*Operation, error) {
	if !request.JSON.Exists() {
		members := map[string]gjson.Result{}
		for name, values := range request.Form {
			if len(values) > 1 {
				return nil, fmt.Errorf("it has the field %.40q twice", name)
			}
			members[name] = gjson.Result{Type: gjson.String, Str: values[0]}
		}
		return readMembers(members, maxTokens)
	}
	var all []*Operation
	parts := request.JSON.Array()
	if len(parts) > maxOperations {
		return nil, errTooManyOperations
	}
	for _, part := range parts {
		operations, err := readMembers(part.Map(), min(maxTokens, maxBatchTokens/len(parts)))
		if err != nil {
			return nil, err
		}
		if all = append(all, operations...); len(all) > maxOperations {
			return nil, errTooManyOperations
		}
	}
	if all == nil {
		return nil, errNoQuery
	}
	return all, nil
}

var (
	errNoQuery           = errors.New("it does not have the text of its query")
	errTooManyOperations = fmt.Errorf("it has more than %d operations", maxOperations)
)

// readMembers reads one request of a batch. Any member that could name a stored query is refused, since the server might run that one.
func readMembers(members map[string]gjson.Result, tokenLimit int) ([]*Operation, error) {
	for name, value := range members {
		unused := value.Type == gjson.Null || value.IsObject() && len(value.Map()) == 0
		if name != "query" && name != "variables" && name != "operationName" && !unused {
			return nil, fmt.Errorf("it has the field %.40q, which could select a query that the server has stored", name)
		}
	}
	if members["query"].Type != gjson.String {
		return nil, errNoQuery
	}
	variables := members["variables"]
	// In a form, and at some servers in JSON too, the variables are a text that has JSON in it.
	if variables.Type == gjson.String && variables.Str != "" {
		inner, err := fields.ReadJSON(variables.Str)
		if err != nil {
			return nil, fmt.Errorf("its variables cannot be read, as %w", err)
		}
		variables = inner.JSON
	}
	given, isObject := variables.Value().(map[string]any)
	if !isObject && variables.String() != "" {
		return nil, errors.New("its variables are not an object")
	}
	return parse(members["query"].Str, given, tokenLimit)
}

// unclear matches text on which GraphQL's parsers disagree: characters that end a comment for only some, and runs of quotes around a block string.
var unclear = lazy.Regexp(`[\x00-\x08\x0b\x0c\x0e-\x1f\x{85}\x{2028}\x{2029}]|\r[^\n]|""""|\\"""`)

// Parse returns the operations in the text of a document.
func Parse(text string, variables map[string]any) ([]*Operation, error) {
	return parse(text, variables, maxTokens)
}

func parse(text string, variables map[string]any, tokenLimit int) ([]*Operation, error) {
	if unclear().MatchString(text) {
		return nil, errors.New("its text has control characters or quotes that parsers read in different ways")
	}
	document, err := parser.ParseQueryWithTokenLimit(&ast.Source{Input: text}, tokenLimit)
	switch {
	case err != nil:
		return nil, fmt.Errorf("it is not valid GraphQL, nests too deeply, or has more than %d tokens", tokenLimit)
	case len(document.Operations) == 0:
		return nil, errNoQuery
	case len(document.Operations) > maxOperations:
		return nil, errTooManyOperations
	case repeats(document.Fragments, func(f *ast.FragmentDefinition) string { return f.Name }):
		return nil, errors.New("it defines a fragment twice")
	}
	fragments := make(map[string]ast.SelectionSet, len(document.Fragments))
	for _, fragment := range document.Fragments {
		fragments[fragment.Name] = fragment.SelectionSet
	}
	var operations []*Operation
	for _, definition := range document.Operations {
		o := &Operation{Type: string(definition.Operation), Selections: definition.SelectionSet, fragments: fragments}
		if err := o.setVariables(definition.VariableDefinitions, variables); err != nil {
			return nil, err
		}
		operations = append(operations, o)
	}
	return operations, nil
}

func (o *Operation) setVariables(definitions ast.VariableDefinitionList, given map[string]any) error {
	if repeats(definitions, func(d *ast.VariableDefinition) string { return d.Variable }) {
		return errors.New("it defines a variable twice")
	}
	o.variables = make(map[string]any, len(definitions))
	for _, definition := range definitions {
		value, isGiven := given[definition.Variable]
		if !isGiven && definition.DefaultValue != nil {
			var err error
			if value, err = o.valueOf(definition.DefaultValue); err != nil {
				return err
			}
		}
		o.variables[definition.Variable] = value
	}
	return nil
}

func repeats[T any](items []T, name func(T) string) bool {
	names := make([]string, len(items))
	for i, item := range items {
		names[i] = name(item)
	}
	slices.Sort(names)
	return len(slices.Compact(names)) < len(items)
}
