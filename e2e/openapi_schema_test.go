package e2e

import (
	"cmp"
	"encoding/json"
	"path"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/money"
)

// A shape is a value of the Go type that a route reads or writes. Where a route has no exported type, it is one of these.
type (
	// shapeFields is an object of shapes. A name that ends in ? may be missing, and the name "*" allows any others.
	shapeFields map[string]any
	// shapeOneOf is any of several shapes.
	shapeOneOf []any
	shapeList  struct{ of any }
	shapeNamed struct {
		name  string
		shape any
	}
	// shapeNeeding is a request with the fields that it must have, which its Go type does not tell.
	shapeNeeding struct {
		shape  any
		fields string
	}
)

var leafSchemas = map[reflect.Type]object{
	reflect.TypeFor[time.Time]():       {"type": "string", "format": "date-time"},
	reflect.TypeFor[money.Amount]():    {"type": "number", "description": "US dollars"},
	reflect.TypeFor[money.Cents]():     {"type": "number", "description": "US cents, which may have a fraction"},
	reflect.TypeFor[json.RawMessage](): {},
	reflect.TypeFor[any]():             {},
}

// schemaMaker derives JSON Schemas by the rules of encoding/json.
type schemaMaker struct {
	components object
	// request is set for what the broker reads, where a field may be left out whatever its tag says.
	request bool
}

func (m schemaMaker) of(shape any) object {
	switch s := shape.(type) {
	case shapeFields:
		properties, required := object{}, []string{}
		for key, field := range s {
			if name, optional := strings.CutSuffix(key, "?"); name != "*" {
				if properties[name] = m.of(field); !optional {
					required = append(required, name)
				}
			}
		}
		return objectSchema(properties, required, s["*"] != nil)
	case shapeOneOf:
		var all []object
		for _, one := range s {
			all = append(all, m.of(one))
		}
		return object{"anyOf": all}
	case shapeList:
		return object{"type": "array", "items": m.of(s.of)}
	case shapeNamed:
		return m.component(s.name, func() object { return m.of(s.shape) })
	case shapeNeeding:
		schema := m.of(s.shape)
		schema["required"] = strings.Fields(s.fields)
		return schema
	}
	return m.ofType(reflect.TypeOf(shape))
}

func objectSchema(properties object, required []string, open bool) object {
	schema := object{"type": "object", "properties": properties, "additionalProperties": open}
	if len(required) > 0 {
		schema["required"] = slices.Sorted(slices.Values(required))
	}
	return schema
}

func (m schemaMaker) component(name string, build func() object) object {
	if m.request {
		name += ".request"
	}
	if m.components[name] == nil {
		m.components[name] = object{} // for a type that holds itself
		m.components[name] = build()
	}
	return object{"$ref": "#/components/schemas/" + name}
}

func (m schemaMaker) ofType(t reflect.Type) object {
	if leaf := leafSchemas[t]; leaf != nil {
		return leaf
	}
	if t.Kind() == reflect.Pointer {
		return m.ofType(t.Elem())
	}
	for _, method := range []string{"MarshalJSON", "MarshalText"} {
		if _, own := reflect.PointerTo(t).MethodByName(method); own {
			panic(t.String() + " writes itself; add it to leafSchemas")
		}
	}
	switch t.Kind() {
	case reflect.String:
		return object{"type": "string"}
	case reflect.Bool:
		return object{"type": "boolean"}
	case reflect.Int, reflect.Int64:
		return object{"type": "integer"}
	case reflect.Float64:
		return object{"type": "number"}
	case reflect.Slice:
		return object{"type": "array", "items": m.ofType(t.Elem())}
	case reflect.Map:
		return object{"type": "object", "additionalProperties": m.ofType(t.Elem())}
	case reflect.Struct:
		if t.Name() == "" {
			return m.ofStruct(t)
		}
		return m.component(path.Base(t.PkgPath())+"."+t.Name(), func() object { return m.ofStruct(t) })
	default:
		panic("there is no schema for " + t.String())
	}
}

// ofStruct goes through embedded structs level by level, since an outer field hides an inner one of its name.
func (m schemaMaker) ofStruct(t reflect.Type) object {
	type part struct {
		t        reflect.Type
		mayBeNil bool
	}
	properties, required := object{}, []string{}
	for parts := []part{{t, false}}; len(parts) > 0; parts = parts[1:] {
		for f := range parts[0].t.Fields() {
			tag, kind := strings.Split(f.Tag.Get("json"), ","), f.Type.Kind()
			switch name := cmp.Or(tag[0], f.Name); {
			case f.Anonymous && tag[0] == "" && kind == reflect.Struct:
				parts = append(parts, part{f.Type, parts[0].mayBeNil})
			case f.Anonymous && tag[0] == "" && kind == reflect.Pointer:
				parts = append(parts, part{f.Type.Elem(), true})
			case f.IsExported() && name != "-" && properties[name] == nil:
				omitted := slices.Contains(tag[1:], "omitzero") || slices.Contains(tag[1:], "omitempty") && kind != reflect.Struct
				schema := m.ofType(f.Type)
				if nilable := kind == reflect.Pointer || kind == reflect.Slice || kind == reflect.Map; nilable && (m.request || !omitted) {
					schema = object{"anyOf": []object{schema, {"type": "null"}}}
				}
				if properties[name] = schema; !m.request && !omitted && !parts[0].mayBeNil {
					required = append(required, name)
				}
			}
		}
	}
	return objectSchema(properties, required, false)
}
