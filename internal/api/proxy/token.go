package proxy

import (
	"cmp"
	"encoding/base64"
	"regexp"
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto"
)

var errRepeatedHeader = fault.Policy("the header that carries the token was sent more than once").Try("send it once")

// jwtStart is how every JWT begins: it is the start of the header's JSON, in base64.
const jwtStart = "eyJ"

var jwtPattern = regexp.MustCompile(`eyJ[\w-]+\.[\w-]+\.[\w-]*`)

// tokenIn returns the token in a header's value or a URL, or "".
func tokenIn(text string) string {
	if len(text) > 6 && strings.EqualFold(text[:6], "Basic ") {
		decoded, _ := base64.StdEncoding.DecodeString(strings.TrimSpace(text[6:])) // Text that does not decode has no token in it.
		text = string(decoded)
	}
	start := strings.Index(text, grant.TokenPrefix)
	// A JWT's signature can contain the prefix of a proxy token by chance. Then the JWT is the token.
	if strings.Contains(text, jwtStart) {
		if jwt := jwtPattern.FindStringIndex(text); jwt != nil && (start < 0 || jwt[0] < start && start < jwt[1]) {
			return text[jwt[0]:jwt[1]]
		}
	}
	if start < 0 {
		return ""
	}
	end := start + len(grant.TokenPrefix)
	for end < len(text) && ('0' <= text[end] && text[end] <= '9' || 'a' <= text[end]|0x20 && text[end]|0x20 <= 'z') {
		end++
	}
	return text[start:end]
}

// takeToken finds the caller's token wherever its SDK put it, and removes it from the call.
func takeToken(call *httpproto.Call) (token string, problem error) {
	token = findToken(call)
	if token == "" {
		// Whatever the caller sent instead is returned, so that the refusal can tell a wrong token from a missing one.
		_, other, _ := strings.Cut(call.Header.Get("Authorization"), " ")
		return other, nil
	}
	return token, removeToken(call, token)
}

// removeToken removes everything that carries the token, so that it never goes upstream. If that cannot be done, it says why.
func removeToken(call *httpproto.Call, token string) (problem error) {
	hasToken := func(text string) bool { return strings.Contains(text, token) }
	for name, values := range call.Header {
		if !slices.ContainsFunc(values, func(value string) bool { return tokenIn(value) == token }) {
			continue
		}
		if len(values) > 1 {
			problem = errRepeatedHeader
		}
		delete(call.Header, name)
	}
	// A browser's WebSocket can send a key only among its subprotocols. Deepgram's SDK sends the pair "token, KEY".
	if socket := call.WebSocket; socket != nil && slices.ContainsFunc(socket.Protocols, hasToken) {
		socket.Protocols = slices.DeleteFunc(socket.Protocols, func(offer string) bool { return hasToken(offer) || offer == "token" })
	}
	if path, query, _ := strings.Cut(call.Target, "?"); hasToken(query) {
		call.Target = path + "?" + strings.Join(slices.DeleteFunc(strings.Split(query, "&"), hasToken), "&")
	}
	// Some APIs, such as Telegram's, take the key in the path's first segment.
	if first, rest, _ := strings.Cut(call.Target[1:], "/"); hasToken(first) {
		call.Target = "/" + rest
	}
	if hasToken(call.Target) {
		return fault.Policy("the token is in the path, from where it would reach the upstream").Try("send it in the Authorization header")
	}
	return problem
}

func findToken(call *httpproto.Call) string {
	for _, value := range call.Header["Authorization"] {
		if token := tokenIn(value); token != "" {
			return token
		}
	}
	appToken := ""
	for name, values := range call.Header {
		// A browser adds Cookie and Referer by itself, so a token there proves nothing. A DPoP proof is a JWT but not a token.
		if name == "Cookie" || name == "Referer" || name == "Dpop" {
			continue
		}
		if token := tokenIn(strings.Join(values, " ")); strings.HasPrefix(token, jwtStart) {
			appToken = token
		} else if len(token) == grant.TokenLength {
			return token
		}
	}
	// An upstream's own header or cursor may be a JWT too, so a proxy token anywhere comes first.
	inTarget := tokenIn(call.Target)
	if strings.HasPrefix(inTarget, grant.TokenPrefix) {
		return inTarget
	}
	return cmp.Or(appToken, inTarget)
}
