package inject

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha1" //nolint:gosec // some APIs sign with nothing else, and HMAC does not rest on its collisions
	"crypto/sha256"
	"crypto/sha512"
	"encoding/hex"
	"hash"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

var hashes = map[string]func() hash.Hash{"sha1": sha1.New, "sha256": sha256.New, "sha384": sha512.New384, "sha512": sha512.New}

// signed sends an HMAC of the request, in lower-case hex. The key itself never leaves.
type signed struct {
	hash                          func() hash.Hash
	key                           string
	input, value, header, stamped string
}

func newHMAC(s spec) (_ Strategy, err error) {
	h := &signed{
		hash:  hashes[cmp.Or(strings.ToLower(s.Algorithm), "sha256")],
		input: cmp.Or(s.InputTemplate, "{{method}}\n{{path}}\n{{query}}"),
		value: cmp.Or(s.ValueTemplate, cmp.Or(s.Algorithm, "sha256")+"={{signature}}"),
	}
	switch {
	case h.hash == nil:
		return nil, fault.Invalid("the auth's algorithm is not known").Try("use sha256, sha384, sha512 or sha1")
	case !usesOnly(h.input, "method", "path", "query", "body", "timestamp"):
		return nil, fault.Invalid("the auth's inputTemplate has a name that is not known").Try("use {{method}}, {{path}}, {{query}}, {{body}} and {{timestamp}}")
	case !usesOnly(h.value, "signature", "timestamp") || !uses(h.value, "signature"):
		return nil, fault.Invalid("the auth's valueTemplate must use {{signature}}, and may use {{timestamp}}").Try("for example 'sha256={{signature}}'")
	}
	if s.TimestampHeader != "" {
		if h.stamped, err = headerName(s.TimestampHeader); err != nil {
			return nil, err
		}
	}
	if h.key, _, err = s.fill("{{secret}}"); err != nil {
		return nil, err
	}
	h.header, err = headerName(cmp.Or(s.HeaderName, "X-Signature"))
	return h, cmp.Or(err, oneLine(h.value))
}

func (h *signed) Needs() Needs {
	body := uses(h.input, "body")
	return Needs{Headers: []string{h.header, h.stamped}, Body: func(http.Header) (bool, error) { return body, nil }}
}

// canonicalQuery is the decoded key=value pairs, sorted bytewise.
func canonicalQuery(query string) string {
	var pairs []string
	for pair := range strings.SplitSeq(query, "&") {
		if decoded, err := url.QueryUnescape(pair); err == nil && pair != "" {
			if !strings.Contains(pair, "=") {
				decoded += "="
			}
			pairs = append(pairs, decoded)
		}
	}
	slices.Sort(pairs)
	return strings.Join(pairs, "&")
}

func (h *signed) Inject(r *http.Request) ([]string, error) {
	var body strings.Builder
	if uses(h.input, "body") {
		writeBody(&body, r)
	}
	parts := map[string]string{
		"method": r.Method, "path": r.URL.EscapedPath(), "query": canonicalQuery(r.URL.RawQuery),
		"body": body.String(), "timestamp": strconv.FormatInt(time.Now().Unix(), 10),
	}
	lookUp := func(name string) string { return parts[name] }
	mac := hmac.New(h.hash, []byte(h.key))
	mac.Write([]byte(expand(h.input, lookUp)))
	parts["signature"] = hex.EncodeToString(mac.Sum(nil))
	r.Header.Set(h.header, expand(h.value, lookUp))
	if h.stamped != "" {
		r.Header.Set(h.stamped, parts["timestamp"])
	}
	return []string{h.key}, nil
}

// writeBody copies a body that is kept in memory, so neither reading nor writing can fail.
func writeBody(w io.Writer, r *http.Request) {
	if r.GetBody != nil {
		body, _ := r.GetBody()
		_, _ = io.Copy(w, body)
	}
}
