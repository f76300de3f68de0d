package catalog

import (
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/egress"
	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// NormalizeHostPattern returns the standard spelling of a host, or of a wildcard such as *.example.com.
func NormalizeHostPattern(pattern string) (string, error) {
	domain, wild := strings.CutPrefix(pattern, "*.")
	if !wild {
		return egress.NormalizeHost(pattern)
	}
	// With a label in front, an IP address is no longer valid, so a wildcard can only be over a domain.
	host, err := egress.NormalizeHost("x." + domain)
	if err != nil || strings.Count(host, ".") < 2 {
		return "", fault.Invalid("%q is not a wildcard that can be allowed", fault.Clip(pattern, 100)).Try("a wildcard is *. and a whole domain, like *.example.com")
	}
	return "*" + host[1:], nil
}

// HostMatches reports whether a normalised pattern covers a host. A wildcard covers whole labels only, and *.example.com does not
// cover example.com itself.
func HostMatches(pattern, host string) bool {
	if suffix, wild := strings.CutPrefix(pattern, "*"); wild {
		return len(host) > len(suffix) && strings.HasSuffix(host, suffix)
	}
	return pattern == host
}

// RegionMark stands, in a capability's host, for the credential's region.
const RegionMark = "{region}"

func normalizeCapabilityHost(host string) (string, error) {
	const standIn = "keyvalet-region"
	host, err := NormalizeHostPattern(strings.Replace(host, RegionMark, standIn, 1))
	return strings.Replace(host, standIn, RegionMark, 1), err
}
