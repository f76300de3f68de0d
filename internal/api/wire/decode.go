package wire

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"reflect"
	"strings"
	"sync"
	"unicode/utf8"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/jsonshape"
)

// MaxDepth bounds the nesting of JSON that the broker reads for itself.
const MaxDepth = 32

// Evictable is a client's connection that the broker's port may close to make room for another.
type Evictable interface{ SetEvictable(bool) }

type evictableKey struct{}

// WithEvictable notes a request's connection in its context.
func WithEvictable(ctx context.Context, conn Evictable) context.Context {
	return context.WithValue(ctx, evictableKey{}, conn)
}

// ReadBody reads a request's body, up to limit bytes. The hint is for one that is larger.
func ReadBody(r *http.Request, limit int64, hint string) ([]byte, error) {
	tooLarge := func() error {
		return fault.New(fault.TooLarge, "the request's body is larger than %s", size(limit)).Try("%s", hint)
	}
	if r.ContentLength > limit {
		return nil, tooLarge()
	}
	// No grant's share counts this request, and its sender may be anyone. So a slow body must not keep others from connecting.
	if conn, ok := r.Context().Value(evictableKey{}).(Evictable); ok && r.ProtoMajor == 1 {
		conn.SetEvictable(true)
		defer conn.SetEvictable(false)
	}
	// The buffer grows with the bytes that arrive, so a client cannot use up memory merely by claiming a great length.
	body := bytes.NewBuffer(make([]byte, 0, min(max(r.ContentLength, 0), 64<<10)+bytes.MinRead))
	if n, err := body.ReadFrom(io.LimitReader(r.Body, limit+1)); n > limit {
		return nil, tooLarge()
	} else if err != nil {
		return nil, fault.BrokenBody(err)
	}
	return bytes.TrimPrefix(body.Bytes(), []byte("\uFEFF")), nil
}

func size(bytes int64) string {
	if bytes < 1<<20 {
		return fmt.Sprint(bytes>>10, " KiB")
	}
	return fmt.Sprint(bytes>>20, " MiB")
}

// CheckJSON refuses what is not one JSON object within MaxDepth. Its errors never quote the text.
func CheckJSON(data []byte) error {
	if depth, _ := jsonshape.Measure(data); depth > MaxDepth {
		return fault.Invalid("the JSON is nested more than %d deep", MaxDepth).Try("send an upstream's JSON as a string, in request.body")
	}
	if !utf8.Valid(data) || !gjson.ValidBytes(data) || !bytes.HasPrefix(bytes.TrimSpace(data), []byte("{")) {
		return fault.Invalid("the body is not one JSON object in UTF-8").Try("check its quotes and commas")
	}
	return nil
}

// Decode reads a JSON object into the struct v. Unknown, miscased and repeated fields are errors.
func Decode(data []byte, v any) error {
	if err := CheckJSON(data); err != nil {
		return err
	}
	return DecodeChecked(data, v)
}

// DecodeChecked is Decode for data that has passed CheckJSON.
func DecodeChecked(data []byte, v any) error {
	if err := checkFields(gjson.ParseBytes(data), reflect.TypeOf(v), ""); err != nil {
		return err
	}
	err := json.Unmarshal(data, v)
	if mismatch, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return fault.Invalid("the field %s has the wrong type or range", fault.Clip(mismatch.Field, 80)).Try("it takes %s", describeType(mismatch.Type))
	}
	if _, known := errors.AsType[*fault.Error](err); err != nil && !known {
		return fault.Invalid("a field has a value that cannot be read").Try("check the values against the schema")
	}
	return err
}

func describeType(t reflect.Type) string {
	switch t.Kind() {
	case reflect.String:
		return "a string"
	case reflect.Bool:
		return "true or false"
	case reflect.Slice:
		return "an array"
	case reflect.Map, reflect.Struct:
		return "an object"
	case reflect.Float64:
		return "a number"
	}
	return "a whole number"
}

var fieldCache sync.Map // It maps a struct's type to its fields' types, by JSON name.

func fieldsOf(t reflect.Type) map[string]reflect.Type {
	if fields, ok := fieldCache.Load(t); ok {
		return fields.(map[string]reflect.Type)
	}
	fields := map[string]reflect.Type{}
	for _, f := range reflect.VisibleFields(t) {
		if name, _, _ := strings.Cut(f.Tag.Get("json"), ","); name != "" && name != "-" {
			fields[name] = f.Type
		}
	}
	fieldCache.Store(t, fields)
	return fields
}

// checkFields refuses unknown, miscased and repeated names. encoding/json would accept a name in any case, and let the last of two win.
func checkFields(value gjson.Result, t reflect.Type, at string) (err error) {
	for t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	kind := t.Kind()
	nested := value.IsObject() && (kind == reflect.Struct || kind == reflect.Map) || value.IsArray() && kind == reflect.Slice
	if !nested {
		return nil
	}
	seen := map[string]bool{}
	value.ForEach(func(key, item gjson.Result) bool {
		name := at + fault.Clip(key.Str, 40)
		switch {
		case kind == reflect.Slice:
			err = checkFields(item, t.Elem(), at)
			return err == nil
		case seen[key.Str]:
			err = fault.Invalid("the field %q appears twice", name).Try("send it once")
		case kind == reflect.Map:
			err = checkFields(item, t.Elem(), name+".")
		case fieldsOf(t)[key.Str] == nil:
			var known []string
			for field := range fieldsOf(t) {
				known = append(known, field)
			}
			err = fault.Invalid("the field %q is not known", name).Try("%sleave it out", fault.Suggest(key.Str, known))
		default:
			err = checkFields(item, fieldsOf(t)[key.Str], name+".")
		}
		seen[key.Str] = true
		return err == nil
	})
	return err
}
