package inject

import (
	"cmp"
	"net/http"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
)

// inPath puts the secret before the path that policy has passed.
type inPath struct {
	fixed
	prefix string
}

func newPath(s spec) (Strategy, error) {
	template := cmp.Or(s.PrefixTemplate, "/bot{{secret}}")
	if !strings.HasPrefix(template, "/") || len(placeholder.FindAllString(template, 2)) != 1 {
		return nil, fault.Invalid("the auth's prefixTemplate must begin with / and use the secret once").Try("for example --prefix-template '/bot{{secret}}'")
	}
	p := &inPath{}
	var err error
	if p.prefix, err = p.filled(strings.TrimSuffix(template, "/"), s.secret); err != nil {
		return nil, err
	}
	if parsed, err := catalog.ParsePath(p.prefix); err != nil || parsed.Raw != p.prefix || strings.ContainsAny(p.secrets[0], "/%") {
		return nil, fault.Invalid("the secret has a character that cannot stand in a path, such as / ? # or a space").Try("copy the key again")
	}
	if lead, _, _ := strings.Cut(template, "{{"); lead != "/" {
		p.needs.PathPrefix = lead
	}
	return p, nil
}

func (p *inPath) Inject(r *http.Request) ([]string, error) {
	r.URL.Path, r.URL.RawPath = p.prefix+r.URL.Path, p.prefix+r.URL.EscapedPath()
	return p.secrets, nil
}
