// Package jsonshape measures JSON without parsing it, so that a text which would make a parser recurse too deep can be refused first.
package jsonshape

// Measure returns how deep a text nests, and about how many fields and items it has. It does not check that the text is JSON.
func Measure[Text string | []byte](text Text) (deepest, items int) {
	depth := 0
	for i := 0; i < len(text); i++ {
		switch text[i] {
		case '"':
			i = EndOfString(text, i)
		case '}', ']':
			depth--
		case '{', '[':
			depth++
			items++
			deepest = max(deepest, depth)
		case ',':
			items++
		}
	}
	return deepest, items
}

// EndOfString returns the place of the quote that closes the string which opens at start, or the text's length if there is none.
func EndOfString[Text string | []byte](text Text, start int) int {
	for i := start + 1; i < len(text); i++ {
		if text[i] == '"' {
			return i
		}
		if text[i] == '\\' {
			i++
		}
	}
	return len(text)
}
