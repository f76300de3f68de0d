package rule

import (
	"slices"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

const maxRules = 32

// Set is the rules of a grant or of a credential.
type Set struct {
	// DenyIf lists rules that refuse an action for which they are true.
	DenyIf []string `json:"denyIf,omitempty"`
	// AskIf lists rules that make an action for which they are true await its owner's approval.
	AskIf []string `json:"askIf,omitempty"`
}

// Empty reports whether the set has no rule.
func (s Set) Empty() bool { return len(s.DenyIf)+len(s.AskIf) == 0 }

// Equal reports whether two sets have the same rules.
func (s Set) Equal(other Set) bool {
	return slices.Equal(s.DenyIf, other.DenyIf) && slices.Equal(s.AskIf, other.AskIf)
}

// Check refuses a set with too many rules, or with one that does not compile.
func (s Set) Check() error {
	if len(s.DenyIf)+len(s.AskIf) > maxRules {
		return fault.Invalid("there may be at most %d rules", maxRules).Try("join some with ||")
	}
	for _, text := range slices.Concat(s.DenyIf, s.AskIf) {
		if _, err := Compile(text); err != nil {
			return err
		}
	}
	return nil
}

// Describe says in plain words what each rule does.
func (s Set) Describe() []string {
	var sentences []string
	for _, text := range s.DenyIf {
		sentences = append(sentences, "A call is refused if: "+text)
	}
	for _, text := range s.AskIf {
		sentences = append(sentences, "A call awaits approval if: "+text)
	}
	return sentences
}
