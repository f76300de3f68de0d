package httpproto

import (
	"reflect"
	"strings"
	"unicode"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

// MaxTargetBytes bounds a call's path and query together.
const MaxTargetBytes = 64 << 10

// admit resolves the call and checks it against policy.
func (f *flight) admit() error {
	if f.call.Malformed != nil {
		return f.call.Malformed
	}
	for _, step := range [...]func() error{
		f.readSmallBody, f.parseTarget, f.resolve, f.loadInjector, f.chooseHost,
		f.checkHeaders, f.checkQuery, f.checkPath, f.checkAddress, f.openUpload, f.limitBody, f.checkCost, f.readForSigning, f.hold,
	} {
		if err := step(); err != nil {
			return err
		}
	}
	// A caller can take its time over a body, and lose its grant or get other limits meanwhile.
	pass, c, err := f.recheck()
	if err == nil && (pass.Grant != f.pass.Grant && !reflect.DeepEqual(pass.Grant.Limits, f.pass.Grant.Limits) || c != f.credential && !reflect.DeepEqual(c.Limits, f.credential.Limits)) {
		return fault.New(fault.RateLimited, "the limits changed while the call was being read").Try("send it again")
	}
	return err
}

func (f *flight) parseTarget() (err error) {
	if len(f.call.Target) > MaxTargetBytes {
		return fault.New(fault.TooLarge, "the path and query are longer than %d KiB", MaxTargetBytes>>10).Try("send the data in the body")
	}
	path, query, _ := strings.Cut(f.call.Target, "?")
	if f.path, err = catalog.ParsePath(path); err != nil {
		return err
	}
	if strings.ContainsFunc(query, unicode.IsControl) || strings.Contains(query, "#") {
		return fault.Policy("the query has a control character or a #").Try("percent-encode it")
	}
	f.query = catalog.Escape(query, " ")
	return nil
}

func (f *flight) checkPath() error {
	if prefix := f.injector.needs.PathPrefix; prefix != "" && strings.HasPrefix(strings.ToLower(f.path.Raw), strings.ToLower(prefix)) {
		return fault.Policy("the path begins with %s, where the broker puts the key", prefix).Try("leave that part out, or put the proxy token in the key's place")
	}
	return nil
}

func (f *flight) checkAddress() (err error) {
	f.scheme, err = f.broker.Egress.Check(f.ctx, f.host, f.credential.Owner == identity.OperatorID)
	return err
}
