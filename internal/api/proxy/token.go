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

// jwtStart is how the JSON of a delegated token's header begins, in base64.
const jwtStart = "eyJ"

var jwtPattern = regexp.MustCompile(`eyJ[\w-]+\.[\w-]+\.[\w-]*`)

// tokenIn returns the token in a header's value or a URL, or "".
func tokenIn(text string) string {
	if len(text) > 6 && strings.EqualFold(text[:6], "Basic ") {
		decoded, _ := base64.StdEncoding.DecodeString(strings.TrimSpace(text[6:])) // what does not decode holds no token
		text = string(decoded)
	}
	start := strings.Index(text, grant.TokenPrefix)
	if strings.Contains(text, jwtStart) { // a signature can hold the prefix by chance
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

// takeToken finds the caller's token wherever its SDK put it, and removes all that carries it so that it never goes upstream.
func takeToken(call *httpproto.Call) string {
	token := findToken(call)
	if token == "" {
		_, other, _ := strings.Cut(call.Header.Get("Authorization"), " ")
		return other
	}
	removeToken(call, token)
	return token
}

func removeToken(call *httpproto.Call, token string) {
	for name, values := range call.Header {
		if i := slices.IndexFunc(values, func(v string) bool { return tokenIn(v) == token }); i >= 0 && len(values) == 1 {
			delete(call.Header, name)
		} else if i >= 0 {
			call.Malformed = errRepeatedHeader
		}
	}
	// A browser's WebSocket has only its subprotocols for a key. Deepgram's go as the pair "token, KEY".
	if slices.ContainsFunc(call.Protocols, func(offer string) bool { return strings.Contains(offer, token) }) {
		call.Protocols = slices.DeleteFunc(call.Protocols, func(offer string) bool { return strings.Contains(offer, token) || offer == "token" })
	}
	if path, query, _ := strings.Cut(call.Target, "?"); strings.Contains(query, token) {
		pairs := slices.DeleteFunc(strings.Split(query, "&"), func(pair string) bool { return strings.Contains(pair, token) })
		call.Target = path + "?" + strings.Join(pairs, "&")
	}
	if first, rest, _ := strings.Cut(call.Target[1:], "/"); strings.Contains(first, token) {
		call.Target = "/" + rest
	}
	if strings.Contains(call.Target, token) {
		call.Malformed = fault.Policy("the token is in the path, from where it would reach the upstream").Try("send it in the Authorization header")
	}
}

func findToken(call *httpproto.Call) string {
	for _, value := range call.Header["Authorization"] {
		if token := tokenIn(value); token != "" {
			return token
		}
	}
	delegated := ""
	for name, values := range call.Header {
		// A browser adds the first two by itself, so they prove nothing.
		if name == "Cookie" || name == "Referer" || name == "Dpop" {
			continue
		}
		if token := tokenIn(strings.Join(values, " ")); strings.HasPrefix(token, jwtStart) {
			delegated = token
		} else if len(token) == grant.TokenLength {
			return token
		}
	}
	// An upstream's own header or cursor may be a JWT too, so a proxy token anywhere comes first.
	inTarget := tokenIn(call.Target)
	if strings.HasPrefix(inTarget, grant.TokenPrefix) {
		return inTarget
	}
	return cmp.Or(delegated, inTarget)
}
