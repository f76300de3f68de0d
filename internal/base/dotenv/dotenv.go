// Package dotenv reads .env files, and removes entries from them without touching another byte. It expands nothing.
package dotenv

import (
	"bytes"
	"cmp"
	"fmt"
	"strings"

	"golang.org/x/text/encoding"

	"github.com/keyvalet/keyvalet/internal/base/lazy"
	"github.com/keyvalet/keyvalet/internal/base/textfile"
)

// Entry is one variable or, if it has no name, a line that is neither a variable nor a comment.
type Entry struct {
	Name, Value string
	// First and Last are its lines, counted from 1.
	First, Last int
	// Doubt says why the value may not be the one that was meant. It never quotes the file.
	Doubt string
}

// File is a parsed file.
type File struct {
	Entries []Entry
	data    []byte
}

var (
	assignment = lazy.Regexp(`^(?i:(?:export|set)[\s\p{Zs}]+|\$env:)?([A-Za-z_][\w.-]*)[\s\p{Zs}]*(?:=|: )`)
	// The last line of a pasted key can look like an assignment, and a part of the key would then be shown as a variable's name.
	paddedBase64 = lazy.Regexp(`^[A-Za-z0-9]+==$|^[A-Za-z0-9]{19,}=$`)
)

// Parse reads a file's bytes. Its errors name a line, and never quote it.
func Parse(data []byte) (*File, error) {
	valid := data
	if textfile.Encoding(data) == encoding.Nop { // a comment in a legacy code page is no reason to refuse the file
		valid = bytes.ToValidUTF8(data, []byte("\uFFFD"))
	}
	text, err := textfile.Decode(valid)
	if err != nil {
		return nil, err
	}
	f := &File{data: data}
	lines := strings.Split(text, "\n")
	for i := 0; i < len(lines); i++ {
		line := strings.TrimLeftFunc(lines[i], invisible)
		if line == "" || line[0] == '#' {
			continue
		}
		e := Entry{First: i + 1, Last: i + 1}
		bare := strings.TrimRightFunc(line, invisible)
		if m := assignment().FindStringSubmatch(line); m != nil && !paddedBase64().MatchString(bare) {
			e.Name = m[1]
			if err := e.read(line[len(m[0]):], lines[i+1:]); err != nil {
				return nil, fmt.Errorf("line %d: %w", e.First, err)
			}
			i = e.Last - 1
		} else if n := len(f.Entries); n > 0 && f.Entries[n-1].Last == i && !strings.ContainsFunc(bare, invisible) {
			f.Entries[n-1].Doubt = cmp.Or(f.Entries[n-1].Doubt, "the next line may be the rest of it; join them, or part them with an empty line")
		}
		f.Entries = append(f.Entries, e)
	}
	return f, nil
}
