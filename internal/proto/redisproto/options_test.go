package redisproto

import (
	"slices"
	"strings"
	"testing"
)

func TestAnOptionEndsAtAZeroByte(t *testing.T) {
	if statementOf(strings.Fields("COPY a b db\x00x 1"), true, "0").Problem == nil {
		t.Error("COPY reaches another database")
	}
	for _, line := range []string{"SORT a STORE\x00 hidden", "XREAD STREAMS\x00 hidden 0"} {
		if keys, _ := statementOf(strings.Fields(line), true, "0").Variables("redis.keys"); !slices.Contains(keys.([]string), "hidden") {
			t.Errorf("%q has the keys %q", line, keys)
		}
	}
}
