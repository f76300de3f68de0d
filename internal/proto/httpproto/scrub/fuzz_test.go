package scrub

import (
	"encoding/hex"
	"io"
	"net/url"
	"strings"
	"testing"
)

// A secret is masked wherever it stands, the length is kept, and it makes no difference how the stream is cut.
func FuzzScrub(f *testing.F) {
	f.Add(key, "before %2", `\u00 after`, uint8(0), uint8(3))
	f.Add("aaaaaab", "aaaa", "aaaaaab", uint8(1), uint8(0))
	f.Add(`%25%25\\`, `%\`, "%", uint8(2), uint8(1))
	f.Fuzz(func(t *testing.T, secret, before, after string, form, size uint8) {
		if len(secret) < MinSecret || len(secret) > 200 {
			return
		}
		forms := []string{secret, url.QueryEscape(secret), each(secret, "%%%02X"), hex.EncodeToString([]byte(secret))}
		shown := forms[int(form)%len(forms)]
		m, text := Secrets([]string{secret}), before+shown+after
		whole := m.String(text)
		if len(whole) != len(text) || strings.ContainsFunc(whole[len(before):][:len(shown)], func(r rune) bool { return !strings.ContainsRune(Mark+"*", r) }) {
			t.Fatalf("%q becomes %q", text, whole)
		}
		var parts pieces
		for rest := text; rest != ""; {
			n := min(int(size)+1, len(rest))
			parts, rest = append(parts, rest[:n]), rest[n:]
		}
		if streamed, err := io.ReadAll(m.Reader(&parts)); err != nil || string(streamed) != whole {
			t.Fatalf("%q becomes %q when whole and %q in pieces: %v", text, whole, streamed, err)
		}
	})
}
