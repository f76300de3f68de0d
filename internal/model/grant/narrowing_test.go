package grant

import (
	"math/rand/v2"
	"regexp"
	"strings"
	"testing"
)

func TestMatchGlobAgreesWithARegularExpression(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	draw := func(alphabet string) string {
		text := make([]byte, random.IntN(7))
		for i := range text {
			text[i] = alphabet[random.IntN(len(alphabet))]
		}
		return string(text)
	}
	for range 20_000 {
		glob, name := draw("ab/*"), draw("ab/")
		want := regexp.MustCompile("^" + strings.ReplaceAll(glob, "*", ".*") + "$").MatchString(name)
		if MatchGlob(glob, name) != want {
			t.Fatalf("MatchGlob(%q, %q) = %t", glob, name, !want)
		}
	}
}

func TestMayPush(t *testing.T) {
	limited := Narrowing{Push: []string{"agent/*", "refs/tags/v1.*"}}
	for ref, want := range map[string]bool{
		"refs/heads/agent/x":       true,
		"refs/heads/agent/x/y":     true,
		"refs/tags/v1.2":           true,
		"refs/heads/agent":         false,
		"refs/heads/Agent/x":       false,
		"refs/heads/agent/":        false,
		"refs/heads/agent/../main": false,
		"refs/heads/agent/x main":  false,
		"refs/heads/agent/x\x00":   false,
		"refs/heads/v1.2":          false,
		"refs/tags/agent/x":        false,
		"agent/x":                  false,
		"HEAD":                     false,
	} {
		if limited.MayPush(ref) != want {
			t.Errorf("MayPush(%q) = %t", ref, !want)
		}
	}
	if every := (Narrowing{Push: []string{"*"}}); every.MayPush("refs/tags/v1") || every.MayPush("refs/heads/refs/tags/v1") {
		t.Error("a limit to all branches admits a tag")
	}
	if none := (Narrowing{Push: []string{}}); none.MayPush("refs/heads/x") {
		t.Error("an empty limit admits a branch")
	}
}
