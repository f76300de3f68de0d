package egress

import (
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"

	"golang.org/x/net/idna"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

const httpsPort = "443"

var (
	lookup   = idna.New(idna.MapForLookup(), idna.BidiRule(), idna.StrictDomainName(false), idna.VerifyDNSLength(true), idna.CheckHyphens(false))
	hostname = regexp.MustCompile(`^[a-z0-9_-]+(\.[a-z0-9_-]+)*$`)
	// Some resolvers read 2130706433 or 0x7f.1 as an address.
	endsInNumber = regexp.MustCompile(`(^|\.)([0-9]+|0x[0-9a-f]*)$`)
)

// split returns a host's name and port.
func split(host string) (name, port string) {
	if name, port, err := net.SplitHostPort(host); err == nil {
		return name, port
	}
	if strings.HasPrefix(host, "[") && strings.HasSuffix(host, "]") {
		host = host[1 : len(host)-1]
	}
	return host, httpsPort
}

// NormalizeHost returns the one spelling of a host: lower case, punycode, no final dot, and a port only if it is not 443.
func NormalizeHost(host string) (string, error) {
	bad := fault.Invalid("%q is not a host name", fault.Clip(host[strings.LastIndex(host, "@")+1:], 100)).
		Try("give the name alone, like api.example.com, with no scheme or path; a local service may add a port")
	name, port := split(host)
	number, err := strconv.ParseUint(port, 10, 16)
	if err != nil || number == 0 || !utf8.ValidString(name) { // Package idna would encode a stray byte as a character.
		return "", bad
	}
	if addr, err := netip.ParseAddr(name); err == nil && addr.Zone() == "" {
		name = addr.String()
	} else if name, err = lookup.ToASCII(strings.TrimSuffix(name, ".")); err != nil || !hostname.MatchString(name) || endsInNumber.MatchString(name) {
		return "", bad
	}
	return strings.TrimSuffix(net.JoinHostPort(name, strconv.FormatUint(number, 10)), ":"+httpsPort), nil
}
