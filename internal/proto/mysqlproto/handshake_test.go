package mysqlproto

import (
	"reflect"
	"testing"
)

// FuzzHandshake checks that whatever is read as a greeting or a response reads the same once it has been written again.
func FuzzHandshake(f *testing.F) {
	f.Add(greeting{version: "8.4.0", connectionID: 7, flags: neededFlags, nonce: make([]byte, nonceBytes), plugin: sha2Plugin}.encode())
	f.Add(response{flags: neededFlags | flagWithDatabase, user: "app", database: "shop", proof: []byte("proof"), plugin: nativePlugin}.encode())
	f.Add([]byte("\xff\x15\x04#28000denied"))
	f.Fuzz(func(t *testing.T, message []byte) {
		if len(message) == 0 {
			return // No message that is read is empty.
		}
		if g, err := parseGreeting(message); err == nil {
			if again, err := parseGreeting(g.encode()); err != nil || !reflect.DeepEqual(again, g) {
				t.Fatalf("%+v became %+v (%v)", g, again, err)
			}
		}
		if r, err := parseResponse(message); err == nil {
			if again, err := parseResponse(r.encode()); err != nil || !reflect.DeepEqual(again, r) {
				t.Fatalf("%+v became %+v (%v)", r, again, err)
			}
		}
		statusOf(message)
	})
}
