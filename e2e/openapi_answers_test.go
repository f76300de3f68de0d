package e2e

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"
)

// documentChecker is a transport that holds every exchange against the document that the broker serves.
type documentChecker struct {
	t        *testing.T
	next     http.RoundTripper
	document any
	compiler *jsonschema.Compiler
	routes   *http.ServeMux
	// reached has the operations that answered with a status of their own.
	reached map[string]bool
}

const servedDocument = "https://keyvalet.invalid/openapi.json" // only a name: nothing is fetched

func checkAgainstDocument(b *broker) *documentChecker {
	c := &documentChecker{t: b.t, next: b.client.Transport, compiler: jsonschema.NewCompiler(), routes: http.NewServeMux(), reached: map[string]bool{}}
	c.document = must(jsonschema.UnmarshalJSON(strings.NewReader(b.do("GET", "/openapi.json", "", nil).wantStatus(200).body)))
	c.compiler.AssertFormat()
	equal(b.t, "error", c.compiler.AddResource(servedDocument, c.document), nil)
	for _, route := range allRoutes(b) {
		if route != tunnelRoute {
			c.routes.Handle(route, http.NotFoundHandler())
		}
	}
	b.client.Transport = c
	return c
}

func (c *documentChecker) at(steps ...string) object {
	node, _ := c.document.(object)
	for _, step := range steps {
		node, _ = node[step].(object)
	}
	return node
}

// fits validates JSON against the schema at a place in the document.
func (c *documentChecker) fits(text []byte, steps ...string) error {
	parts := []string{servedDocument + "#"}
	for _, step := range steps {
		parts = append(parts, url.PathEscape(strings.ReplaceAll(step, "/", "~1")))
	}
	address := strings.Join(parts, "/")
	value, err := jsonschema.UnmarshalJSON(bytes.NewReader(text))
	if err != nil {
		return err
	}
	return must(c.compiler.Compile(address)).Validate(value)
}

func (c *documentChecker) RoundTrip(r *http.Request) (*http.Response, error) {
	resp, err := c.next.RoundTrip(r)
	_, route := c.routes.Handler(httptest.NewRequest(r.Method, r.URL.RequestURI(), nil))
	if err != nil || route == "/" {
		return resp, err
	}
	_, path := splitRoute(route)
	name, operation := r.Method+" "+path, []string{"paths", path, strings.ToLower(r.Method)}
	response := slices.Concat(operation, []string{"responses", strconv.Itoa(resp.StatusCode)})
	if c.at(response...) != nil {
		c.reached[name] = c.reached[name] || resp.StatusCode < 300
	} else if shared, ok := c.at(append(operation, "responses", "default")...)["$ref"].(string); ok && resp.StatusCode >= 300 {
		response = strings.Split(shared, "/")[1:]
	}
	if err := c.checkAnswer(resp, response); err != nil {
		c.t.Errorf("the answer %d to %s: %v", resp.StatusCode, name, err)
	}
	if schema := slices.Concat(operation, []string{"requestBody", "content", "application/json", "schema"}); resp.StatusCode < 300 && r.GetBody != nil && c.at(schema...) != nil {
		if err := c.fits(must(io.ReadAll(must(r.GetBody()))), schema...); err != nil {
			c.t.Errorf("the request that %s took: %v", name, err)
		}
	}
	return resp, nil
}

func (c *documentChecker) checkAnswer(resp *http.Response, response []string) error {
	kind, _, _ := strings.Cut(resp.Header.Get("Content-Type"), ";")
	family, _, _ := strings.Cut(kind, "/")
	content := c.at(append(response, "content")...)
	switch {
	case c.at(response...) == nil:
		return fmt.Errorf("%s is not in the document", response)
	case kind == "" && (content == nil || resp.StatusCode/100 == 3):
		return nil
	case content[kind] == nil && content[family+"/*"] == nil && content["*/*"] == nil:
		return fmt.Errorf("its type %q is not in the document", kind)
	}
	schema := slices.Concat(response, []string{"content", kind, "schema"})
	if c.at(schema...) == nil {
		return nil
	}
	body := must(io.ReadAll(resp.Body))
	_ = resp.Body.Close()
	resp.Body = io.NopCloser(bytes.NewReader(body))
	if kind == "application/x-ndjson" {
		body = []byte("[" + strings.ReplaceAll(strings.TrimSpace(string(body)), "\n", ",") + "]")
	}
	return c.fits(body, schema...)
}

// unreached lists the operations that never succeeded: those that answer in JSON, and the others.
func (c *documentChecker) unreached() (inJSON, others []string) {
	for _, path := range slices.Sorted(maps.Keys(c.at("paths"))) {
		for _, method := range slices.Sorted(maps.Keys(c.at("paths", path))) {
			has := func(status string) bool {
				return c.at("paths", path, method, "responses", status, "content", "application/json") != nil
			}
			switch name := strings.ToUpper(method) + " " + path; {
			case c.reached[name]:
			case has("200") || has("201"):
				inJSON = append(inJSON, name)
			default:
				others = append(others, name)
			}
		}
	}
	return inJSON, others
}

func TestOpenAPIFitsRealAnswers(t *testing.T) {
	office := startWithTeams(t, "--signin", "apps", "--twilio-account", smsSID, "--twilio-from", smsFrom)
	b := office.broker
	c := checkAgainstDocument(b)
	op := seat{b, "operator", operatorToken}
	tourAccess(op, office)
	tourPeople(op)
	tourVault(op)
	b.up.handle(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/v1/models":
			fakeJSON(w, 200, `{"object":"list","data":[{"id":"gpt-4o","object":"model","created":1,"owned_by":"openai"}]}`)
		case "/v1/responses":
			fakeJSON(w, 200, `{"id":"resp_1","object":"response","status":"completed","output":[],"usage":{"input_tokens":12,"output_tokens":2}}`)
		default:
			fakeOpenAI(w, r)
		}
	})
	tourGrants(op)
	tourConsent(op)
	tourSignIn(op)
	tourUpkeep(op)

	inJSON, others := c.unreached()
	equal(t, "JSON routes that the tour does not reach", strings.Join(inJSON, ", "), "")
	t.Logf("%d operations were tried; not reached, and not JSON: %s", len(c.reached), strings.Join(others, ", "))
	for body, fits := range map[string]bool{`{"id":"a","deleted":true}`: true, `{"id":"a","deleted":true,"more":1}`: false, `{"id":"a"}`: false, `{"id":1,"deleted":true}`: false} {
		equal(t, "the check on "+body, c.fits([]byte(body), "components", "schemas", "operator.Deleted") == nil, fits)
	}
}
