package main

import (
	"encoding/json"
	"fmt"
	"strings"
)

// object is a JSON object.
type object = map[string]any

// route is the way from the load generator to the upstream.
type route int

const (
	viaNothing route = iota
	viaNginx
	viaKeyvalet
)

// target is one row of the table: a POST that is sent again and again.
type target struct {
	name       string
	via        route
	grant      object // what keyvalet mints the row's token from
	signIn     string // the provider with which the row signs in, if it has no grant
	consent    string // or the provider for which it asks as an app
	tunnel     bool   // through CONNECT, on a connection that is kept alive
	postgres   bool   // on the node that uses PostgreSQL
	path, body string
	check      func(answer []byte) error
}

// The first two rows are the baselines, and always run.
const directRow, nginxRow = 0, 1

var targets = []target{
	{name: "direct", via: viaNothing, path: "/call", body: question, check: is(answer)},
	{name: "nginx", via: viaNginx, path: "/call", body: question, check: is(answer)},
	{name: "passthrough", via: viaKeyvalet, grant: scope("h1"), path: "/v/h1/call", body: question, check: is(answer)},
	{name: "order", via: viaKeyvalet, grant: scope("h1"), path: "/v/h1/call", body: order, check: is(answer)},
	{name: "order-with-rule", via: viaKeyvalet, grant: ruled, path: "/v/h1/call", body: order, check: is(answer)},
	{name: "tunnel", via: viaKeyvalet, tunnel: true, grant: scope("h1"), path: "/call", body: question, check: is(answer)},
	{name: "envelope", via: viaKeyvalet, grant: scope("h1"), path: "/aivault/proxy", body: envelope("h1/all", "/call", question), check: is(answer)},
	{name: "passthrough-h2", via: viaKeyvalet, grant: scope("h2"), path: "/v/h2/call", body: question, check: is(answer)},
	{name: "nginx-stream", via: viaNginx, path: "/v1/chat/completions", body: chatQuestion, check: is(strings.Join(chatEvents, "") + chatEnd)},
	{name: "budgeted-stream", via: viaKeyvalet, grant: budgeted, path: "/v/openai/v1/chat/completions", body: chatQuestion, check: is(strings.Join(chatEvents, "") + chatEnd)},
	{name: "relay-stream", via: viaKeyvalet, signIn: "openai", path: "/v1/chat/completions", body: chatQuestion, check: is(strings.Join(chatEvents, "") + chatEnd)},
	{name: "budgeted", via: viaKeyvalet, grant: budgeted, path: "/v/openai/v1/chat/completions", body: plainQuestion, check: is(plainAnswer)},
	{name: "consent", via: viaKeyvalet, consent: "openai", path: "/v/openai/v1/chat/completions", body: plainQuestion, check: is(plainAnswer)},
	{name: "passthrough-pg", via: viaKeyvalet, postgres: true, grant: scope("h1"), path: "/v/h1/call", body: question, check: is(answer)},
	{name: "budgeted-pg", via: viaKeyvalet, postgres: true, grant: budgeted, path: "/v/openai/v1/chat/completions", body: plainQuestion, check: is(plainAnswer)},
	{name: "relay", via: viaKeyvalet, signIn: "openai", path: "/v1/chat/completions", body: plainQuestion, check: is(plainAnswer)},
}

// order is a body of 1 KiB with some forty fields, and ruled is a grant whose rule must parse it for every call.
var (
	order = `{"amount":1200,"currency":"eur","note":"` + prose(430) + `","lines":[` + strings.Repeat(`{"sku":"A-1042","count":2,"price":150,"gift":false},`, 10) + `{}]}`
	ruled = object{"capabilities": []string{"h1/all"}, "denyIf": []string{`path == "/call" && int(body.amount) > 5000`}}
)

// Every host but http2Host reaches the HTTP/1.1 upstream, since nginx speaks only HTTP/1.1 to an upstream.
const (
	http1Host = "h1.example.com"
	http2Host = "h2.example.com"
)

// Each of the providers gets a credential with upstreamKey, and a name in the upstream's certificate.
var providers = []provider{
	{id: "h1", host: http1Host},
	{id: "h2", host: http2Host},
	{id: "openai", host: "api.openai.com", builtIn: true},
	{id: "github", host: "github.com", builtIn: true},
}

// provider is a provider from keyvalet's catalogue, or a made-up one with the single capability ID/all.
type provider struct {
	id, host string
	builtIn  bool
}

var question, answer = document(300), document(1024)

// document returns a JSON object of exactly size bytes.
func document(size int) string {
	const head, tail = `{"text":"`, `"}`
	return head + prose(size-len(head)-len(tail)) + tail
}

// prose returns ordinary text that contains no key.
func prose(size int) string {
	const sentence = "The quick brown fox jumps over the lazy dog, and asks for 12 more. "
	return strings.Repeat(sentence, size/len(sentence)+1)[:size]
}

func scope(name string) object { return object{"capabilities": []string{name}} }

func envelope(capability, path, body string) string {
	headers := []object{{"name": "Content-Type", "value": "application/json"}}
	text, _ := json.Marshal(object{"capability": capability, "request": object{"method": "POST", "path": path, "headers": headers, "body": body}})
	return string(text)
}

func is(want string) func([]byte) error {
	return func(got []byte) error {
		if string(got) != want {
			return fmt.Errorf("wrong answer of %d bytes: %.200q", len(got), got)
		}
		return nil
	}
}
