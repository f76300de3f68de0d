package dotenv

import (
	"bytes"
	"slices"
	"testing"
)

// Removing one entry removes that entry and changes no other; removing none changes no byte.
func FuzzFile(f *testing.F) {
	for _, seed := range []string{
		"\uFEFF# c\r\nexport A = b\rC='d\ne' # f\nG=\"h\\\"\"", "A=-----BEGIN K\nb\n-----END K\nC: d", "\xff\xfeA\x00=\x00b\x00\r\x00\n\x00C\x00=\x00", "# \xe9\nA=b\nrest",
		"A\x00=\x00\n\x00A00\x000000000", "A=b\n\xff\xfe\nC=d",
	} {
		f.Add([]byte(seed), uint8(0))
	}
	f.Fuzz(func(t *testing.T, data []byte, which uint8) {
		file, err := Parse(data)
		if err != nil || len(file.Entries) == 0 {
			return
		}
		if same := file.Without(nil); !bytes.Equal(same, data) {
			t.Fatalf("%q becomes %q", data, same)
		}
		i := int(which) % len(file.Entries)
		if file.Entries[i].Name == "" { // only variables are removed
			return
		}
		rest := file.Without(file.Entries[i : i+1])
		after, err := Parse(rest)
		if err != nil {
			t.Fatalf("%q becomes %q: %v", data, rest, err)
		}
		if !slices.EqualFunc(after.Entries, slices.Delete(file.Entries, i, i+1), func(a, b Entry) bool { return a.Name == b.Name && a.Value == b.Value }) {
			t.Fatalf("%q without entry %d is %q", data, i, rest)
		}
	})
}
