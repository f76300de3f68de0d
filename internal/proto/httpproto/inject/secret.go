package inject

import (
	"regexp"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// secret is a plain string or the text of a JSON object.
type secret string

func (s secret) isObject() bool { return strings.HasPrefix(string(s), "{") && gjson.Valid(string(s)) }

// field returns the first of the named fields that holds a string or a number.
func (s secret) field(names ...string) (string, bool) {
	if s.isObject() {
		for _, name := range names {
			if v := gjson.Get(string(s), name); v.Type == gjson.String || v.Type == gjson.Number {
				return v.String(), true
			}
		}
	}
	return "", false
}

// text returns a field without surrounding spaces, or "" if it is missing.
func (s secret) text(names ...string) string {
	value, _ := s.field(names...)
	return strings.TrimSpace(value)
}

// shapeError says what a strategy's secret looks like.
func shapeError(shape string) error {
	return fault.Invalid("the secret is not a JSON object with the fields that this auth type needs").Try("give it as %s", shape)
}

var placeholder = regexp.MustCompile(`\{\{\s*([\w.-]+)\s*\}\}`)

// expand replaces each {{name}} in one pass, so that a value is never read as a template.
func expand(template string, value func(name string) string) string {
	return placeholder.ReplaceAllStringFunc(template, func(mark string) string { return value(strings.Trim(mark, "{} \t")) })
}

func uses(template, name string) (found bool) {
	expand(template, func(n string) string { found = found || n == name; return "" })
	return found
}

func usesOnly(template string, names ...string) bool {
	ok := true
	expand(template, func(n string) string { ok = ok && slices.Contains(names, n); return "" })
	return ok
}

// fill expands a template from the secret, and returns the values that it used.
func (s secret) fill(template string) (text string, used []string, err error) {
	text = expand(template, func(name string) string {
		value, ok := s.field(name)
		if !ok && name == "secret" && !s.isObject() {
			value = string(s)
		}
		if value == "" && name == "secret" {
			err = fault.Invalid("this auth type takes the key itself, not a JSON object").Try("give the key alone, or name the object's fields in the template, like {{apiKey}}")
		} else if value == "" {
			err = shapeError(`{"` + name + `": "…"}, with a field for each {{name}} in the auth's templates`)
		}
		used = append(used, value)
		return value
	})
	return text, used, err
}
