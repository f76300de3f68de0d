package fields

import (
	"fmt"
	"slices"
	"strings"
	"unicode"
)

// loosely returns the form that a name shares with all the names that some server takes for the same field.
// Servers variously ignore letter case, read dry_run as dryRun, and drop or replace other punctuation.
func loosely(name string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsLetter(r) && !unicode.IsDigit(r) {
			return -1
		}
		return unicode.ToLower(unicode.ToUpper(r))
	}, name)
}

// Spellings finds the names that could stand for one of some words.
type Spellings struct {
	words []string
	// byLooseForm has each word under its loose form.
	byLooseForm map[string]string
}

// NewSpellings returns the spellings of the words that a decision depends on.
func NewSpellings(words []string) Spellings {
	s := Spellings{words, make(map[string]string, len(words))}
	for _, word := range words {
		// A word that begins with a slash is a path, and no field's name.
		if loose := loosely(word); loose != "" && !strings.HasPrefix(word, "/") {
			s.byLooseForm[loose] = word
		}
	}
	return s
}

// StandsFor returns the word that a server could take a field's name for, or "".
// Many servers read amount[] and amount[x] as the field amount.
func (s Spellings) StandsFor(name string) string {
	if word := s.byLooseForm[loosely(name)]; word != "" {
		return word
	}
	if base, _, nested := strings.Cut(strings.TrimLeft(name, "["), "["); nested {
		return s.byLooseForm[loosely(base)]
	}
	return ""
}

// Check refuses fields that have one of the words in another spelling. A decision would miss that field, and the upstream might not.
func (s Spellings) Check(f *Fields) error {
	for _, name := range f.names {
		if word := s.StandsFor(name); word != "" && !slices.Contains(s.words, name) {
			return fmt.Errorf("it has the field %.40q, which some servers read as %.40q", name, word)
		}
	}
	return nil
}

// CheckSpellings is Spellings.Check for words that are used once.
func (f *Fields) CheckSpellings(words []string) error { return NewSpellings(words).Check(f) }
