package inject

import (
	"cmp"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// fixed sends the same headers and query parameters with every request.
type fixed struct {
	needs   Needs
	values  []string
	query   string
	secrets []string
}

func (f *fixed) Needs() Needs { return f.needs }

func (f *fixed) Inject(r *http.Request) ([]string, error) {
	for i, name := range f.needs.Headers {
		r.Header[name] = f.values[i : i+1 : i+1]
	}
	if f.query != "" {
		r.URL.RawQuery = strings.TrimPrefix(r.URL.RawQuery+f.query, "&")
	}
	return f.secrets, nil
}

// Framing lists the headers that belong to one connection, which neither a caller nor a credential may set.
var Framing = []string{"Host", "Connection", "Proxy-Connection", "Keep-Alive", "Te", "Trailer", "Transfer-Encoding", "Upgrade", "Content-Length", "Expect"}

func headerName(name string) (string, error) {
	name = http.CanonicalHeaderKey(name)
	if !httpguts.ValidHeaderFieldName(name) || slices.Contains(Framing, name) {
		return "", fault.Invalid("the auth's headerName is not a header that can carry a key").Try("give the name alone, like --header-name X-API-Key")
	}
	return name, nil
}

func oneLine(value string) error {
	if !httpguts.ValidHeaderFieldValue(value) {
		return fault.Invalid("the secret or its template has a line break or another control character inside it").Try("copy the key again, as one line")
	}
	return nil
}

// filled expands a template, and notes the secrets that it used.
func (f *fixed) filled(template string, s secret) (string, error) {
	value, used, err := s.fill(template)
	f.secrets = append(f.secrets, used...)
	return value, cmp.Or(err, oneLine(value))
}

func (f *fixed) usesSecret() error {
	if len(f.secrets) == 0 {
		return fault.Invalid("the auth's template does not use the secret").Try("mark its place with {{secret}}, like --value-template 'Bearer {{secret}}'")
	}
	return nil
}

func (f *fixed) addHeader(name, template string, s secret) error {
	name, err := headerName(name)
	if err != nil {
		return err
	}
	if slices.Contains(f.needs.Headers, name) {
		return fault.Invalid("the auth names the header %s twice", name).Try("name it once")
	}
	value, err := f.filled(template, s)
	f.needs.Headers, f.values = append(f.needs.Headers, name), append(f.values, value)
	return err
}

func (f *fixed) addParam(name, template string, s secret) error {
	if name == "" || slices.Contains(f.needs.Params, name) {
		return fault.Invalid("the auth's paramName is missing or repeated").Try("name the query parameter once, like --param-name api_key")
	}
	value, err := f.filled(template, s)
	f.needs.Params = append(f.needs.Params, name)
	f.query += "&" + url.QueryEscape(name) + "=" + url.QueryEscape(value)
	return err
}
