package route

import (
	"cmp"
	"encoding"
	"encoding/json"
	"maps"
	"path"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/money"
)

type object = map[string]any

// schemaMaker derives JSON Schemas from shapes, by the rules of encoding/json.
type schemaMaker struct {
	// components collects the schemas that have a name.
	components object
	// request is set for what the broker reads, where a field may be left out whatever its tag says.
	request bool
}

func (m schemaMaker) of(shape any) object {
	switch s := shape.(type) {
	case Fields:
		return m.ofFields(s)
	case OneOf:
		var all []object
		for _, one := range s {
			all = append(all, m.of(one))
		}
		return object{"anyOf": all}
	case List:
		return object{"type": "array", "items": m.of(s.Of)}
	case Named:
		return m.component(s.Name, func() object { return m.of(s.Shape) })
	case needing:
		schema := maps.Clone(m.of(s.shape))
		schema["required"] = s.fields
		return schema
	}
	return m.ofType(reflect.TypeOf(shape))
}

func (m schemaMaker) ofFields(fields Fields) object {
	properties := object{}
	var required []string
	for key, shape := range fields {
		if key == "*" {
			continue
		}
		name, optional := strings.CutSuffix(key, "?")
		properties[name] = m.of(shape)
		if !optional {
			required = append(required, name)
		}
	}
	return objectSchema(properties, required, fields["*"] != nil)
}

func objectSchema(properties object, required []string, open bool) object {
	schema := object{"type": "object", "properties": properties, "additionalProperties": open}
	if len(required) > 0 {
		schema["required"] = slices.Sorted(slices.Values(required))
	}
	return schema
}

// component builds a named schema on its first use, and returns a reference to it.
func (m schemaMaker) component(name string, build func() object) object {
	if m.request {
		name += ".request"
	}
	if m.components[name] == nil {
		m.components[name] = object{} // This ends the recursion for a type that contains itself.
		m.components[name] = build()
	}
	return object{"$ref": "#/components/schemas/" + name}
}

// ofSelfEncoding returns the schema of a type that writes its own JSON, or nil for any other type.
func ofSelfEncoding(t reflect.Type) object {
	switch {
	case t == reflect.TypeFor[time.Time]():
		return object{"type": "string", "format": "date-time"}
	case t == reflect.TypeFor[money.Amount]():
		return object{"type": "number", "description": "US dollars"}
	case t == reflect.TypeFor[money.Cents]():
		return object{"type": "number", "description": "US cents, which may have a fraction"}
	case reflect.PointerTo(t).Implements(reflect.TypeFor[json.Marshaler]()):
		return object{}
	case reflect.PointerTo(t).Implements(reflect.TypeFor[encoding.TextMarshaler]()):
		return object{"type": "string"}
	}
	return nil
}

func (m schemaMaker) ofType(t reflect.Type) object {
	if schema := ofSelfEncoding(t); schema != nil {
		return schema
	}
	switch kind := t.Kind(); {
	case kind == reflect.Pointer:
		return m.ofType(t.Elem())
	case kind == reflect.String, kind == reflect.Slice && t.Elem().Kind() == reflect.Uint8:
		return object{"type": "string"}
	case kind == reflect.Bool:
		return object{"type": "boolean"}
	case kind >= reflect.Int && kind <= reflect.Uint64:
		return object{"type": "integer"}
	case kind == reflect.Float32, kind == reflect.Float64:
		return object{"type": "number"}
	case kind == reflect.Slice, kind == reflect.Array:
		return object{"type": "array", "items": m.ofType(t.Elem())}
	case kind == reflect.Map:
		return object{"type": "object", "additionalProperties": m.ofType(t.Elem())}
	case kind == reflect.Struct && t.Name() == "":
		return m.ofStruct(t)
	case kind == reflect.Struct:
		return m.component(path.Base(t.PkgPath())+"."+t.Name(), func() object { return m.ofStruct(t) })
	}
	return object{} // An interface can be any JSON.
}

// ofStruct goes through embedded structs level by level, because an outer field hides an inner one of the same name.
func (m schemaMaker) ofStruct(t reflect.Type) object {
	type part struct {
		t        reflect.Type
		mayBeNil bool
	}
	properties := object{}
	var required []string
	for parts := []part{{t, false}}; len(parts) > 0; parts = parts[1:] {
		for field := range parts[0].t.Fields() {
			tag, kind := strings.Split(field.Tag.Get("json"), ","), field.Type.Kind()
			name, embedded := cmp.Or(tag[0], field.Name), field.Anonymous && tag[0] == ""
			switch {
			case embedded && kind == reflect.Struct:
				parts = append(parts, part{field.Type, parts[0].mayBeNil})
			case embedded && kind == reflect.Pointer:
				parts = append(parts, part{field.Type.Elem(), true})
			case field.IsExported() && name != "-" && properties[name] == nil:
				omitted := slices.Contains(tag[1:], "omitzero") || slices.Contains(tag[1:], "omitempty") && kind != reflect.Struct
				properties[name] = m.ofField(field, omitted)
				if !m.request && !omitted && !parts[0].mayBeNil {
					required = append(required, name)
				}
			}
		}
	}
	return objectSchema(properties, required, false)
}

// ofField allows null where encoding/json reads or writes it. The tag `format` names the format of a string, such as date-time.
func (m schemaMaker) ofField(field reflect.StructField, omittedWhenEmpty bool) object {
	schema := m.ofType(field.Type)
	if format := field.Tag.Get("format"); format != "" {
		schema["format"] = format
	}
	kind := field.Type.Kind()
	canBeNil := kind == reflect.Pointer || kind == reflect.Slice || kind == reflect.Map
	if canBeNil && (m.request || !omittedWhenEmpty) {
		return object{"anyOf": []object{schema, {"type": "null"}}}
	}
	return schema
}
