package remote

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"
)

func TestCallFollowsNoRedirectAndQuotesNeitherAddressNorAnswer(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Query().Get("do") {
		case "redirect":
			http.Redirect(w, r, "/", http.StatusTemporaryRedirect)
		case "throttle":
			w.Header().Set("Retry-After", "2.5")
			http.Error(w, "the-secret", http.StatusTooManyRequests)
		case "garble":
			_, _ = io.WriteString(w, `{"ID":["the-secret"]}`)
		case "hang-up":
			panic(http.ErrAbortHandler)
		default:
			_, _ = fmt.Fprintf(w, `{"ID":%q}`, r.Method+" "+r.Header.Get("Authorization")+" "+r.PostFormValue("a"))
		}
	}))
	defer server.Close()
	var answer struct{ ID string }
	call := func(do string) error {
		return Call(t.Context(), server.Client(), Request{URL: server.URL + "/the-secret?do=" + do, Bearer: "token", Form: url.Values{"a": {"b c"}}}, &answer)
	}
	if err := call(""); err != nil || answer.ID != "POST Bearer token b c" {
		t.Errorf("got %q, %v", answer.ID, err)
	}
	for do, status := range map[string]int{"redirect": 307, "throttle": 429, "garble": 0, "hang-up": 0} {
		if err := call(do); err == nil || Refusal(err).Status != status || strings.Contains(err.Error(), "the-secret") {
			t.Errorf("%s: %v", do, err)
		}
	}
	if wait := Refusal(call("throttle")).RetryAfter(); wait != 2500*time.Millisecond {
		t.Errorf("the throttle asked for %s", wait)
	}
}
