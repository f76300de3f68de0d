package meter

import (
	"bytes"
	"errors"
	"io"
	"mime"
	"mime/multipart"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/fields"
)

// Call is the parts of a request that say which models it uses and what it can cost.
type Call struct {
	// Format is the capability's meter.
	Format, Provider         string
	Path, Query, ContentType string
	Body                     []byte
	// FieldMask is set if the request has Google's header for one.
	FieldMask bool
}

var (
	// Google, Azure and Bedrock name the model in the path.
	modelInPath = regexp.MustCompile(`/models/([^/]+)(?::|%3[aA])\w+(?:/|$)|^/openai/deployments/([^/]+)/|^/model/([^/]+)/`)
	modelFields = []string{"model", "model_id", "model_name"}
)

// FirstModel returns the model that a call in a token format asks for first, or "".
func FirstModel(c Call) string {
	if strings.HasPrefix(c.Format, "gemini") || strings.HasPrefix(c.Path, "/openai/deployments/") {
		return pathModel(c.Path)
	}
	return gjson.GetBytes(c.Body, "model").Str
}

func pathModel(path string) string {
	if !strings.Contains(path, "/model") && !strings.Contains(path, "/deployments/") {
		return ""
	}
	m := modelInPath.FindStringSubmatch(path)
	if m == nil {
		return ""
	}
	// The path's escapes were checked when it was parsed.
	name, _ := url.PathUnescape(m[1] + m[2] + m[3])
	return name
}

// NamesModel reports whether a call names a model at the place where its upstream reads one: a field of the body, "?name" in the
// query, or "path". A name elsewhere may be a decoy, while the upstream runs its default or what a stored file says.
func NamesModel(c Call, place string) bool {
	if c.Format != "" {
		return FirstModel(c) != ""
	}
	if name, inQuery := strings.CutPrefix(place, "?"); inQuery {
		// A pair that does not parse names no model, so the error does not matter.
		query, _ := url.ParseQuery(c.Query)
		return query.Get(name) != ""
	}
	if place == "" || place == "path" || strings.HasPrefix(c.Path, "/openai/deployments/") {
		return place != "" && pathModel(c.Path) != ""
	}
	if kind, params, _ := mime.ParseMediaType(c.ContentType); strings.HasPrefix(kind, "multipart/") {
		// Models has read this form already, and refused it if it was broken.
		_, names, _ := modelsInParts(multipart.NewReader(bytes.NewReader(c.Body), params["boundary"]))
		return slices.Contains(names, place)
	}
	return gjson.GetBytes(c.Body, place).Type == gjson.String
}

// Models returns every model that a call names, wherever it does: in the path, the query, a form, or JSON with its fallbacks and tools.
// A body is read both as its Content-Type says and as JSON, since servers differ on which they trust.
func Models(c Call) ([]string, error) {
	found := modelsInForm(c.Query)
	if model := pathModel(c.Path); model != "" {
		found = append(found, model)
	}
	kind, params, err := mime.ParseMediaType(c.ContentType)
	if c.ContentType != "" && err != nil || !plainCharset(params) {
		return nil, errNotJSON
	}
	if kind == "application/x-www-form-urlencoded" {
		found = append(found, modelsInForm(string(c.Body))...)
	} else if strings.HasPrefix(kind, "multipart/") {
		inParts, _, err := modelsInParts(multipart.NewReader(bytes.NewReader(c.Body), params["boundary"]))
		found = append(found, inParts...)
		if err != nil {
			return nil, fault.Invalid("the form cannot be read, so its model cannot be checked").Try("send a well-formed multipart body with plain field names")
		}
	}
	if text := bytes.TrimLeft(c.Body, " \t\r\n\uFEFF"); bytes.HasPrefix(text, []byte("{")) || len(text) > 0 && strings.HasSuffix(kind, "json") && text[0] != '[' {
		d := &document{camel: true}
		found = append(found, modelsInJSON(d.root(c.Body), 0)...)
		if d.err != nil {
			return nil, d.err
		}
	}
	return found, nil
}

func plainCharset(params map[string]string) bool {
	return slices.Contains([]string{"", "utf-8", "utf8", "us-ascii"}, strings.ToLower(params["charset"]))
}

func isModelField(name string) bool {
	name, _, _ = strings.Cut(name, "[")
	return slices.ContainsFunc(modelFields, func(f string) bool { return fold(f) == fold(strings.TrimSpace(name)) })
}

func modelsInForm(form string) (found []string) {
	for pair := range strings.FieldsFuncSeq(form, func(r rune) bool { return r == '&' || r == ';' }) {
		name, value, _ := strings.Cut(pair, "=")
		if name, _ = url.QueryUnescape(name); isModelField(name) {
			// A value that does not decode becomes empty, which no grant allows as a model.
			value, _ = url.QueryUnescape(value)
			found = append(found, value)
		}
		if len(found) > maxKeys {
			// The form has too many model fields to check. No grant allows the empty name, so the call is refused.
			return append(found, "")
		}
	}
	return found
}

func modelsInParts(form *multipart.Reader) (found, names []string, _ error) {
	for {
		part, err := form.NextRawPart()
		// Only a bare EOF is the form's end. A wrapped one means that the form broke off.
		if err == io.EOF {
			return found, names, nil
		}
		if err != nil {
			return nil, nil, err
		}
		if !fields.PlainPart(part) {
			return nil, nil, errors.New("a part's name can be read in two ways")
		}
		if isModelField(part.FormName()) {
			value, err := io.ReadAll(io.LimitReader(part, 256))
			if found, names = append(found, string(value)), append(names, part.FormName()); err != nil || len(found) > maxKeys {
				return nil, nil, errors.New("too many models")
			}
		}
	}
}

// nestedRequests are the fields under which providers name more models.
var nestedRequests = []string{
	"fallbacks", "tools", "requests", "params", "session", "response", "setup", "generate_content_request",
	"audio", "input_audio_transcription", "transcription",
}

func modelsInJSON(o object, depth int) (found []string) {
	for _, name := range append([]string{"models"}, modelFields...) {
		o.each(name, func(v gjson.Result) { found = append(found, v.String()) })
	}
	if depth < 4 {
		for _, name := range nestedRequests {
			o.objects(name, func(inner object) { found = append(found, modelsInJSON(inner, depth+1)...) })
		}
		// A realtime session names its transcription model under audio.input.
		if depth > 1 {
			found = append(found, modelsInJSON(o.in("input"), depth+1)...)
		}
	}
	return slices.Compact(found)
}

// CheckMessage refuses a WebSocket message whose type two parsers could read differently.
func CheckMessage(message []byte) error {
	d := &document{}
	d.root(message).get("type")
	if d.err != nil {
		return d.err
	}
	return nil
}
