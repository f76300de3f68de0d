package httpproto

import (
	"net/http"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/inject"
)

// MaxHeaderBytes bounds the names and values of a call's headers together.
const MaxHeaderBytes = 128 << 10

var (
	// authHeaders each carry a key at some API, so a caller may not send them to any.
	authHeaders = []string{
		"authorization", "proxy-authorization", "x-authorization", "authentication", "cookie", "x-api-key", "api-key", "apikey", "x-apikey",
		"x-api-token", "x-auth-token", "x-auth-key", "x-access-token", "x-goog-api-key", "x-amz-security-token", "private-token",
	}
	// overrideHeaders make some servers act on another method or path than the one that was checked.
	overrideHeaders = []string{"x-http-method-override", "x-http-method", "x-method-override", "x-original-url", "x-original-uri", "x-rewrite-url"}
	overrideParams  = foldNames([]string{"_method", "_HttpMethod", "$httpMethod", "x-http-method-override", "$httpHeaders"})

	framingHeaders = foldNames(inject.Framing)
	// originHeaders are removed from answers, because a browser would apply them to the broker's own origin.
	originHeaders = []string{
		"Set-Cookie", "Set-Cookie2", "Alt-Svc", "Strict-Transport-Security", "Clear-Site-Data", "Service-Worker-Allowed",
		"Proxy-Authenticate", "Nel", "Report-To", "Content-Security-Policy", "X-Content-Type-Options",
	}
)

// foldName gives one spelling to the names that some server takes for the same: CGI reads _ as -, and PHP reads . as _.
func foldName(name string) string {
	return strings.Map(func(r rune) rune {
		if r == '_' || r == '.' || r == ' ' {
			return '-'
		}
		return r
	}, strings.ToLower(strings.TrimSpace(name)))
}

func foldNames(names []string) (folded []string) {
	for _, name := range names {
		if name != "" {
			folded = append(folded, foldName(name))
		}
	}
	return folded
}

func hasAnyPrefix(s string, prefixes ...string) bool {
	return slices.ContainsFunc(prefixes, func(p string) bool { return strings.HasPrefix(s, p) })
}

// dropNamedByConnection removes the headers that their sender meant for one hop only.
func dropNamedByConnection(h http.Header) {
	for _, value := range h["Connection"] {
		for name := range strings.SplitSeq(value, ",") {
			h.Del(strings.TrimSpace(name))
		}
	}
}

func headerSize(h http.Header) (size int) {
	for name, values := range h {
		for _, value := range values {
			size += len(name) + len(value)
		}
	}
	return size
}

// checkHeaders refuses headers that carry auth or override the method or path, and removes the ones that the upstream should not see.
func (f *flight) checkHeaders() error {
	h := f.call.Header
	size := headerSize(h)
	if size > MaxHeaderBytes {
		return fault.New(fault.TooLarge, "the headers are larger than %d KiB", MaxHeaderBytes>>10).Try("send the data in the body")
	}
	// Large headers and a long query stay in memory for as long as the call lasts.
	if err := f.ticket.Share.TakeMemory(int64(size + len(f.call.Target))); err != nil {
		return err
	}
	for name, values := range h {
		switch folded := foldName(name); {
		case folded == "cookie" && f.call.native != nil:
			delete(h, name)
		case name == "Te" && slices.Equal(values, []string{"trailers"}): // This one hop-by-hop header stays, because gRPC servers insist on it.
		case name == "Grpc-Accept-Encoding": // Compressed gRPC messages could not be scrubbed.
			delete(h, name)
		case slices.Contains(authHeaders, folded) || slices.Contains(f.injector.needs.Headers, folded):
			// In a tunnel the token came with CONNECT, so whatever key the client sends is a placeholder.
			inTunnel := f.action.Host != ""
			if !inTunnel {
				return fault.Policy("the header %s carries auth, which is the broker's to set", folded).Try("leave it out; send only the proxy token, once")
			}
			delete(h, name)
		case slices.Contains(overrideHeaders, folded):
			return fault.Policy("the header %s would override the method or path that was checked", folded).Try("leave it out, and use the real method and path")
		case slices.Contains(framingHeaders, folded) || hasAnyPrefix(folded, "sec-websocket-", "x-forwarded-", "forwarded", "x-real-ip", "x-host", "http2-settings", "keyvalet-"):
			delete(h, name)
		case !httpguts.ValidHeaderFieldName(name) || slices.ContainsFunc(values, func(v string) bool { return !httpguts.ValidHeaderFieldValue(v) }):
			return fault.Invalid("the header %q has a character that HTTP does not allow in its name or value", fault.Clip(name, 60)).Try("remove line breaks, and spaces in the name")
		}
	}
	return nil
}

// checkQuery refuses or removes the parameters in which the broker sends the key. All other parameters keep their bytes and their order.
func (f *flight) checkQuery() error {
	if f.query == "" {
		return nil
	}
	var kept []string
pairs:
	for pair := range strings.SplitSeq(f.query, "&") {
		for part := range strings.SplitSeq(pair, ";") { // Older servers also split a query at semicolons.
			name, value, _ := strings.Cut(part, "=")
			name, err := url.QueryUnescape(name)
			if err != nil || f.injector.needs.Body != nil && !catalog.ValidEscapes(value) { // A strategy that signs the request must decode the values too.
				return fault.Invalid("the query has a %% that is not followed by two hex digits").Try("write a literal %% as %%25")
			}
			name, _, _ = strings.Cut(name, "[")
			switch name = foldName(name); {
			case slices.Contains(overrideParams, name):
				return fault.Policy("the query would override the method or headers that were checked").Try("use the real method and headers")
			case !slices.Contains(f.injector.needs.Params, name):
			case f.call.native != nil:
				continue pairs
			default:
				return fault.Policy("the query has the parameter for the key, which is the broker's to set").Try("leave it out of the path")
			}
		}
		kept = append(kept, pair)
	}
	f.query = strings.Join(kept, "&")
	return nil
}

// cleanAnswerHeader removes the headers that belong to the upstream's connection or origin, and any that would pose as the broker's own.
func cleanAnswerHeader(h http.Header) {
	dropNamedByConnection(h)
	for name := range h {
		framing := name != "Content-Length" && slices.Contains(inject.Framing, name)
		if framing || slices.Contains(originHeaders, name) || hasAnyPrefix(name, "Keyvalet-", "Access-Control-") {
			delete(h, name)
		}
	}
}
