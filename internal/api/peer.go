package api

import (
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// IsLoopback reports whether a host name or address can only mean this machine.
func IsLoopback(name string) bool {
	addr, err := netip.ParseAddr(name)
	return err == nil && addr.Unmap().IsLoopback() || strings.EqualFold(name, "localhost")
}

func (h *Handler) trusted(addr netip.Addr) bool {
	return slices.ContainsFunc(h.TrustedProxies, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// client returns the nearest address in the chain of proxies that is not a trusted proxy's. The address is not valid if a proxy's header is garbled.
func (h *Handler) client(peer netip.Addr, forwarded []string) netip.Addr {
	if len(forwarded) == 0 {
		return peer
	}
	for _, hop := range slices.Backward(strings.Split(strings.Join(forwarded, ","), ",")) {
		if !h.trusted(peer) {
			break
		}
		peer, _ = netip.ParseAddr(strings.TrimSpace(hop))
		if withPort, err := netip.ParseAddrPort(strings.TrimSpace(hop)); err == nil { // Azure's gateway adds the port.
			peer = withPort.Addr()
		}
		peer = peer.Unmap()
	}
	return peer
}

// identify says where a request came from, and refuses those that the settings do not allow.
func (h *Handler) identify(r *http.Request) (wire.Peer, error) {
	if _, socket := r.Context().Value(http.LocalAddrContextKey).(*net.UnixAddr); socket {
		return wire.Peer{Socket: true, Local: true, Scheme: "http"}, nil
	}
	remote, _ := netip.ParseAddrPort(r.RemoteAddr) // An address that does not parse counts as remote.
	peer, forwarded := remote.Addr().Unmap(), r.Header["X-Forwarded-For"]
	client, scheme := h.client(peer, forwarded), "http"
	if h.trusted(peer) && r.Header.Get("X-Forwarded-Proto") != "http" && forwarded != nil || r.TLS != nil {
		scheme = "https"
	}
	if !client.IsLoopback() {
		if !h.AllowRemote {
			return wire.Peer{}, fault.Policy("this broker serves its own machine only").Try("the operator can start it with --allow-remote and TLS")
		}
		if secure := h.trusted(peer) && r.Header.Get("X-Forwarded-Proto") != "http" || r.TLS != nil; !secure {
			return wire.Peer{}, fault.Policy("a remote client must use HTTPS").Try("use %s", h.PublicURL)
		}
	}
	// A web page can point its own name at this address, but cannot change the Host that it sends.
	// Load balancers call the health probes by IP address, and the probes reveal nothing.
	name := (&url.URL{Host: r.Host}).Hostname()
	if r.Method != http.MethodConnect && !IsLoopback(name) && !strings.EqualFold(name, h.PublicURL.Hostname()) && r.RequestURI != "/healthz" && r.RequestURI != "/readyz" {
		return wire.Peer{}, fault.Policy("the request's Host is not this broker's").Try("use localhost, or start the broker with that name in --public-url")
	}
	return wire.Peer{Local: peer.IsLoopback() && !h.trusted(peer) && forwarded == nil && r.Header["Forwarded"] == nil, Address: client.String(), Scheme: scheme}, nil
}
