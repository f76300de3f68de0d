package inject

import (
	"cmp"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

func newHeader(s spec) (Strategy, error) {
	name, template := cmp.Or(s.HeaderName, "Authorization"), "{{secret}}"
	if strings.EqualFold(name, "Authorization") {
		template = "Bearer {{secret}}"
	}
	f := &fixed{}
	if err := f.addHeader(name, cmp.Or(s.ValueTemplate, template), s.secret); err != nil {
		return nil, err
	}
	return f, f.usesSecret()
}

func newMultiHeader(s spec) (Strategy, error) {
	if len(s.Headers) == 0 {
		return nil, fault.Invalid("the auth lists no headers").Try("give each as --auth-header 'NAME={{field}}'")
	}
	f := &fixed{}
	for _, h := range s.Headers {
		if err := f.addHeader(h.HeaderName, h.ValueTemplate, s.secret); err != nil {
			return nil, err
		}
	}
	return f, f.usesSecret()
}
