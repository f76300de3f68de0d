package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

const openAPIFile = "../internal/api/openapi/openapi.json"

const openAPIDescription = "Every route of keyvalet. A broker serves those that its `--plane`, `--signin` and other settings turn on.\n\n" +
	"`" + tunnelRoute + "` opens a tunnel for `HTTPS_PROXY`, which OpenAPI cannot express. The token is the password in " +
	"`Proxy-Authorization: Basic`, under any user name; a bad one gets 407. The client must trust `/ca.pem`.\n\n" +
	"Whatever matches no route falls to `/`, and gets 404 with `not_found`.\n\n" +
	"Every answer has `Keyvalet-Request-Id`. The broker's own errors have `Keyvalet-Error`, and an upstream's never do. " +
	"The manual is at `/docs`."

func openAPISchemes() object {
	bearer := func(text string) object { return object{"type": "http", "scheme": "bearer", "description": text} }
	key := func(in, name, text string) object {
		return object{"type": "apiKey", "in": in, "name": name, "description": text}
	}
	return object{
		"operator":       bearer("The operator token."),
		"personal":       bearer("A personal token. Its holder's role and holdings decide what it may do."),
		"proxy":          bearer("A token from POST /aivault/tokens/proxy."),
		"app":            bearer("A token from POST /tokens. One that is bound to a key goes as `Authorization: DPoP`, with a proof."),
		"signin":         bearer("The JWT of a sign-in. With `--signin apps`, the app names itself too, as for POST /auth/start."),
		"teams":          bearer("The Bot Framework's JWT."),
		"appSecret":      key("header", "X-AuthAI-Secret", "A registered app's secret. A page is known by its Origin instead."),
		"publishableKey": key("header", "X-AuthAI-Publishable-Key", "A registered app's key for pages."),
		"session":        key("cookie", "keyvalet_session", "A console log-in. Over HTTPS the name begins with __Host-. A form also carries the log-in's `pair` field."),
	}
}

var openAPIParameter = regexp.MustCompile(`\{(\w+)\}`)

// openAPIPath turns the path of a ServeMux pattern into OpenAPI's.
func openAPIPath(path string) string {
	if strings.HasSuffix(path, "/") {
		path += "{path}"
	}
	return strings.NewReplacer("{$}", "", "...}", "}").Replace(path)
}

// content describes a body: JSON, unless it is a mediaTypes.
func (m schemaMaker) content(body any) object {
	types, ok := body.(mediaTypes)
	if !ok {
		types = mediaTypes{"application/json": body}
	}
	content := object{}
	for name, shape := range types {
		if content[name] = (object{}); shape != nil {
			content[name] = object{"schema": m.of(shape)}
		}
	}
	return content
}

func (m schemaMaker) response(description string, body any) object {
	if body == nil {
		return object{"description": description}
	}
	return object{"description": description, "content": m.content(body)}
}

func (r apiRow) operation(components object, tag, path, query string) object {
	answers, requests := schemaMaker{components, false}, schemaMaker{components, true}
	responses, security := object{"default": object{"$ref": "#/components/responses/" + tag}}, []object{}
	for status, body := range r.out {
		responses[strconv.Itoa(status)] = answers.response(http.StatusText(status), body)
	}
	for scheme := range strings.FieldsSeq(r.auth) {
		if scheme == "none" {
			security = append(security, object{})
		} else {
			security = append(security, object{scheme: []string{}})
		}
	}
	operation := object{"tags": []string{tag}, "summary": r.summary, "security": security, "responses": responses}
	var parameters []object
	for _, match := range openAPIParameter.FindAllStringSubmatch(path, -1) {
		parameters = append(parameters, object{"name": match[1], "in": "path", "required": true, "schema": requests.of("")})
	}
	for name := range strings.FieldsFuncSeq(query, func(r rune) bool { return r == '&' }) {
		name, kind, _ := strings.Cut(name, "=")
		parameters = append(parameters, object{"name": name, "in": "query", "schema": requests.of(queryShapes[kind])})
	}
	if parameters != nil {
		operation["parameters"] = parameters
	}
	if r.in != nil {
		_, needed := r.in.(shapeNeeding)
		operation["requestBody"] = object{"required": needed, "content": requests.content(r.in)}
	}
	return operation
}

func openAPIDocument() []byte {
	paths, schemas, failures := object{}, object{}, object{}
	var tags []object
	for _, group := range apiTable() {
		tags = append(tags, object{"name": group.tag, "description": group.about})
		failures[group.tag] = schemaMaker{schemas, false}.response("Any other answer", group.otherwise)
		for _, row := range group.rows {
			methods, target, _ := strings.Cut(row.route, " ")
			path, query, _ := strings.Cut(target, "?")
			if path = openAPIPath(path); paths[path] == nil {
				paths[path] = object{}
			}
			for method := range strings.SplitSeq(strings.ToLower(methods), ",") {
				operation := row.operation(schemas, group.tag, path, query)
				operation["operationId"] = method + strings.NewReplacer("/", "_", ".", "_", "-", "_", "{", "", "}", "").Replace(path)
				paths[path].(object)[method] = operation
			}
		}
	}
	info := object{"title": "keyvalet", "version": "1", "description": openAPIDescription}
	return fmt.Appendf(nil, `{"openapi":"3.1.0",
"info":%s,
"tags":%s,
"paths":%s,
"components":{
"securitySchemes":%s,
"responses":%s,
"schemas":%s}}
`, must(json.Marshal(info)), must(json.Marshal(tags)), lineByLine(paths), lineByLine(openAPISchemes()), lineByLine(failures), lineByLine(schemas))
}

// lineByLine gives each member a line, which keeps both the file and its diffs small.
func lineByLine(members object) string {
	var lines []string
	for _, name := range slices.Sorted(maps.Keys(members)) {
		lines = append(lines, fmt.Sprintf(" %q:%s", name, must(json.Marshal(members[name]))))
	}
	return "{\n" + strings.Join(lines, ",\n") + "\n}"
}

func TestOpenAPIFileIsCurrent(t *testing.T) {
	document := openAPIDocument()
	if *updateReference {
		equal(t, "error", os.WriteFile(openAPIFile, document, 0o644), nil)
	} else if !bytes.Equal(document, must(os.ReadFile(openAPIFile))) {
		t.Errorf("%s is stale; run: go test ./e2e -run %s -update", openAPIFile, t.Name())
	}
}

func TestOpenAPICoversEveryRoute(t *testing.T) {
	var document struct {
		Info  struct{ Description string }
		Paths map[string]object
	}
	equal(t, "error", json.Unmarshal(must(os.ReadFile(openAPIFile)), &document), nil)
	routed := map[string]bool{}
	for _, route := range allRoutes(t) {
		if route == tunnelRoute || route == "/" {
			contains(t, document.Info.Description, "`"+route+"`")
			continue
		}
		only, path := splitRoute(route)
		covered := false
		for method := range document.Paths[path] {
			if only == "" || only == method {
				covered, routed[method+" "+path] = true, true
			}
		}
		if !covered {
			t.Errorf("%s is missing from the document; give it a row in apiTable", route)
		}
	}
	for path, operations := range document.Paths {
		for method := range operations {
			if !routed[method+" "+path] {
				t.Errorf("%s %s is in the document, but is no route", method, path)
			}
		}
	}
}

// splitRoute returns a pattern's method, if it has one, and its path, as OpenAPI writes them.
func splitRoute(route string) (method, path string) {
	i := strings.Index(route, "/")
	return strings.ToLower(strings.TrimSpace(route[:i])), openAPIPath(route[i:])
}

func TestOpenAPIIsServedOnBothPlanes(t *testing.T) {
	for _, plane := range []string{"data", "control"} {
		t.Run(plane, func(t *testing.T) {
			a := start(t, "--plane", plane).do("GET", "/openapi.json", "", nil).wantStatus(200)
			equal(t, "type", a.Header.Get("Content-Type"), "application/json")
			equal(t, "it is the file", a.body == string(must(os.ReadFile(openAPIFile))), true)
		})
	}
}
