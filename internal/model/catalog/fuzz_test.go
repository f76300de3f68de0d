package catalog

import (
	"net/url"
	"path"
	"strings"
	"testing"
)

// A path that is allowed reaches the upstream as it was checked, and stays in bounds however often a server decodes it.
func FuzzPath(f *testing.F) {
	for _, seed := range []string{"/v1/a", "/v1/%2e%2e/x", "/v1/a/..;/admin", "/v1/%2561dmin", "/v1/．．/x", "/v1//admin", "/v1/a%2F..%2Fadmin", "/v1/%u002e", "/v1/é x"} {
		f.Add(seed)
	}
	c := capability("/v1", "/v1/admin")
	f.Fuzz(func(t *testing.T, raw string) {
		p, err := ParsePath(raw)
		if err != nil || c.Covers(p) == 0 {
			return
		}
		u, err := url.Parse("https://api.test" + p.Raw)
		if err != nil || u.Host != "api.test" || u.RequestURI() != p.Raw || u.RawQuery != "" {
			t.Fatalf("%q is sent as %v: %v", p.Raw, u, err)
		}
		for read := p.Raw; ; {
			clean := path.Clean(strings.ReplaceAll(read, `\`, "/")) + "/"
			if !strings.HasPrefix(clean, "/v1/") && !strings.HasPrefix(clean, "/v1:") || strings.HasPrefix(strings.ToLower(clean), "/v1/admin/") {
				t.Fatalf("%q is allowed, and can be read as %q", raw, clean)
			}
			next, err := url.PathUnescape(read)
			if err != nil || next == read {
				return
			}
			read = next
		}
	})
}

// A host rule has one spelling, which a URL reads as that host, and a wildcard covers only what is below its domain.
func FuzzHostRule(f *testing.F) {
	for _, seed := range []string{"API.example.com.:443", "*.bücher.example", "[::1]:8443", "0x7f.1", "0\x83", "a@b.test", "*.example.com:80", "xn--a.test", "[::ffff:192.0.2.1]"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		rule, err := NormalizeHostPattern(text)
		if err != nil {
			return
		}
		if again, err := NormalizeHostPattern(rule); again != rule {
			t.Fatalf("%q becomes %q and then %q: %v", text, rule, again, err)
		}
		host := strings.Replace(rule, "*", "a", 1)
		if u, err := url.Parse("https://" + host + "/"); err != nil || u.Host != host || !HostMatches(rule, host) {
			t.Fatalf("the rule %q and the URL %v disagree: %v", rule, u, err)
		}
		domain, wild := strings.CutPrefix(rule, "*.")
		if HostMatches(rule, "x"+domain) || HostMatches(rule, host+".other.test") || wild && HostMatches(rule, domain) {
			t.Fatalf("%q covers a neighbour", rule)
		}
	})
}
