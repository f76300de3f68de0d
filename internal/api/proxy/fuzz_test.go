package proxy

import (
	"encoding/json"
	"errors"
	"strings"
	"testing"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto"
)

// An envelope is refused with a reason, or else means the same to a reader that minds the case of names.
func FuzzEnvelope(f *testing.F) {
	for _, more := range []string{
		``, `,"body":"{\"a\":1}","headers":[{"name":"A","value":"b"}]`, `,"multipart":{"a":"b"},"multipartFiles":[{"field":"f","path":"p"}]`,
		`,"bodyFilePath":"p"`, `,"url":"https://other.test"`, `,"p\u0061th":"/b"`, `,"Path":"/b"`, `,"body":null`,
	} {
		f.Add([]byte(`{"capability":"a/b","credential":"c","request":{"method":"post","path":"/a"` + more + `}}`))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var call httpproto.Call
		if err := openEnvelope(data, &call); err != nil {
			if _, explained := errors.AsType[*fault.Error](err); !explained {
				t.Fatalf("a refusal with no reason: %v", err)
			}
			return
		}
		var read map[string]any
		if err := json.Unmarshal(data, &read); err != nil {
			t.Fatal(err)
		}
		request, _ := read["request"].(map[string]any)
		method, _ := request["method"].(string)
		if call.Capability != read["capability"] || call.Target != request["path"] || call.Method != strings.ToUpper(method) {
			t.Fatalf("%s is read as %+v", data, call)
		}
		if gjson.GetBytes(data, "request.url").Exists() || request["body"] != nil && (request["bodyFilePath"] != nil || request["multipart"] != nil) {
			t.Fatalf("%s has a URL or two bodies", data)
		}
		if body, ok := call.Body.(httpproto.Bytes); ok && string(body) != request["body"] {
			t.Fatalf("%s gives the body %q", data, body)
		}
	})
}
