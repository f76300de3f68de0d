// Package fields reads a request's query and body for a decision that depends on them.
// The upstream gets the caller's own bytes, so whatever two parsers could read differently is an error here.
package fields

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net/url"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/tidwall/gjson"
)

// Bounds on what is read. The errors of this package are phrases that finish a sentence, and quote no value.
const (
	MaxBytes  = 8 << 20
	maxDepth  = 64
	maxFields = 100_000
)

var errTooManyFields = fmt.Errorf("it has more than %d fields and items", maxFields)

// Fields is a query or a body that was read. Its zero value is that of a request without one.
type Fields struct {
	// JSON exists for a JSON body. Otherwise Form has the fields.
	JSON gjson.Result
	Form url.Values
	// names has the name of every field, at any depth.
	names []string
}

// ReadQuery reads a query, or the body of a form.
func ReadQuery(query string) (*Fields, error) {
	if strings.Count(query, "&") >= maxFields {
		return nil, errTooManyFields
	}
	f := &Fields{Form: url.Values{}}
	for pair := range strings.SplitSeq(query, "&") {
		name, value, _ := strings.Cut(pair, "=")
		// Some servers split at a semicolon, and so would find another field in a value.
		if _, after, _ := strings.Cut(value, ";"); strings.Contains(name, ";") || strings.Contains(after, "=") {
			return nil, errors.New("it has a semicolon that is not percent-encoded")
		}
		name, nameErr := url.QueryUnescape(name)
		value, valueErr := url.QueryUnescape(value)
		if nameErr != nil || valueErr != nil {
			return nil, errors.New("it has a % that is not followed by two hex digits")
		}
		if pair != "" {
			f.add(name, value)
		}
	}
	return f, nil
}

func (f *Fields) add(name, value string) {
	if f.Form[name] == nil {
		f.names = append(f.names, name)
	}
	f.Form[name] = append(f.Form[name], value)
}

// ReadBody reads a body that is not compressed, as its Content-Type says.
func ReadBody(contentTypes []string, body []byte) (*Fields, error) {
	if len(body) == 0 {
		return &Fields{}, nil
	}
	if len(contentTypes) != 1 {
		return nil, errors.New("it does not have exactly one Content-Type")
	}
	kind, params, err := mime.ParseMediaType(contentTypes[0])
	if err != nil || !slices.Contains([]string{"", "utf-8", "utf8", "us-ascii"}, strings.ToLower(params["charset"])) {
		return nil, errors.New("its Content-Type is not valid, or its charset is not UTF-8")
	}
	switch {
	case kind == "application/json" || strings.HasSuffix(kind, "+json") || strings.HasPrefix(kind, "application/x-amz-json-"):
		return ReadJSON(string(body))
	case LooksLikeJSON(body):
		// Some servers go by the Content-Type and some by the first byte.
		return nil, errors.New("it is JSON, and its Content-Type is not application/json")
	case kind == "application/x-www-form-urlencoded":
		return withoutRepeats(ReadQuery(string(body)))
	case kind == "multipart/form-data":
		return withoutRepeats(readMultipart(body, params["boundary"]))
	}
	return nil, errors.New("its Content-Type is neither JSON nor a form")
}

// LooksLikeJSON reports whether a lenient parser could take a body for a JSON object or list, in any encoding.
func LooksLikeJSON(body []byte) bool {
	for _, c := range body {
		if c > ' ' && c < utf8.RuneSelf {
			return c == '{' || c == '['
		}
	}
	return false
}

// withoutRepeats refuses a form that has a field twice, unless the field's name marks it as a list.
func withoutRepeats(f *Fields, err error) (*Fields, error) {
	if err != nil {
		return nil, err
	}
	for name, values := range f.Form {
		if len(values) > 1 && !IsList(name) {
			return nil, errRepeated(name)
		}
	}
	return f, nil
}

// IsList reports whether the name of a form's field says that it has many values, as tags[] does.
func IsList(name string) bool { return strings.Contains(name, "[]") }

func errRepeated(name string) error { return fmt.Errorf("it has the field %.40q twice", name) }

func readMultipart(body []byte, boundary string) (*Fields, error) {
	errBroken := errors.New("it is not a well-formed form with plain field names")
	f := &Fields{Form: url.Values{}}
	form := multipart.NewReader(bytes.NewReader(body), boundary)
	for parts := range maxFields {
		part, err := form.NextRawPart()
		if err == io.EOF { //nolint:errorlint // a wrapped EOF is a form that broke off
			// A boundary that Go's reader passed over, for instance one after a bare line feed, could begin a part for another reader.
			if bytes.Count(body, []byte("--"+boundary)) != parts+1 {
				return nil, errBroken
			}
			return f, nil
		}
		if err != nil || !PlainPart(part) || part.Header["Content-Transfer-Encoding"] != nil {
			return nil, errBroken
		}
		value, err := io.ReadAll(part)
		if err != nil {
			return nil, errBroken
		}
		f.add(part.FormName(), string(value))
	}
	return nil, errTooManyFields
}

// PlainPart reports whether a part of a form has one name, written in the one way that all servers read alike.
func PlainPart(part *multipart.Part) bool {
	dispositions := part.Header["Content-Disposition"]
	return len(dispositions) == 1 && part.FormName() != "" &&
		!strings.Contains(strings.ReplaceAll(strings.ToLower(dispositions[0]), "filename*", ""), "name*")
}

// Values returns every value of a field. In JSON the field is a path with dots, and the items of a list each count as a value.
// It fails if a value is neither a text nor a number, or if the field is also there in another spelling.
func (f *Fields) Values(field string) ([]string, error) {
	if !f.JSON.Exists() {
		values := slices.Concat(f.Form[field], f.Form[field+"[]"])
		return values, f.CheckSpellings([]string{field, field + "[]"})
	}
	var values []string
	for _, value := range f.JSON.Get(field).Array() {
		switch value.Type {
		case gjson.String:
			values = append(values, value.Str)
		case gjson.Number:
			values = append(values, value.Raw)
		default:
			return nil, fmt.Errorf("its field %s is not a text", field)
		}
	}
	return values, f.CheckSpellings(strings.Split(field, "."))
}
