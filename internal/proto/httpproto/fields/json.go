package fields

import (
	"errors"
	"fmt"
	"slices"
	"strings"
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
	f := &Fields{JSON: gjson.Parse(text), names: make([]string, 0, 16)}
	if err := f.collectNames(text); err != nil {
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

// collectNames notes the names of all fields in a text that is valid JSON, and refuses an object that repeats one.
func (f *Fields) collectNames(text string) error {
	// open has the names of the objects that are not closed yet, and starts has the place in it where each of those objects begins.
	open, starts := make([]string, 0, 32), make([]int, 0, 8)
	var latestString string
	for i := 0; i < len(text); i++ {
		switch text[i] {
		case '"':
			end := jsonshape.EndOfString(text, i)
			latestString, i = text[i:end+1], end
		case ':':
			name := latestString[1 : len(latestString)-1]
			if strings.IndexByte(name, '\\') >= 0 {
				name = gjson.Parse(latestString).Str
			}
			open = append(open, name)
		case '{':
			starts = append(starts, len(open))
		case '}':
			start := starts[len(starts)-1]
			if err := f.addNames(open[start:]); err != nil {
				return err
			}
			open, starts = open[:start], starts[:len(starts)-1]
		}
	}
	return nil
}

// addNames notes the names of one object.
func (f *Fields) addNames(names []string) error {
	slices.Sort(names)
	for i := 1; i < len(names); i++ {
		if names[i] == names[i-1] {
			return errRepeated(names[i])
		}
	}
	// The objects in a list mostly have the same names, which need to be noted only once.
	if !slices.Equal(names, f.names[max(len(f.names)-len(names), 0):]) {
		f.names = append(f.names, names...)
	}
	return nil
}
