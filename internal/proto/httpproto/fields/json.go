package fields

import (
	"errors"
	"fmt"
	"slices"
	"unicode/utf8"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/base/jsonshape"
)

// ReadJSON reads one JSON value. It refuses an object that has a field twice, because parsers differ on which of the two counts.
func ReadJSON(text string) (*Fields, error) {
	// The shape is checked first, because gjson's own check would recurse as deep as the text nests.
	if err := checkShape(text); err != nil {
		return nil, err
	}
	if !utf8.ValidString(text) || !gjson.Valid(text) {
		return nil, errors.New("it is not one JSON value in UTF-8")
	}
	f := &Fields{JSON: gjson.Parse(text), names: make([]string, 0, 32)}
	if err := f.collectNames(f.JSON); err != nil {
		return nil, err
	}
	return f, nil
}

func checkShape(text string) error {
	depth, items := jsonshape.Measure(text)
	if depth > maxDepth {
		return fmt.Errorf("it is nested more than %d deep", maxDepth)
	}
	if items > maxFields {
		return errTooManyFields
	}
	return nil
}

// collectNames notes the names of all fields in a value, and refuses an object that repeats one.
func (f *Fields) collectNames(value gjson.Result) (err error) {
	if value.Type != gjson.JSON {
		return nil
	}
	own, isObject := make([]string, 0, 16), value.IsObject()
	value.ForEach(func(name, member gjson.Result) bool {
		if isObject {
			own = append(own, name.Str)
		}
		err = f.collectNames(member)
		return err == nil
	})
	slices.Sort(own)
	for i := 1; i < len(own); i++ {
		if own[i] == own[i-1] {
			return errRepeated(own[i])
		}
	}
	f.names = append(f.names, own...)
	return err
}
