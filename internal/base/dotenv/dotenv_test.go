package dotenv

import (
	"bytes"
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"pgregory.net/rapid"
)

// describe writes a file's entries as FIRST-LAST NAME=VALUE, with ? after a doubtful one.
func describe(text string) string {
	f, err := Parse([]byte(text))
	if err != nil {
		return err.Error()
	}
	var all []string
	for _, e := range f.Entries {
		one := fmt.Sprintf("%d-%d %s=%s", e.First, e.Last, e.Name, e.Value)
		if e.Doubt != "" {
			one += "?"
		}
		all = append(all, one)
	}
	return strings.Join(all, "|")
}

func TestParse(t *testing.T) {
	for _, c := range [][2]string{
		{"", ""},
		{"\uFEFF# c\r\n\r\n export\tA = b \rC=d", "3-3 A=b|4-4 C=d"},
		{"$env:A = 'b'\nSET C=d\nE: f\nexport=g", "1-1 A=b|2-2 C=d|3-3 E=f|4-4 export=g"},
		{"A=b#c # d\nE= # f\nG=h==", "1-1 A=b#c|2-2 E=|3-3 G=h=="},
		{"A=\u00a0b\u200b", "1-1 A=b"},
		{`A="b\n\"#\\" # c`, "1-1 A=b\n\"#\\"},
		{`A='${B}\n';`, `1-1 A=${B}\n`},
		{"A=\"b\r\nC=d\r\n\"\r\nE=`f`", "1-3 A=b\nC=d\n|4-4 E=f"},
		{"A=-----BEGIN X-----\nb=\n-----END X-----", "1-3 A=-----BEGIN X-----\nb=\n-----END X-----"},
		{`A={"b": 1}`, `1-1 A={"b": 1}`},
		{"# caf\xe9\nA=b\nC=\xe9", "2-2 A=b|3-3 C=\uFFFD?"},
		{"A=b C=d\nE='f' g\nH=“i”\nJ=`cat k`", "1-1 A=b C=d?|2-2 E=f?|3-3 H=“i”?|4-4 J=cat k?"},
		{"A=b\nset -a\nC=wrap\nped==", "1-1 A=b|2-2 =|3-3 C=wrap?|4-4 ="},
		{"\nA='secret", "line 2: a quote is never closed"},
		{"A='secret\nB='c'", "line 1: a quote is not closed where its value ends"},
		{"A=-----BEGIN X-----\nsecret", "line 1: a -----BEGIN has no -----END"},
	} {
		if got := describe(c[0]); got != c[1] {
			t.Errorf("%q: got %q, want %q", c[0], got, c[1])
		}
	}
}

func TestWithoutKeepsEveryOtherByte(t *testing.T) {
	if seed := flag.Lookup("rapid.seed").Value; seed.String() == "0" {
		_ = seed.Set("1")
	}
	encodings := []encoding.Encoding{unicode.UTF8, unicode.UTF8BOM}
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		encodings = append(encodings, unicode.UTF16(order, unicode.UseBOM), unicode.UTF16(order, unicode.IgnoreBOM))
	}
	rapid.Check(t, func(t *rapid.T) {
		var whole, kept string
		var values []string
		var remove []bool
		for range rapid.IntRange(1, 8).Draw(t, "entries") {
			// In UTF-16, Ċ and ഊ hold the bytes of line endings.
			value := rapid.StringMatching(`[a-c #=$\nĊഊ🔑]{0,12}`).Draw(t, "value")
			ending := rapid.SampledFrom([]string{"\n", "\r\n", "\r"}).Draw(t, "ending")
			form := rapid.SampledFrom([]string{`A="%s"`, "export B = '%s' # c"}).Draw(t, "form")
			entry := strings.ReplaceAll(fmt.Sprintf(form, value)+"\n", "\n", ending)
			between := rapid.SampledFrom([]string{"", " " + ending, "# it's ഊ" + ending}).Draw(t, "between")
			values, remove = append(values, value), append(remove, rapid.Bool().Draw(t, "remove"))
			whole, kept = whole+between+entry, kept+between
			if !remove[len(remove)-1] {
				kept += entry
			}
		}
		encoder := rapid.SampledFrom(encodings).Draw(t, "encoding").NewEncoder()
		data, _ := encoder.Bytes([]byte(whole + "#"))
		want, _ := encoder.Bytes([]byte(kept + "#"))
		f, err := Parse(data)
		if err != nil || !slices.EqualFunc(f.Entries, values, func(e Entry, value string) bool { return e.Value == value }) {
			t.Fatalf("%q was read as %v, %v", whole, f, err)
		}
		var gone []Entry
		for i, e := range f.Entries {
			if remove[i] {
				gone = append(gone, e)
			}
		}
		if got := f.Without(gone); !bytes.Equal(got, want) {
			t.Fatalf("got %q, want %q", got, want)
		}
	})
}
