package dotenv

import (
	"errors"
	"strings"
	"unicode"

	"github.com/keyvalet/keyvalet/internal/base/lazy"
)

var (
	comment  = lazy.Regexp(`[\s\p{Zs}]#`)
	unescape = strings.NewReplacer(`\n`, "\n", `\r`, "\r", `\t`, "\t", `\"`, `"`, `\\`, `\`, `\$`, `$`, "\\\n", "")
)

// invisible reports whether a character shows nothing. That includes those which come along with text copied from a web page.
func invisible(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) }

// read parses the entry's value. It starts in rest, just after the equals sign, and a quoted value may continue in the following
// lines.
func (e *Entry) read(rest string, following []string) (err error) {
	switch start := strings.TrimLeftFunc(rest, invisible); {
	case strings.IndexAny(start, "\"'`") == 0:
		err = e.readQuoted(start[0], start[1:], following)
	case strings.HasPrefix(start, "-----BEGIN ") && !strings.Contains(start, "-----END "):
		err = e.readPEM(start, following)
	default:
		e.readBare(rest)
	}
	if strings.ContainsRune(e.Value, unicode.ReplacementChar) {
		e.Doubt = "it is not Unicode text; save the file as UTF-8"
	}
	return err
}

func (e *Entry) readBare(rest string) {
	if at := comment().FindStringIndex(rest); at != nil {
		rest = rest[:at[0]]
	}
	e.Value = strings.TrimFunc(rest, invisible)
	if strings.HasPrefix(e.Value, "{") && strings.HasSuffix(e.Value, "}") {
		return
	}
	if strings.ContainsFunc(e.Value, invisible) || strings.ContainsAny(e.Value, "\\;\"'“”„‘’") {
		e.Doubt = "programs differ on where such a value ends; put it in straight quotes"
	}
}

func (e *Entry) readPEM(start string, following []string) error {
	for i, line := range following {
		if strings.Contains(line, "-----END ") {
			e.Value, e.Last = start+"\n"+strings.Join(following[:i+1], "\n"), e.First+i+1
			return nil
		}
	}
	return errors.New("a -----BEGIN has no -----END")
}

func (e *Entry) readQuoted(quote byte, line string, following []string) error {
	var value strings.Builder
	end := closing(line, quote)
	for ; end < 0; end = closing(line, quote) {
		if len(following) == 0 {
			return errors.New("a quote is never closed")
		}
		value.WriteString(line + "\n")
		line, following = following[0], following[1:]
		e.Last++
	}
	e.Value = value.String() + line[:end]
	if quote == '"' {
		e.Value = unescape.Replace(e.Value)
	}
	after := strings.TrimLeftFunc(strings.TrimPrefix(line[end+1:], ";"), invisible)
	switch stray := after != "" && after[0] != '#'; {
	// The quote was never closed, and the value ran on to the quote that opens a later value.
	case stray && e.Last > e.First:
		return errors.New("a quote is not closed where its value ends")
	case stray:
		e.Doubt = "text follows its closing quote"
	case quote == '`' && e.Last == e.First && strings.Contains(e.Value, " "):
		e.Doubt = "it looks like a command, and none is run"
	}
	return nil
}

// closing returns the position of the closing quote in a line, or -1 if there is none.
func closing(line string, quote byte) int {
	for i := 0; i < len(line); i++ {
		if line[i] == quote {
			return i
		}
		if line[i] == '\\' && quote == '"' {
			i++
		}
	}
	return -1
}
