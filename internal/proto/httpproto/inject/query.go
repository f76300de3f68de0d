package inject

import (
	"cmp"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

func newQuery(s spec) (Strategy, error) {
	f := &fixed{}
	if err := f.addParam(cmp.Or(s.ParamName, "api_key"), cmp.Or(s.ValueTemplate, "{{secret}}"), s.secret); err != nil {
		return nil, err
	}
	return f, f.usesSecret()
}

func newMultiQuery(s spec) (Strategy, error) {
	if len(s.Params) == 0 {
		return nil, fault.Invalid("the auth lists no parameters").Try("give each as --auth-param 'NAME={{field}}'")
	}
	f := &fixed{}
	for _, p := range s.Params {
		if err := f.addParam(p.ParamName, p.ValueTemplate, s.secret); err != nil {
			return nil, err
		}
	}
	return f, f.usesSecret()
}
