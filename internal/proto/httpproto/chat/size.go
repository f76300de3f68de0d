package chat

import "github.com/keyvalet/keyvalet/internal/base/fault"

// maxValues bounds a request that is decoded, where a value of three bytes takes a hundred or more in memory.
const maxValues = 500_000

// checkSize counts the members and elements in a JSON text, without decoding it.
func checkSize(body []byte) error {
	if len(body) <= maxValues {
		return nil
	}
	values, quoted := 0, false
	for i := 0; i < len(body)-1 && values <= maxValues; i++ {
		switch c := body[i]; {
		case quoted && c == '\\':
			i++
		case c == '"':
			quoted = !quoted
		case quoted:
		case c == ',', c == '{' && body[i+1] != '}', c == '[' && body[i+1] != ']':
			values++
		}
	}
	if values > maxValues {
		return fault.New(fault.TooLarge, "the body has more than %d JSON values", maxValues).Try("send fewer messages, parts and tools")
	}
	return nil
}
