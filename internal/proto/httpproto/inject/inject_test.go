package inject

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

const key = "the-real-key"

func TestEachStrategySendsTheSecretAndNamesWhatToScrub(t *testing.T) {
	basic := func(pair string) string { return base64.StdEncoding.EncodeToString([]byte(pair)) }
	mac := hmac.New(sha256.New, []byte(key))
	mac.Write([]byte("POST\n/v1/x\na=1&b=2"))
	for name, c := range map[string]struct {
		auth   catalog.Auth
		secret string
		// header is "Name: value", and target is the path and query if they change.
		header, target string
	}{
		"bearer":     {auth: catalog.Auth{Type: "header"}, secret: key, header: "Authorization: Bearer " + key},
		"own header": {auth: catalog.Auth{Type: "header", HeaderName: "x-api-key"}, secret: key, header: "X-Api-Key: " + key},
		"a value is never read as a template": {
			auth: catalog.Auth{Type: "header", ValueTemplate: "{{a}} {{b}}"}, secret: `{"a":"{{b}}","b":"` + key + `"}`, header: "Authorization: {{b}} " + key,
		},
		"query":               {auth: catalog.Auth{Type: "query", ValueTemplate: "a&{{secret}}"}, secret: key, target: "/v1/x?b=2&a=1&api_key=a%26" + key},
		"path":                {auth: catalog.Auth{Type: "path"}, secret: key, target: "/bot" + key + "/v1/x?b=2&a=1"},
		"basic":               {auth: catalog.Auth{Type: "basic"}, secret: `{"username":"ann","password":"` + key + `"}`, header: "Authorization: Basic " + basic("ann:"+key)},
		"basic with a filler": {auth: catalog.Auth{Type: "basic"}, secret: `{"username":"` + key + `","password":"X"}`, header: "Authorization: Basic " + basic(key+":X")},
		"basic by template":   {auth: catalog.Auth{Type: "basic", Username: "{{secret}}"}, secret: key, header: "Authorization: Basic " + basic(key+":")},
		"hmac":                {auth: catalog.Auth{Type: "hmac"}, secret: key, header: fmt.Sprintf("X-Signature: sha256=%x", mac.Sum(nil))},
	} {
		t.Run(name, func(t *testing.T) {
			strategy, r := must(New(c.auth, c.secret, Env{})), httptest.NewRequest("POST", "https://example.com/v1/x?b=2&a=1", nil)
			scrubbed := must(strategy.Inject(r))
			if header, value, ok := strings.Cut(c.header, ": "); ok && (r.Header.Get(header) != value || !slices.Contains(strategy.Needs().Headers, header)) {
				t.Errorf("it sent %v, and keeps callers from setting %v", r.Header, strategy.Needs().Headers)
			}
			if r.URL.RequestURI() != cmp.Or(c.target, "/v1/x?b=2&a=1") {
				t.Errorf("it called %s", r.URL.RequestURI())
			}
			if !slices.Contains(scrubbed, key) || slices.Contains(scrubbed, "ann") {
				t.Errorf("it scrubs %q", scrubbed)
			}
		})
	}
}

func TestCheckRefusesAMisfitWithoutQuotingIt(t *testing.T) {
	for name, c := range map[string]struct {
		auth   catalog.Auth
		secret string
	}{
		"an unknown type":           {catalog.Auth{Type: "digest"}, key},
		"a line break":              {catalog.Auth{Type: "header"}, key + "\r\nX-Other: 1"},
		"a framing header":          {catalog.Auth{Type: "header", HeaderName: "host"}, key},
		"an unused secret":          {catalog.Auth{Type: "header", ValueTemplate: "Bearer"}, key},
		"an object for a key":       {catalog.Auth{Type: "query"}, `{"apiKey":"` + key + `"}`},
		"a slash in a path":         {catalog.Auth{Type: "path"}, key + "/.."},
		"a colon in a user name":    {catalog.Auth{Type: "basic"}, `{"username":"a:b","password":"` + key + `"}`},
		"an unknown hash":           {catalog.Auth{Type: "hmac", Algorithm: "md5"}, key},
		"a region that is a host":   {catalog.Auth{Type: "aws-sigv4"}, `{"accessKeyId":"a","secretAccessKey":"` + key + `","region":"example.com/"}`},
		"no refresh token":          {catalog.Auth{Type: "oauth2", TokenEndpoint: "https://example.com/"}, `{"clientId":"a","clientSecret":"` + key + `"}`},
		"a plain endpoint":          {catalog.Auth{Type: "oauth2", TokenEndpoint: "http://example.com/"}, `{"clientId":"a","refreshToken":"` + key + `"}`},
		"no private key for GitHub": {catalog.Auth{Type: "github-app"}, `{"appId":"1","installationId":"2","privateKey":"` + key + `"}`},
		"no private key for Google": {catalog.Auth{Type: "google-service-account"}, `{"client_email":"a@example.com","private_key":"` + key + `"}`},
		"no certificate":            {catalog.Auth{Type: "mtls"}, key},
	} {
		err := Check(c.auth, c.secret)
		if f, ok := errors.AsType[*fault.Error](err); !ok || f.Code != fault.InvalidRequest || f.Hint == "" || strings.Contains(f.Message+f.Hint, key) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestAVariantReplacesTheAuthButKeepsItsRegion(t *testing.T) {
	const keys = `{"accessKeyId":"AKID","secretAccessKey":"` + key + `"}`
	auth := catalog.Auth{Type: "aws-sigv4", Region: "eu-west-1"}
	for scope, variant := range map[string]*catalog.Auth{
		"/eu-west-1/s3/":  nil,
		"/eu-west-1/sqs/": {Type: "aws-sigv4", Service: "sqs"},
		"/us-east-1/iam/": {Type: "aws-sigv4", Service: "iam", Region: "us-east-1"},
	} {
		r := must(http.NewRequest("GET", "https://example.com/", nil))
		must(must(New(auth, keys, Env{Variant: variant})).Inject(r))
		if got := r.Header.Get("Authorization"); !strings.Contains(got, scope) || strings.Contains(got, key) {
			t.Errorf("want a signature for %s, got %s", scope, got)
		}
	}
	r := must(http.NewRequest("GET", "https://example.com/", nil))
	must(must(New(auth, keys, Env{Variant: &catalog.Auth{Type: "none"}})).Inject(r))
	if len(r.Header) > 0 {
		t.Errorf("a host that needs no auth got %v", r.Header)
	}
}
