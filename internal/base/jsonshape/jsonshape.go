// Package jsonshape measures JSON without parsing it, so that a text which would make a parser recurse too deep can be refused first.
package jsonshape

// Measure returns how deep a text nests, and about how many fields and items it has. It does not check that the text is JSON.
func Measure[Text string | []byte](text Text) (deepest, items int) {
	depth, quoted := 0, false
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case quoted && c == '\\':
			i++
		case c == '"':
			quoted = !quoted
		case quoted:
		case c == '}' || c == ']':
			depth--
		case c == '{' || c == '[':
			depth++
			items++
			deepest = max(deepest, depth)
		case c == ',':
			items++
		}
	}
	return deepest, items
}
