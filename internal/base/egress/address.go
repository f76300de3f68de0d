package egress

import (
	"net/netip"
	"slices"
	"strings"
)

func prefixes(texts ...string) []netip.Prefix {
	all := make([]netip.Prefix, len(texts))
	for i, text := range texts {
		all[i] = netip.MustParsePrefix(text)
	}
	return all
}

var (
	// IANA's special-purpose ranges, multicast, and Azure's host address, which looks public.
	special = prefixes(
		"0.0.0.0/8", "10.0.0.0/8", "100.64.0.0/10", "127.0.0.0/8", "168.63.129.16/32", "169.254.0.0/16", "172.16.0.0/12",
		"192.0.0.0/24", "192.0.2.0/24", "192.88.99.0/24", "192.168.0.0/16", "198.18.0.0/15", "198.51.100.0/24",
		"203.0.113.0/24", "224.0.0.0/3", "2001::/23", "2001:db8::/32", "3fff::/20")
	globalV6  = netip.MustParsePrefix("2000::/3")
	nat64     = netip.MustParsePrefix("64:ff9b::/96")
	sixToFour = netip.MustParsePrefix("2002::/16")
)

// Public reports whether addr belongs to the public internet. An IPv6 address that carries an IPv4 address is judged by that IPv4 address.
func Public(addr netip.Addr) bool {
	addr = addr.Unmap()
	b := addr.As16()
	isatap := addr.Is6() && b[8]&^2 == 0 && b[9] == 0 && b[10] == 0x5e && b[11] == 0xfe
	switch {
	case !addr.IsValid() || addr.Zone() != "":
		return false
	case nat64.Contains(addr):
		return Public(netip.AddrFrom4([4]byte(b[12:])))
	case isatap && !Public(netip.AddrFrom4([4]byte(b[12:]))):
		return false
	case sixToFour.Contains(addr):
		return Public(netip.AddrFrom4([4]byte(b[2:6])))
	case addr.Is6() && !globalV6.Contains(addr):
		return false
	}
	return !slices.ContainsFunc(special, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// plainlyPrivate reports whether a host is off limits whatever it resolves to.
func plainlyPrivate(name string) bool {
	if addr, err := netip.ParseAddr(name); err == nil {
		return !Public(addr)
	}
	return strings.HasSuffix("."+name, ".localhost") || slices.Contains([]string{"metadata", "metadata.goog", "metadata.google.internal"}, name)
}
