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
	// authHeaders carry a key at one API or another, so a caller may send them to none.
	authHeaders = []string{
		"authorization", "proxy-authorization", "x-authorization", "authentication", "cookie", "x-api-key", "api-key", "apikey", "x-apikey",
		"x-api-token", "x-auth-token", "x-auth-key", "x-access-token", "x-goog-api-key", "x-amz-security-token", "private-token",
	}
	// overrideHeaders make some servers act on another method or path than the one that was checked.
	overrideHeaders = []string{"x-http-method-override", "x-http-method", "x-method-override", "x-original-url", "x-original-uri", "x-rewrite-url"}
	overrideParams  = foldNames([]string{"_method", "_HttpMethod", "$httpMethod", "x-http-method-override", "$httpHeaders"})

	framingHeaders = foldNames(inject.Framing)
	// originHeaders would act on the broker's own origin in a browser.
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

// checkHeaders refuses smuggled auth and overrides, and removes what is not the upstream's to see.
func (f *flight) checkHeaders() error {
	h := f.call.Header
	if headerSize(h) > MaxHeaderBytes {
		return fault.New(fault.TooLarge, "the headers are larger than %d KiB", MaxHeaderBytes>>10).Try("send the data in the body")
	}
	dropNamedByConnection(h)
	for name, values := range h {
		switch folded := foldName(name); {
		case folded == "cookie" && f.call.Transparent:
			delete(h, name)
		case name == "Te" && slices.Equal(values, []string{"trailers"}): // gRPC servers insist on it
		case name == "Grpc-Accept-Encoding": // compressed messages could not be scrubbed
			delete(h, name)
		case slices.Contains(authHeaders, folded) || slices.Contains(f.injector.needs.Headers, folded):
			if delete(h, name); f.call.Host != "" {
				continue
			}
			return fault.Policy("the header %s carries auth, which is the broker's to set", folded).Try("leave it out; send only the proxy token, once")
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

// checkQuery keeps the key's parameters for the broker. All others keep their bytes and order.
func (f *flight) checkQuery() error {
	if f.query == "" {
		return nil
	}
	var kept []string
pairs:
	for pair := range strings.SplitSeq(f.query, "&") {
		for part := range strings.SplitSeq(pair, ";") { // old servers split here too
			name, value, _ := strings.Cut(part, "=")
			name, err := url.QueryUnescape(name)
			if err != nil || f.injector.needs.Body != nil && !catalog.ValidEscapes(value) { // a signer must read the values too
				return fault.Invalid("the query has a %% that is not followed by two hex digits").Try("write a literal %% as %%25")
			}
			name, _, _ = strings.Cut(name, "[")
			switch name = foldName(name); {
			case slices.Contains(overrideParams, name):
				return fault.Policy("the query would override the method or headers that were checked").Try("use the real method and headers")
			case !slices.Contains(f.injector.needs.Params, name):
			case f.call.Transparent:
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

// cleanAnswerHeader removes what belongs to the upstream's connection or origin, and what would pose as the broker's.
func cleanAnswerHeader(h http.Header) {
	dropNamedByConnection(h)
	for name := range h {
		framing := name != "Content-Length" && slices.Contains(inject.Framing, name)
		if framing || slices.Contains(originHeaders, name) || hasAnyPrefix(name, "Keyvalet-", "Access-Control-") {
			delete(h, name)
		}
	}
}
