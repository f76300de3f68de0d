package meter

import (
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
)

// No answer gives money or tokens back, and it makes no difference how it is cut.
func FuzzUsage(f *testing.F) {
	all := []string{chat, responses, embeddings, messages, generate}
	for _, a := range answers {
		f.Add(uint8(slices.Index(all, a.format)), isEvents(a.body), true, a.body)
	}
	f.Add(uint8(0), false, true, `{"usage":{"prompt_tokens":-1,"completion_tokens":9e99,"total_tokens":9223372036854775807,"cost":-1}}`)
	f.Fuzz(func(t *testing.T, which uint8, events, complete bool, body string) {
		format, o := all[int(which)%len(all)], Outcome{Complete: complete}
		c := charged(format, events, strings.NewReader(body), o)
		if c.Cost < 0 || min(c.Input, c.Cached, c.CacheWrite, c.Output, c.Reasoning) < 0 {
			t.Fatalf("charged %s for %+v", c.Cost, c.Tokens)
		}
		if cut := charged(format, events, iotest.OneByteReader(strings.NewReader(body)), o); !reflect.DeepEqual(cut, c) {
			t.Fatalf("whole: %+v %+v; byte by byte: %+v %+v", c, c.Tokens, cut, cut.Tokens)
		}
	})
}
