package graphql

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/vektah/gqlparser/v2/ast"

	"github.com/keyvalet/keyvalet/internal/proto/httpproto/fields"
)

// Fields returns the fields of a selection, with those of its fragments in their place.
//
// spread has the names of the fragments that were followed already, and they are not followed again. So a caller that passes
// the same map at every level visits each fragment once, however the fragments nest or refer to each other.
func (o *Operation) Fields(selections ast.SelectionSet, spread map[string]bool) ([]*ast.Field, error) {
	return o.appendFields(nil, selections, spread)
}

func (o *Operation) appendFields(all []*ast.Field, selections ast.SelectionSet, spread map[string]bool) (_ []*ast.Field, err error) {
	for _, selection := range selections {
		switch s := selection.(type) {
		case *ast.Field:
			all = append(all, s)
		case *ast.InlineFragment:
			all, err = o.appendFields(all, s.SelectionSet, spread)
		case *ast.FragmentSpread:
			fragment, defined := o.fragments[s.Name]
			if !defined {
				return nil, fmt.Errorf("it uses the fragment %.40s, which it does not define", s.Name)
			}
			if !spread[s.Name] {
				spread[s.Name] = true
				all, err = o.appendFields(all, fragment, spread)
			}
		}
		if err != nil {
			return nil, err
		}
	}
	return all, nil
}

// RootFields returns the names of the top-level fields of the operations, each once. An alias does not hide a field's own name.
func RootFields(operations []*Operation) ([]string, error) {
	names := map[string]bool{}
	for _, o := range operations {
		roots, err := o.Fields(o.Selections, map[string]bool{})
		if err != nil {
			return nil, err
		}
		for _, field := range roots {
			names[field.Name] = true
		}
	}
	sorted := slices.AppendSeq([]string{}, maps.Keys(names))
	slices.Sort(sorted)
	return sorted, nil
}

// Root is a top-level field of an operation.
type Root struct {
	Operation *Operation
	Field     *ast.Field
	// Arguments has the operation's variables filled in.
	Arguments map[string]any
}

// A short request can use one large variable thousands of times. These bound the roots of a request and their arguments, as they are filled in.
const (
	maxRoots          = 1000
	maxArgumentValues = 20_000
	maxArgumentBytes  = 2 * fields.MaxBytes
)

// Roots returns the top-level fields of the operations.
func Roots(operations []*Operation) ([]Root, error) {
	var roots []Root
	left := allowance{values: maxArgumentValues, bytes: maxArgumentBytes}
	for _, o := range operations {
		selected, err := o.Fields(o.Selections, map[string]bool{})
		if err != nil {
			return nil, err
		}
		if len(roots)+len(selected) > maxRoots {
			return nil, fmt.Errorf("it has more than %d top-level fields", maxRoots)
		}
		for _, field := range selected {
			arguments, err := o.arguments(field)
			if err != nil {
				return nil, err
			}
			if !left.take(arguments) {
				return nil, errors.New("its arguments are too large once its variables are filled in")
			}
			roots = append(roots, Root{o, field, arguments})
		}
	}
	return roots, nil
}

// allowance is how many more values, and bytes of text in them, a request's arguments may have.
type allowance struct{ values, bytes int }

// take counts a value with all that is in it, and reports whether it fits.
func (a *allowance) take(value any) bool {
	a.values--
	switch v := value.(type) {
	case string:
		a.bytes -= len(v)
	case []any:
		for _, item := range v {
			if !a.take(item) {
				return false
			}
		}
	case map[string]any:
		for name, member := range v {
			a.bytes -= len(name)
			if !a.take(member) {
				return false
			}
		}
	}
	return a.values >= 0 && a.bytes >= 0
}

// arguments returns a field's arguments, with the operation's variables filled in.
func (o *Operation) arguments(field *ast.Field) (map[string]any, error) {
	object := &ast.Value{Kind: ast.ObjectValue}
	for _, argument := range field.Arguments {
		object.Children = append(object.Children, &ast.ChildValue{Name: argument.Name, Value: argument.Value})
	}
	value, err := o.valueOf(object)
	arguments, _ := value.(map[string]any)
	return arguments, err
}

// valueOf returns a value as encoding/json would decode it, except that every literal but null stays a text.
func (o *Operation) valueOf(value *ast.Value) (any, error) {
	switch value.Kind {
	case ast.Variable:
		return o.variables[value.Raw], nil
	case ast.NullValue:
		return nil, nil
	case ast.ListValue, ast.ObjectValue:
	default:
		return value.Raw, nil
	}
	items, members := []any{}, map[string]any{}
	for _, child := range value.Children {
		inner, err := o.valueOf(child.Value)
		if err != nil {
			return nil, err
		}
		if _, taken := members[child.Name]; taken && value.Kind == ast.ObjectValue {
			return nil, errors.New("it gives an argument twice")
		}
		items, members[child.Name] = append(items, inner), inner
	}
	if value.Kind == ast.ListValue {
		return items, nil
	}
	return members, nil
}
