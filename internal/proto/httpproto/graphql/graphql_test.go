package graphql

import (
	"encoding/json"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/vektah/gqlparser/v2/ast"
	"github.com/vektah/gqlparser/v2/parser"

	"github.com/keyvalet/keyvalet/internal/proto/httpproto/fields"
)

// rootsOf reads a request in JSON, or else in a query string.
func rootsOf(request string) ([]Root, error) {
	read := fields.ReadQuery
	if fields.LooksLikeJSON([]byte(request)) {
		read = fields.ReadJSON
	}
	given, err := read(request)
	if err != nil {
		return nil, err
	}
	operations, err := Read(given)
	if err != nil {
		return nil, err
	}
	return Roots(operations)
}

func asJSON(query string, variables any) string {
	text, _ := json.Marshal(map[string]any{"query": query, "variables": variables}) // The tests' values always encode.
	return string(text)
}

func TestEveryRootCountsUnderItsOwnNameWithItsArguments(t *testing.T) {
	const withDefault = `query($v: String = "default") { a(x: $v) }`
	for request, want := range map[string]string{
		asJSON(`{ alias: a(x: 1, y: [{z: "\u0062"}]) }`, nil):                  "query a map[x:1 y:[map[z:b]]];",
		asJSON(`query Q { a } mutation M { b @skip(if: true) }`, nil):          "query a map[];mutation b map[];",
		asJSON(`mutation { ... { ...F } } fragment F on M { a ...F }`, nil):    "mutation a map[];",
		asJSON(`{ a(x: "} mutation { b }") } # mutation { c }`, nil):           "query a map[x:} mutation { b }];",
		"[" + asJSON(`{ a }`, nil) + "," + asJSON(`mutation { b }`, nil) + "]": "query a map[];mutation b map[];",
		asJSON(withDefault, nil):                         "query a map[x:default];",
		asJSON(withDefault, ""):                          "query a map[x:default];",
		asJSON(withDefault, map[string]any{"v": nil}):    "query a map[x:<nil>];",
		asJSON(withDefault, map[string]any{"v": "mine"}): "query a map[x:mine];",
		asJSON(withDefault, `{"v":"in a text"}`):         "query a map[x:in a text];",
		`query=query($v:ID){a(x:$v)}&variables={"v":1}`:  "query a map[x:1];",
		`{"query":"{ a }","extensions":{},"id":null}`:    "query a map[];",
	} {
		roots, err := rootsOf(request)
		var got strings.Builder
		for _, root := range roots {
			fmt.Fprintf(&got, "%s %s %v;", root.Operation.Type, root.Field.Name, root.Arguments)
		}
		if got.String() != want {
			t.Errorf("%s: got %q and %v, want %q", request, got.String(), err, want)
		}
	}
}

func TestARequestThatCouldBeReadInTwoWaysIsAnError(t *testing.T) {
	for _, request := range []string{
		`{}`, `[]`, `[[{"query":"{ a }"}]]`, `{"query":["{ a }"]}`, `{"query":"{ a }","id":"stored"}`, `query={a}&query={b}`, `query={a}&variables[v]=1`,
		asJSON(`{ a }`, [][]string{{"v", "a list of pairs"}}),
		asJSON(`{ a }`, `{"v":1,"v":2}`),
		asJSON(`{ a(x: 1, x: 2) }`, nil),
		asJSON(`{ a(x: {y: 1, y: 2}) }`, nil),
		asJSON(`query($v: ID = 1, $v: ID = 2) { a }`, nil),
		asJSON(`{ ...F } fragment F on Q { a } fragment F on Q { b }`, nil),
		asJSON(`{ ...Undefined }`, nil),
		asJSON(`fragment F on Q { a }`, nil),
		asJSON("{ a } # \rmutation { b }", nil),
		asJSON("{ a } # \u2028mutation { b }", nil),
		asJSON(`{ a(x: """\""") } mutation { b(x: """) }`, nil),
	} {
		if roots, err := rootsOf(request); err == nil {
			t.Errorf("%s gave %v", request, roots)
		}
	}
}

func numbered(count int, item func(i int) string) string {
	var text strings.Builder
	for i := range count {
		text.WriteString(item(i))
	}
	return text.String()
}

// Allocated bytes stand for work here, since they do not depend on how busy the machine is.
func TestHostileRequestsTakeLittleMemory(t *testing.T) {
	doubling := numbered(1200, func(i int) string { return fmt.Sprintf("fragment F%d on Q { ...F%d ...F%[2]d } ", i, i+1) })
	for name, c := range map[string]struct {
		request  string
		accepted bool
	}{
		"fragments that double":  {asJSON("{ ...F0 } "+doubling+"fragment F1200 on Q { a }", nil), true},
		"deep inline fragments":  {asJSON("{"+strings.Repeat("... {", 4000)+strings.Repeat("a ", 1000)+strings.Repeat("}", 4001), nil), false},
		"deep lists":             {asJSON("{ a(x: "+strings.Repeat("[", 7000)+strings.Repeat("]", 7000)+") }", nil), false},
		"endless nesting":        {asJSON(strings.Repeat("{a", 200_000), nil), false},
		"endless comments":       {asJSON(strings.Repeat("#\n", 200_000)+"{ a }", nil), false},
		"a batch of large parts": {"[" + strings.Repeat(asJSON("{ a {"+strings.Repeat("b ", 14_000)+"} }", nil)+",", 63) + `{"query":"{ a }"}]`, false},
		"a long list, often":     {asJSON("query($v: [ID]) {"+strings.Repeat("a(x: $v) ", 900)+"}", map[string]any{"v": make([]int, 10_000)}), false},
		"a long text, often":     {asJSON("query($v: ID) {"+strings.Repeat("a(x: $v) ", 900)+"}", map[string]any{"v": strings.Repeat("x", 100_000)}), false},
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := rootsOf(c.request)
		runtime.ReadMemStats(&after)
		if used := after.TotalAlloc - before.TotalAlloc; (err == nil) != c.accepted || used > 16<<20 {
			t.Errorf("%s: %d bytes took %d MiB, with the error %v", name, len(c.request), used>>20, err)
		}
	}
}

// namesAtTop returns the top-level fields in the plainest way, following fragments to a small depth.
func namesAtTop(document *ast.QueryDocument, selections ast.SelectionSet, path []string) (names []string) {
	for _, selection := range selections {
		switch s := selection.(type) {
		case *ast.Field:
			names = append(names, s.Name)
		case *ast.InlineFragment:
			names = append(names, namesAtTop(document, s.SelectionSet, path)...)
		case *ast.FragmentSpread:
			if len(path) < 4 && !slices.Contains(path, s.Name) {
				names = append(names, namesAtTop(document, document.Fragments.ForName(s.Name).SelectionSet, append(path, s.Name))...)
			}
		}
	}
	return names
}

// FuzzReadMissesNoRoot reads the request again as a server would, with another JSON parser and without skipping any fragment.
func FuzzReadMissesNoRoot(f *testing.F) {
	f.Add(asJSON(`query Q($v: ID = 1) { x: a(y: $v) ...F } mutation M { ...F ... on M { c } } fragment F on Q { b ...F }`, map[string]any{"v": 2}))
	f.Add(`[{"query":"{ a }","operationName":null},{"qu\u0065ry":"mutation{b(x:\"\"\"#\"\"\")}#\n"}]`)
	f.Fuzz(func(t *testing.T, request string) {
		if !fields.LooksLikeJSON([]byte(request)) || len(request) > 1000 {
			return
		}
		roots, err := rootsOf(request)
		if err != nil {
			return
		}
		if strings.TrimSpace(request)[0] == '{' {
			request = "[" + request + "]"
		}
		var parts []map[string]json.RawMessage
		if err := json.Unmarshal([]byte(request), &parts); err != nil {
			t.Fatalf("%q was accepted: %v", request, err)
		}
		for _, part := range parts {
			var query string
			if err := json.Unmarshal(part["query"], &query); err != nil {
				t.Fatalf("%q was accepted: %v", request, err)
			}
			document, err := parser.ParseQuery(&ast.Source{Input: query})
			if err != nil {
				t.Fatalf("%q was accepted: %v", request, err)
			}
			for _, operation := range document.Operations {
				for _, name := range namesAtTop(document, operation.SelectionSet, nil) {
					if !slices.ContainsFunc(roots, func(r Root) bool { return r.Operation.Type == string(operation.Operation) && r.Field.Name == name }) {
						t.Fatalf("the %s %s is missing for %q", operation.Operation, name, request)
					}
				}
			}
		}
	})
}
