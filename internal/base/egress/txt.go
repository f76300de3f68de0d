package egress

import (
	"context"
	"errors"
	"net"
)

// TXT returns a name's TXT records. An error means that the answer is not known, and not that there are none.
func (c *Client) TXT(ctx context.Context, name string) ([]string, error) {
	ctx, cancel := context.WithTimeout(ctx, c.config.ConnectTimeout)
	defer cancel()
	resolver := net.DefaultResolver
	if server := c.config.DNSServer; server != "" {
		resolver = &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, network, _ string) (net.Conn, error) {
			return c.dialer.DialContext(ctx, network, server)
		}}
	}
	records, err := resolver.LookupTXT(ctx, name+".")
	if missing, ok := errors.AsType[*net.DNSError](err); ok && missing.IsNotFound {
		return nil, nil
	}
	return records, err
}
