// Package scrub removes secrets from what an upstream sends back, as it streams.
package scrub

import (
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"html"
	"net/url"
	"strings"
	"unicode"
	"unicode/utf16"
)

// MinSecret is the length below which a text is too likely to stand in an answer by chance.
const MinSecret = 6

// Secrets returns a matcher that masks each secret, in all the forms that it knows, and keeps the text's length.
// Keeping the length leaves Content-Length, ranges and binary framing correct. It returns nil if there is nothing to look for.
func Secrets(secrets []string) *Matcher {
	var all []string
	for _, s := range secrets {
		if len(s) >= MinSecret {
			all = append(all, forms(s)...)
		}
	}
	return newMatcher(all, true)
}

// Blocklist returns a matcher that replaces each of the texts with Mark, or nil if there are none.
func Blocklist(texts []string) *Matcher {
	var all []string
	for _, text := range texts {
		all = append(all, text, asciiOnly(text))
	}
	return newMatcher(all, false)
}

// forms lists whole encodings of a secret. The matcher itself sees through one more layer of URL or JSON escapes.
func forms(secret string) []string {
	inHex := hex.EncodeToString([]byte(secret))
	all := []string{
		secret, url.QueryEscape(secret), asciiOnly(secret), strings.ReplaceAll(secret, "/", `\/`), html.EscapeString(secret),
		inHex, strings.ToUpper(inHex),
	}
	// Inside a longer text, a secret's base64 depends on its offset. The characters at each end also depend on its neighbours.
	for offset, skip := range []int{0, 2, 3} {
		padded := append(make([]byte, offset), secret...)
		for _, encoding := range []*base64.Encoding{base64.RawStdEncoding, base64.RawURLEncoding} {
			all = append(all, encoding.EncodeToString(padded)[skip:len(padded)*8/6])
		}
	}
	return all
}

// asciiOnly escapes every character outside ASCII, as some JSON encoders do.
func asciiOnly(text string) string {
	var b strings.Builder
	for _, unit := range utf16.Encode([]rune(text)) {
		if unit > unicode.MaxASCII {
			fmt.Fprintf(&b, `\u%04x`, unit)
		} else {
			b.WriteByte(byte(unit))
		}
	}
	return b.String()
}
