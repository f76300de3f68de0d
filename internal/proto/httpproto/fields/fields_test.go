package fields

import (
	"bytes"
	"encoding/json"
	"net/url"
	"reflect"
	"strings"
	"testing"
)

// FuzzReadJSON checks that whatever is accepted has the value that the standard library's parser also finds in it.
func FuzzReadJSON(f *testing.F) {
	for _, seed := range []string{`{"a":[1,{"b":null}],"c":"\u00e9\""}`, `{"a":1,"\u0061":2}`, `{"\ud800":1,"\udc00":2}`, `{"a\ud800\u0062":1}`, `[] []`, `"\\"`, ``} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		read, err := ReadJSON(text)
		if err != nil {
			return
		}
		if !json.Valid([]byte(text)) {
			t.Fatalf("accepted %q, which is not JSON", text)
		}
		var want any
		if json.Unmarshal([]byte(text), &want) != nil {
			return // It has a number that no float holds.
		}
		if got := read.JSON.Value(); !reflect.DeepEqual(got, want) {
			t.Fatalf("%q was read as %#v, and the standard library reads %#v", text, got, want)
		}
	})
}

func FuzzReadQuery(f *testing.F) {
	for _, seed := range []string{"a=1&b=%20+&a=2", "a=1;b=2", "%zz", "&&=&a"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		read, err := ReadQuery(text)
		if err != nil {
			return
		}
		want, err := url.ParseQuery(strings.ReplaceAll(text, ";", "%3B"))
		if err == nil && !reflect.DeepEqual(read.Form, want) {
			t.Fatalf("%q was read as %v, and the standard library reads %v", text, read.Form, want)
		}
	})
}

func TestBoundsOnABody(t *testing.T) {
	for want, body := range map[string][]byte{
		"nested more than": []byte(strings.Repeat("[", maxDepth+1) + strings.Repeat("]", maxDepth+1)),
		"fields and items": append(append([]byte("["), bytes.Repeat([]byte("0,"), maxFields)...), "0]"...),
	} {
		if _, err := ReadBody([]string{"application/json"}, body); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want an error with %q, got %v", want, err)
		}
	}
	if _, err := ReadJSON(strings.Repeat("[", maxDepth) + strings.Repeat("]", maxDepth)); err != nil {
		t.Errorf("nesting at the limit was refused: %v", err)
	}
}
