package graphql

import (
	"errors"
	"fmt"
	"slices"

	"github.com/vektah/gqlparser/v2/ast"
)

// Fields returns the fields of a selection, with those of its fragments in their place.
//
// spread has the names of the fragments that were followed already, and they are not followed again. So a caller that passes
// the same map at every level visits each fragment once, however the fragments nest or refer to each other.
func (o *Operation) Fields(selections ast.SelectionSet, spread map[string]bool) ([]*ast.Field, error) {
	var all []*ast.Field
	for _, selection := range selections {
		var inner ast.SelectionSet
		switch s := selection.(type) {
		case *ast.Field:
			all = append(all, s)
		case *ast.InlineFragment:
			inner = s.SelectionSet
		case *ast.FragmentSpread:
			fragment := o.fragments.ForName(s.Name)
			if fragment == nil {
				return nil, fmt.Errorf("it uses the fragment %.40s, which it does not define", s.Name)
			}
			if !spread[s.Name] {
				spread[s.Name], inner = true, fragment.SelectionSet
			}
		}
		more, err := o.Fields(inner, spread)
		if err != nil {
			return nil, err
		}
		all = append(all, more...)
	}
	return all, nil
}

// RootFields returns the names of the top-level fields of the operations, each once. An alias does not hide a field's own name.
func RootFields(operations []*Operation) ([]string, error) {
	names := []string{}
	for _, o := range operations {
		roots, err := o.Fields(o.Selections, map[string]bool{})
		if err != nil {
			return nil, err
		}
		for _, field := range roots {
			names = append(names, field.Name)
		}
	}
	slices.Sort(names)
	return slices.Compact(names), nil
}

// Arguments returns a field's arguments, with the operation's variables filled in.
func (o *Operation) Arguments(field *ast.Field) (map[string]any, error) {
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
