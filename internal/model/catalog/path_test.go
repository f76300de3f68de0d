package catalog

import (
	"flag"
	"net/url"
	"os"
	"path"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/text/unicode/norm"
	"pgregory.net/rapid"
)

func TestMain(m *testing.M) {
	_, _ = flag.Set("rapid.seed", "1"), flag.Set("rapid.checks", "30000")
	os.Exit(m.Run())
}

func capability(allow string, deny ...string) *Capability {
	return &Capability{Allow: Allow{PathPrefixes: []string{allow}}, Deny: Deny{deny}}
}

func accepts(c *Capability, raw string) bool {
	p, err := ParsePath(raw)
	return err == nil && c.Covers(p) > 0
}

func TestPrefixesEndAtBoundaries(t *testing.T) {
	slashes := capability("/projects/*/issues")
	slashes.Allow.EncodedSlashes = true
	for _, tc := range []struct {
		c       *Capability
		yes, no string
	}{
		{capability("/v1/files"), "/v1/files /v1/files/ /v1/files/a /v1/files:batch /v1/files/a%2Fb /v1/files/a//b /v1/files/.env /v1/files/a..b /v1/files/100%25",
			"/v1/filesystem /v1/files.json /v1/Files /v1/%66iles /v1/files%2Fa /v1 /v1//files /v1/files;x"},
		{capability("/"), "/ /a /a/b", "//a a"},
		{capability("/api/chat."), "/api/chat.postMessage", "/api/chat /api/chats"},
		{capability("/repos/*/*/issues"), "/repos/a/b/issues /repos/a/b.js/issues/1",
			"/repos/a/issues /repos/a//issues /repos/a/b%2Fkeys%3F/issues /repos/a/b%252Fc/issues /repos/a/;/issues /repos/a/b/c/issues"},
		{slashes, "/projects/team%2Fapp/issues", "/projects/team/app/issues /projects/a%2F..%2Fb/issues"},
		{capability("/models/*:generate"), "/models/m:generate", "/models/m:generate2 /models/:generate /models/m:generate:tune /models/a/b:generate"},
		{capability("/v1/messages", "/v1/messages/batches"), "/v1/messages /v1/messages/count_tokens /v1/messages/batches2",
			"/v1/messages/batches /v1/messages/batches/1 /v1/messages/BATCHES /v1/messages//batches /v1/messages/%62atches /v1/messages/%2562atches " +
				"/v1/messages/batches;x /v1/messages/batches.json /v1/messages/batches%3Fx /v1/messages/batches%2F1 /v1/messages/batches%20 /v1/messages/batcheſ"},
		{capability("/repos", "/repos/*/*/keys"), "/repos/a/b /repos/a/b/contents/keys", "/repos/a/b/keys /repos/a%2Fb/keys /repos/a%2Fb/c/%4Beys"},
	} {
		for raw := range strings.FieldsSeq(tc.yes) {
			if !accepts(tc.c, raw) {
				t.Errorf("%v should cover %s", tc.c.Allow.PathPrefixes, raw)
			}
		}
		for raw := range strings.FieldsSeq(tc.no) {
			if accepts(tc.c, raw) {
				t.Errorf("%v should not cover %s", tc.c.Allow.PathPrefixes, raw)
			}
		}
	}
}

func TestAmbiguousPathsAreRefused(t *testing.T) {
	for _, raw := range []string{
		"/a/../b", "/a/./b", "/a/..", "/a/%2e%2E/b", "/a/.%2e/b", "/a%2f..%2fb", "/a/%252e%252e/b", "/a/..;x/b", "/a/%25u002e%25u002e/b", "/a/．．/b",
		"/a/%c0%ae%c0%ae/b", `/a\b`, "/a%5cb", "/a%00", "/a%0d%0ab", "/a\nb", "/a#b", "/a%", "/a%zz", "/a/%25252525252e", "/a/..%20/b", "https://example.com/a",
	} {
		if _, err := ParsePath(raw); err == nil {
			t.Errorf("%q was accepted", raw)
		}
	}
}

func TestTheUpstreamGetsTheCallersEscapes(t *testing.T) {
	for raw, want := range map[string]string{"/team%2Fapp": "/team%2Fapp", "/a%2fb/é c|[1]": "/a%2fb/%C3%A9%20c%7C[1]"} {
		p, err := ParsePath(raw)
		decoded, _ := url.PathUnescape(p.Raw)
		if got := (&url.URL{Path: decoded, RawPath: p.Raw}).RequestURI(); err != nil || got != want {
			t.Errorf("%s goes out as %s (%v), want %s", raw, got, err, want)
		}
	}
}

// What real servers do to a path before they route it. None of this shares code with ParsePath.
var serverHabits = []func(string) string{
	func(s string) string {
		return regexp.MustCompile(`%[0-9a-fA-F]{2}`).ReplaceAllStringFunc(s, func(e string) string { d, _ := url.PathUnescape(e); return d })
	},
	strings.NewReplacer("%2e", ".", "%2E", ".", "%6b", "k").Replace,
	strings.NewReplacer(`\`, "/").Replace,
	func(s string) string { return regexp.MustCompile(`;[^/]*`).ReplaceAllString(s, "") },
	func(s string) string { return regexp.MustCompile(`[?#\x00].*`).ReplaceAllString(s, "") },
	func(s string) string { return regexp.MustCompile(` +(/|$)`).ReplaceAllString(s, "$1") },
	strings.ToLower,
	norm.NFKC.String,
	path.Clean,
}

func TestNoAcceptedPathLeavesItsPrefix(t *testing.T) {
	pieces := rapid.SampledFrom([]string{
		"/", "/", "/", "a", "b", "keys", "KEYS", "%6beys", "issues", ".", "..", "%2e", "%2E", "%252e", "%2f", "%252F", `\`, "%5c", ";", "%3b",
		"%3f", "%23", "%00", " ", "%20", ":", "%25", "．", "／", "%EF%BC%8F",
	})
	cases := []struct {
		c             *Capability
		start         string
		inside, holes *regexp.Regexp
	}{
		{capability("/v1/files", "/v1/files/keys"), "/v1/files", regexp.MustCompile(`^/v1/files([/:]|$)`), regexp.MustCompile(`^/v1/files/keys(/|$)`)},
		{capability("/r", "/r/*/keys"), "/r/", regexp.MustCompile(`^/r(/|$)`), regexp.MustCompile(`^/r/[^/]+/keys(/|$)`)},
		{capability("/r/*/issues"), "/r/", regexp.MustCompile(`^/r/[^/]+/issues([/:]|$)`), regexp.MustCompile(`^$`)},
	}
	accepted := 0
	rapid.Check(t, func(t *rapid.T) {
		tc := rapid.SampledFrom(cases).Draw(t, "capability")
		raw := tc.start + strings.Join(rapid.SliceOfN(pieces, 0, 6).Draw(t, "path"), "") + rapid.SampledFrom([]string{"", "/issues", "/keys"}).Draw(t, "end")
		if !accepts(tc.c, raw) {
			return
		}
		accepted++
		p, _ := ParsePath(raw)
		read := p.Raw
		for _, i := range rapid.SliceOfN(rapid.IntRange(0, len(serverHabits)-1), 0, 6).Draw(t, "server") {
			read = serverHabits[i](read)
		}
		if !tc.inside.MatchString(read) || tc.holes.MatchString(read) {
			t.Fatalf("%q was accepted, but a server may read it as %q", raw, read)
		}
	})
	if accepted < 1000 {
		t.Errorf("only %d paths were accepted, so the property was hardly tried", accepted)
	}
}
