package meter

import (
	"encoding/json"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

const (
	// maxKeys bounds the fields of an object that decides a call's cost. It does not apply to a caller's own data, such as a tool's schema, which is never read.
	maxKeys = 256
	// maxItems bounds the list items in one request, and so the work and memory of reading it.
	maxItems = 200_000
	// maxCount keeps products of counts from overflowing.
	maxCount = 1 << 30
)

// document reads a JSON request, and refuses whatever the upstream could read in another way. It keeps the first problem that it meets.
type document struct {
	// camel is set for Google's APIs, which take each field's name in both snake_case and camelCase.
	camel bool
	items int
	err   *fault.Error
}

func (d *document) fail(err *fault.Error) {
	if d.err == nil {
		d.err = err
	}
}

var errNotJSON = fault.Invalid("the body is not one JSON object, so its model and cost cannot be checked").Try("send the provider's usual JSON, in UTF-8")

// root reads a whole body. It is checked with encoding/json, which unlike gjson cannot overflow the stack on deep nesting.
func (d *document) root(body []byte) object {
	if !json.Valid(body) || !gjson.ParseBytes(body[:min(len(body), 256)]).IsObject() {
		d.fail(errNotJSON)
		return object{d: d}
	}
	return d.object(gjson.ParseBytes(body))
}

type field struct {
	name, folded string
	value        gjson.Result
}

type object struct {
	d      *document
	fields []field
}

// fold gives one spelling to names that some parser takes for the same.
func fold(name string) string {
	return strings.ToLower(strings.ToUpper(strings.ReplaceAll(name, "_", "")))
}

// object reads the fields of a JSON object. A value of any other type has no fields.
func (d *document) object(value gjson.Result) object {
	o := object{d: d}
	if !value.IsObject() {
		return o
	}
	value.ForEach(func(key, value gjson.Result) bool {
		f := field{key.Str, fold(key.Str), value}
		switch {
		case strings.Contains(key.Raw, `\`):
			d.fail(fault.Policy("the body has a field whose name is written with escapes").Try("write field names plainly"))
		case len(o.fields) == maxKeys:
			d.fail(fault.Invalid("an object in the body has more than %d fields", maxKeys).Try("send only the provider's own fields"))
		case slices.ContainsFunc(o.fields, func(other field) bool { return other.folded == f.folded }):
			d.fail(fault.Policy("the body has the field %q twice, and parsers differ on which counts", fault.Clip(f.name, 40)).Try("send it once"))
		}
		o.fields = append(o.fields, f)
		return d.err == nil
	})
	return o
}

// get returns a field by its snake_case name. Null counts as absent.
func (o object) get(name string) gjson.Result {
	folded := fold(name)
	for _, f := range o.fields {
		if f.folded != folded {
			continue
		}
		if f.name != name && (!o.d.camel || f.name != camelCase(name)) {
			o.d.fail(fault.Policy("the body spells the field %s as %q, which only some parsers accept", name, fault.Clip(f.name, 40)).Try("spell it %s", name))
		}
		if f.value.Type != gjson.Null {
			return f.value
		}
	}
	return gjson.Result{}
}

// spelling returns a field's name as the body has it, or as it should be added.
func (o object) spelling(name string) string {
	if o.d.camel && !slices.ContainsFunc(o.fields, func(f field) bool { return f.name == name }) {
		return camelCase(name)
	}
	return name
}

func camelCase(name string) string {
	words := strings.Split(name, "_")
	for i := 1; i < len(words); i++ {
		words[i] = strings.ToUpper(words[i][:1]) + words[i][1:]
	}
	return strings.Join(words, "")
}

func (o object) in(name string) object { return o.d.object(o.get(name)) }

// first returns the first of the names whose field is set to anything but false or an empty list, or "".
func (o object) first(names ...string) string {
	for _, name := range names {
		if v := o.get(name); v.Exists() && v.Type != gjson.False && (!v.IsArray() || v.Get("0").Exists()) {
			return name
		}
	}
	return ""
}

// each visits a list's items, or a single value that stands in a list's place.
func (o object) each(name string, visit func(gjson.Result)) {
	if list := o.get(name); list.IsArray() {
		list.ForEach(func(_, item gjson.Result) bool {
			if o.d.items++; o.d.items > maxItems {
				o.d.fail(fault.New(fault.TooLarge, "the body has more than %d messages, parts, tools and models", maxItems).Try("send fewer"))
			}
			visit(item)
			return o.d.err == nil
		})
	} else if list.Exists() {
		visit(list)
	}
}

// objects is each for a list of objects.
func (o object) objects(name string, visit func(object)) {
	o.each(name, func(item gjson.Result) {
		if item.IsObject() {
			visit(o.d.object(item))
		}
	})
}

// count returns a field that is a whole number, and whether it was given.
// A number below least is refused, because some servers take 0 or -1 to mean "no limit".
func (o object) count(name string, least int64) (int64, bool) {
	v := o.get(name)
	if !v.Exists() {
		return 0, false
	}
	if v.Type != gjson.Number || v.Num != float64(v.Int()) || v.Int() < least || v.Int() > maxCount {
		o.d.fail(fault.Invalid("%s must be a whole number from %d to %d", name, least, maxCount).Try("under a budget the broker must be able to price it"))
		return least, true
	}
	return v.Int(), true
}

// flag returns a field that is a boolean. Any other type is refused, because some servers would take "true" or 1 as true.
func (o object) flag(name string) bool {
	v := o.get(name)
	if v.Exists() && !v.IsBool() {
		o.d.fail(fault.Invalid("%s must be true or false", name).Try("send it without quotes"))
	}
	return v.Bool()
}
