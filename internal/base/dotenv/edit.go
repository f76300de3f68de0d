package dotenv

import (
	"bytes"
	"slices"

	"github.com/keyvalet/keyvalet/internal/base/textfile"
)

// Without returns the file's bytes without the lines of the given entries. It cuts bytes out and does not encode the text again, so
// the rest of the file cannot change.
func (f *File) Without(entries []Entry) []byte {
	gone := map[int]bool{}
	for _, e := range entries {
		for line := e.First; line <= e.Last; line++ {
			gone[line] = true
		}
	}
	// Encoding the two line endings gives their bytes, after any byte-order mark.
	encoding := textfile.Encoding(f.data)
	one, _ := encoding.NewEncoder().Bytes([]byte("\r")) // ASCII always encodes
	two, _ := encoding.NewEncoder().Bytes([]byte("\r\n"))
	width := len(two) - len(one)
	mark := len(one) - width
	crlf := two[mark:]
	cr, lf := crlf[:width], crlf[width:]

	kept := bytes.Clone(f.data[:mark])
	for rest, line := f.data[mark:], 1; len(rest) > 0; {
		unit := rest[:min(width, len(rest))]
		if !gone[line] {
			kept = append(kept, unit...)
		}
		if bytes.Equal(unit, lf) || bytes.Equal(unit, cr) && !bytes.HasPrefix(rest, crlf) {
			line++
		}
		rest = rest[len(unit):]
	}
	// In a file with no byte-order mark, the first character shows the encoding. If the new first character would suggest another
	// encoding, an empty line is put before it.
	if len(kept) > 0 && textfile.Encoding(kept) != encoding {
		if bytes.Contains(f.data, crlf) {
			return slices.Concat(crlf, kept)
		}
		return slices.Concat(lf, kept)
	}
	return kept
}

// With is like Without, and also adds a line, in the file's own encoding and with its line ending.
func (f *File) With(line string, replaced []Entry) []byte {
	kept, encoding := f.Without(replaced), textfile.Encoding(f.data)
	text, _ := encoding.NewDecoder().Bytes(kept) // this cannot fail, since Parse has decoded the same bytes
	ending := "\n"
	if bytes.Contains(text, []byte("\r\n")) {
		ending = "\r\n"
	}
	if len(text) > 0 && text[len(text)-1] != '\n' {
		line = ending + line
	}
	one, _ := encoding.NewEncoder().Bytes([]byte(" "))
	two, _ := encoding.NewEncoder().Bytes([]byte("  "))
	added, _ := encoding.NewEncoder().Bytes([]byte(line + ending))
	return append(kept, added[2*len(one)-len(two):]...) // the byte-order mark is left out
}
