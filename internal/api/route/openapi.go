package route

import (
	"encoding/json"
	"net/http"
	"strconv"
	"strings"
	"time"
)

const description = "Every route of keyvalet. A broker serves those that its `--plane`, `--signin` and other settings turn on.\n\n" +
	"`CONNECT {host}` opens a tunnel for `HTTPS_PROXY`, which OpenAPI cannot express. The token is the password in " +
	"`Proxy-Authorization: Basic`, under any user name; a bad one gets 407. The client must trust `/ca.pem`.\n\n" +
	"Whatever matches no route falls to `/`, and gets 404 with `not_found`.\n\n" +
	"Every answer has `Keyvalet-Request-Id`. The broker's own errors have `Keyvalet-Error`, and an upstream's never do. " +
	"An operation's `x-route` is its pattern, which is also the `route` label in the metrics. The manual is at `/docs`."

// Document returns the OpenAPI document, in JSON, for the routes that mount declares.
func Document(mount func(Table)) ([]byte, error) {
	var routes []Route
	mount(Table{collected: &routes})

	schemas, failures := object{}, object{}
	var tags []object
	for _, group := range groups {
		tags = append(tags, object{"name": group.tag, "description": group.about})
		failures[group.tag] = schemaMaker{components: schemas}.response("Any other answer", group.otherwise)
	}
	paths := map[string]object{}
	for _, r := range routes {
		pattern, query, _ := strings.Cut(r.Pattern, "?")
		methods, path := r.Methods, pattern
		if method, rest, named := strings.Cut(pattern, " "); named {
			methods, path = []string{method}, rest
		}
		path = documentPath(path)
		if paths[path] == nil {
			paths[path] = object{}
		}
		for _, method := range methods {
			method = strings.ToLower(method)
			operation := r.operation(schemas, path, query)
			operation["operationId"] = method + strings.NewReplacer("/", "_", ".", "_", "-", "_", "{", "", "}", "").Replace(path)
			operation["x-route"] = pattern
			paths[path][method] = operation
		}
	}
	return json.Marshal(object{
		"openapi":    "3.1.0",
		"info":       object{"title": "keyvalet", "version": "1", "description": description},
		"tags":       tags,
		"paths":      paths,
		"components": object{"securitySchemes": securitySchemes(), "responses": failures, "schemas": schemas},
	})
}

// documentPath turns the path of a ServeMux pattern into OpenAPI's notation.
func documentPath(path string) string {
	if strings.HasSuffix(path, "/") {
		path += "{path}"
	}
	return strings.NewReplacer("{$}", "", "...}", "}").Replace(path)
}

func (r Route) operation(components object, path, query string) object {
	answers, requests := schemaMaker{components: components}, schemaMaker{components: components, request: true}
	responses := object{"default": object{"$ref": "#/components/responses/" + r.group.tag}}
	for status, body := range r.Out {
		responses[strconv.Itoa(status)] = answers.response(http.StatusText(status), body)
	}
	security := []object{}
	for _, caller := range r.Who {
		if caller == Anonymous {
			security = append(security, object{})
		} else {
			security = append(security, object{string(caller): []string{}})
		}
	}
	operation := object{"tags": []string{r.group.tag}, "summary": r.Summary, "security": security, "responses": responses}
	if parameters := requests.parameters(path, query); parameters != nil {
		operation["parameters"] = parameters
	}
	if r.In != nil {
		_, required := r.In.(needing)
		operation["requestBody"] = object{"required": required, "content": requests.content(r.In)}
	}
	return operation
}

func (m schemaMaker) parameters(path, query string) (all []object) {
	for segment := range strings.SplitSeq(path, "/") {
		if strings.HasPrefix(segment, "{") {
			all = append(all, object{"name": strings.Trim(segment, "{}"), "in": "path", "required": true, "schema": m.of("")})
		}
	}
	if query == "" {
		return all
	}
	shapes := map[string]any{"": "", "N": 0, "BOOL": false, "TIME": time.Time{}}
	for parameter := range strings.SplitSeq(query, "&") {
		name, kind, _ := strings.Cut(parameter, "=")
		all = append(all, object{"name": name, "in": "query", "schema": m.of(shapes[kind])})
	}
	return all
}

func (m schemaMaker) response(description string, body any) object {
	if body == nil {
		return object{"description": description}
	}
	return object{"description": description, "content": m.content(body)}
}

// content describes a body, which is JSON unless its shape is a Media.
func (m schemaMaker) content(body any) object {
	media, ok := body.(Media)
	if !ok {
		media = Media{jsonType: body}
	}
	content := object{}
	for mediaType, shape := range media {
		if shape == nil {
			content[mediaType] = object{}
		} else {
			content[mediaType] = object{"schema": m.of(shape)}
		}
	}
	return content
}
