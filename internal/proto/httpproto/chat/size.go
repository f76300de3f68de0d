package chat

import "github.com/keyvalet/keyvalet/internal/base/fault"

const (
	// maxValues bounds the JSON values in a request that is translated.
	maxValues = 500_000
	// bytesPerValue is about what one value takes in memory once it is decoded and translated, however few bytes its text has.
	bytesPerValue = 200
)

// DecodedBytes estimates the memory that translating a request takes beyond the request's own bytes.
func DecodedBytes(body []byte) int64 { return int64(countValues(body)) * bytesPerValue }

func checkSize(body []byte) error {
	if len(body) > maxValues && countValues(body) > maxValues {
		return fault.New(fault.TooLarge, "the body has more than %d JSON values", maxValues).Try("send fewer messages, parts and tools")
	}
	return nil
}

// countValues counts the members and elements in a JSON text without decoding it. It stops once there are more than maxValues.
func countValues(body []byte) (values int) {
	quoted := false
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
	return values
}
